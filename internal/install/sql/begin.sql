  statement text;
  found_version int;
  settings text[] := ARRAY[pg_catalog.current_setting('search_path'), pg_catalog.current_setting('lock_timeout')];
BEGIN
  PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
  -- Writers queue behind a lock that we wait for.
  PERFORM set_config('lock_timeout', coalesce(nullif(settings[2], '0'), '3s'), true), set_config('sqlcache.covering', 'on', true);
  PERFORM pg_advisory_xact_lock(1936813157, 0);
  IF to_regnamespace('_sqlcache') IS NOT NULL THEN
    IF (SELECT relkind FROM pg_class WHERE oid = to_regclass('_sqlcache.install')) IS DISTINCT FROM 'r' THEN
      RAISE 'the schema _sqlcache is not sqlcache''s' USING HINT = 'Rename or drop it.';
    END IF;
    SELECT version INTO found_version FROM _sqlcache.install;
    IF found_version > {{.Version}} THEN
      RAISE 'the feed is installed in format %, and this sqlcache knows only {{.Version}}', found_version USING HINT = 'Use a newer sqlcache.';
    END IF;
  END IF;
