  statement text;
  installed record;
  settings text[] := ARRAY[pg_catalog.current_setting('search_path'), pg_catalog.current_setting('lock_timeout')];
  deadline timestamptz := pg_catalog.clock_timestamp() + (CASE settings[2] WHEN '0' THEN '10s' ELSE settings[2] END)::interval;
BEGIN
  PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
  -- Writers queue behind a lock that we wait for, and one that has waited for a
  -- second may be taken for a deadlock. So we soon let go of all, and try again.
  PERFORM set_config('lock_timeout', '100ms', true), set_config('sqlcache.covering', 'on', true);
  LOOP BEGIN
  PERFORM pg_advisory_xact_lock(1936813157, 0);
  SELECT {{.Version}} AS version, false AS triggers, false AS logical, '{}'::text[] AS exclude INTO installed;
  IF to_regnamespace('_sqlcache') IS NOT NULL THEN
    IF (SELECT relkind FROM pg_class WHERE oid = to_regclass('_sqlcache.install')) IS DISTINCT FROM 'v' THEN
      RAISE 'the schema _sqlcache is not sqlcache''s' USING HINT = 'Rename or drop it.';
    END IF;
{{- if .Grant}}
    -- Its owner could put anything in what we go on to call.
    IF (SELECT pg_get_userbyid(nspowner) FROM pg_namespace WHERE nspname = '_sqlcache') <> current_user THEN
      RAISE 'the feed was installed by %', (SELECT nspowner::regrole FROM pg_namespace WHERE nspname = '_sqlcache')
        USING HINT = 'Run this as that role, or run "sqlcache uninstall" first.';
    END IF;
{{- end}}
    SELECT * INTO installed FROM _sqlcache.install;
    IF installed.version > {{.Version}} THEN
      RAISE 'the feed is installed in format %, and this sqlcache knows only {{.Version}}', installed.version USING HINT = 'Use a newer sqlcache.';
    END IF;
  END IF;
