-- Removes sqlcache's {{or .Feed "every"}} feed. It is one statement, and can be run again.
DO $sqlcache$
DECLARE
  unmarks boolean := {{not .Feed}};
{{template "begin.sql" .}}
  IF to_regnamespace('_sqlcache') IS NULL THEN
    IF NOT unmarks OR to_regproc('_sqlcache_journal.marker') IS NULL THEN
      RAISE NOTICE 'nothing is installed';
    END IF;
  ELSE
{{- if ne .Feed "logical"}}
    IF to_regproc('_sqlcache.capture') IS NOT NULL THEN
      statement := current_setting('client_min_messages');
      PERFORM set_config('client_min_messages', 'warning', true);
      DROP FUNCTION _sqlcache.capture CASCADE; -- to the triggers
      DROP FUNCTION IF EXISTS _sqlcache.read, _sqlcache.prune;
      DROP VIEW IF EXISTS _sqlcache.changes;
      DROP TABLE IF EXISTS _sqlcache.log, _sqlcache.versions;
      PERFORM set_config('client_min_messages', statement, true);
      RAISE NOTICE 'the triggers feed is removed';
    END IF;
    installed.triggers := false;
{{- end}}
{{- if ne .Feed "triggers"}}
    IF installed.logical THEN
      DROP PUBLICATION IF EXISTS sqlcache;
      FOR statement IN
        SELECT format('ALTER TABLE ONLY %s REPLICA IDENTITY %s', rel, CASE was WHEN 'n' THEN 'NOTHING' ELSE 'DEFAULT' END)
        FROM _sqlcache.identities JOIN pg_class c ON c.oid = rel WHERE c.relreplident = 'f'
      LOOP
        EXECUTE statement;
      END LOOP;
      DELETE FROM _sqlcache.identities;
      installed.logical := false;
      RAISE NOTICE 'the logical feed is removed';
      RAISE NOTICE 'roles keep REPLICATION, which other databases may need; ALTER ROLE ... NOREPLICATION takes it away';
    END IF;
{{- end}}
    IF installed.triggers OR installed.logical THEN
{{template "state.sql" .}}
    ELSE
      FOR statement IN SELECT format('DROP EVENT TRIGGER %I', evtname) FROM pg_event_trigger WHERE evtfoid = to_regproc('_sqlcache.notice') LOOP
        EXECUTE statement;
      END LOOP;
      DROP FUNCTION IF EXISTS _sqlcache.notice, _sqlcache.cover;
      DROP VIEW IF EXISTS _sqlcache.coverage, _sqlcache.install;
      DROP TABLE IF EXISTS _sqlcache.identities;
      DROP SCHEMA _sqlcache;
      unmarks := true;
    END IF;
  END IF;
  IF unmarks AND to_regproc('_sqlcache_journal.marker') IS NOT NULL THEN
    LOCK TABLE _sqlcache_journal.markers;
    IF EXISTS (SELECT FROM _sqlcache_journal.markers) THEN
      RAISE NOTICE '{{.StillInUse}}';
    ELSE
      DROP FUNCTION _sqlcache_journal.marker;
      DROP TABLE _sqlcache_journal.markers;
      DROP SCHEMA _sqlcache_journal;
      RAISE NOTICE '{{.Unmarked}}';
    END IF;
  END IF;
{{template "end.sql" .}}
