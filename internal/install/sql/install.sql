-- Sets up sqlcache's {{.Feed}} feed, format {{.Version}}. It is one statement, and can be run again.
DO $sqlcache$
DECLARE
  readers text[] := {{.Grant}};
  reader text;
{{template "begin.sql" .}}
  FOREACH reader IN ARRAY readers LOOP
    IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = reader) {{if not .Logical}}AND reader <> 'public' {{end}}THEN
      RAISE 'there is no role %', quote_ident(reader) USING HINT = 'Give --grant the role that the program logs in as.';
    END IF;
  END LOOP;
{{- if .Logical}}
  IF current_setting('wal_level') <> 'logical' THEN
    RAISE 'the server''s wal_level is %', current_setting('wal_level')
      USING HINT = 'Run ALTER SYSTEM SET wal_level = logical and restart the server, or use --feed triggers.';
  END IF;
{{- end}}

  IF to_regnamespace('_sqlcache') IS NULL THEN
    CREATE SCHEMA _sqlcache;
    -- The replica identities that uninstall has to put back.
    CREATE UNLOGGED TABLE _sqlcache.identities (rel regclass PRIMARY KEY, was "char" NOT NULL);
  END IF;
{{if .Logical}}{{template "logical.sql" .}}{{else}}{{template "triggers.sql" .}}{{end}}
  installed.{{.Feed}} := true;
{{- if .Exclude}}
  installed.exclude := {{.Exclude}};
{{- end}}
{{template "state.sql" .}}
{{template "cover.sql" .}}
  PERFORM _sqlcache.cover(ARRAY(SELECT id FROM _sqlcache.coverage{{if .Only}} JOIN pg_class ON oid = id WHERE relname = ANY ({{.Only}}){{end}}), true);

  -- Default privileges may have opened the new objects to anyone.
  FOR statement IN
    SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
    FROM (SELECT 'TABLE ' || oid::regclass, relowner, relacl, CASE WHEN relname <> 'log' THEN 'SELECT' END
          FROM pg_class WHERE relnamespace = to_regnamespace('_sqlcache')
          UNION ALL
          SELECT 'FUNCTION ' || oid::regprocedure, proowner, coalesce(proacl, acldefault('f', proowner)),
            CASE WHEN proname IN ('read', 'prune', 'capture') THEN 'EXECUTE' END
          FROM pg_proc WHERE pronamespace = to_regnamespace('_sqlcache')
          UNION ALL
          SELECT 'SCHEMA _sqlcache', nspowner, nspacl, 'USAGE' FROM pg_namespace WHERE nspname = '_sqlcache'
         ) objects (name, owner, acl, harmless), aclexplode(acl)
    WHERE grantee <> owner AND privilege_type IS DISTINCT FROM harmless
  LOOP
    EXECUTE statement;
  END LOOP;
{{- if .Logical}}

  FOR reader IN SELECT rolname FROM pg_roles WHERE rolname = ANY (readers) AND NOT rolreplication AND NOT rolsuper LOOP
    EXECUTE format('ALTER ROLE %I REPLICATION', reader);
    RAISE NOTICE '% now has REPLICATION, which lets it read every table on the server', quote_ident(reader);
  END LOOP;
{{- else}}

  -- Only the use of the schema says who may read the feed.
  GRANT SELECT ON _sqlcache.changes TO PUBLIC;
  GRANT EXECUTE ON FUNCTION _sqlcache.read, _sqlcache.prune, _sqlcache.capture TO PUBLIC;
  FOREACH reader IN ARRAY readers LOOP
    EXECUTE format('GRANT USAGE ON SCHEMA _sqlcache TO %I', reader);
  END LOOP;
{{- end}}

  -- So that the database's owner can still run pg_dump, it may read the log while all the tables are its own.
  GRANT USAGE ON SCHEMA _sqlcache TO pg_database_owner;
  GRANT SELECT ON _sqlcache.identities TO pg_database_owner;
  IF installed.triggers THEN
    GRANT SELECT ON _sqlcache.versions TO pg_database_owner;
    IF NOT EXISTS (SELECT FROM _sqlcache.coverage WHERE triggers > 0 AND NOT database_owners) THEN
      GRANT SELECT ON _sqlcache.log TO pg_database_owner;
    END IF;
  END IF;

  BEGIN
    IF NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'sqlcache_define') THEN
      CREATE EVENT TRIGGER sqlcache_define ON ddl_command_end EXECUTE FUNCTION _sqlcache.notice();
      ALTER EVENT TRIGGER sqlcache_define ENABLE ALWAYS;
    END IF;
    IF NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'sqlcache_drop') THEN
      CREATE EVENT TRIGGER sqlcache_drop ON sql_drop EXECUTE FUNCTION _sqlcache.notice();
      ALTER EVENT TRIGGER sqlcache_drop ENABLE ALWAYS;
    END IF;
  EXCEPTION WHEN insufficient_privilege THEN
    RAISE NOTICE 'only a superuser''s install covers tables that are made later; run this again after each migration';
  END;

  RAISE NOTICE 'the {{.Feed}} feed is installed; tables covered: %', (SELECT count(*) FROM _sqlcache.coverage WHERE {{if .Logical}}published{{else}}firing = 4{{end}});
{{- if .Markers}}

  -- Their rows would stop a subscriber that lacks their table.
  IF to_regnamespace('_sqlcache_journal') IS NULL AND EXISTS (SELECT FROM pg_publication WHERE puballtables) THEN
    RAISE NOTICE 'the markers for write-behind are left out, since a publication is FOR ALL TABLES; an install with no feed adds them';
  ELSE
{{template "markers.sql" .}}
    RAISE NOTICE '{{.Marked}}';
  END IF;
{{- end}}
{{template "end.sql" .}}
