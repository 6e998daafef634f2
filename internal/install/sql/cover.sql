  -- Each table that is or should be covered. A statement on a table with a
  -- foreign descendant fails if it has a transition table.
  CREATE OR REPLACE VIEW _sqlcache.coverage AS
  WITH RECURSIVE above_foreign (oid) AS (
    SELECT ftrelid FROM pg_foreign_table
    UNION SELECT inhparent FROM pg_inherits JOIN above_foreign a ON a.oid = inhrelid
  )
  SELECT c.oid::regclass AS rel, c.relreplident AS identity,
    i.triggers AND eligible AND c.oid NOT IN (SELECT oid FROM above_foreign) AS wants_triggers,
    -- From version 18, a generated column in a replica identity makes updates fail.
    i.logical AND eligible AND c.relkind = 'r' AND c.relpersistence = 'p' AND (current_setting('server_version_num')::int < 180000
      OR NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated <> '')) AS wants_publishing,
    (SELECT count(*) FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid = to_regproc('_sqlcache.capture') AND tgenabled IN ('A', 'D')) AS triggers,
    EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid = to_regproc('_sqlcache.capture')) AS triggered,
    EXISTS (SELECT FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
            WHERE r.prrelid = c.oid AND p.pubname = 'sqlcache' AND i.logical) AS published,
    EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisvalid AND indimmediate
            AND CASE coalesce(d.was, c.relreplident) WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END) AS keyed,
    CASE WHEN c.relreplident = 'f' THEN d.was END AS was
  FROM _sqlcache.install i, pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  LEFT JOIN _sqlcache.identities d ON d.rel = c.oid AND c.relreplident = 'f',
  LATERAL (SELECT NOT (n.nspname || '.' || c.relname ~* ANY (i.exclude)) AND NOT EXISTS (
    SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')) e (eligible)
  WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND n.nspname <> '_sqlcache';

  -- Brings the tables into line. Unless it is strict, it passes over one that it
  -- cannot alter, and leaves a trigger that someone has disabled.
  CREATE OR REPLACE FUNCTION _sqlcache.cover(strict_ boolean) RETURNS void
  LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $function$
  DECLARE
    t record;
    event record;
    state "char";
  BEGIN
    FOR t IN
      SELECT * FROM _sqlcache.coverage
      WHERE CASE WHEN wants_triggers THEN triggers < 4 OR strict_ ELSE triggered END OR wants_publishing <> published
        OR wants_publishing AND NOT keyed AND identity <> 'f' OR was IS NOT NULL AND (keyed OR NOT wants_publishing)
      ORDER BY rel
    LOOP
      BEGIN
        FOR event IN
          SELECT 'sqlcache_' || verb AS name, * FROM (VALUES
            ('insert', 'REFERENCING NEW TABLE AS sqlcache_new'), ('delete', 'REFERENCING OLD TABLE AS sqlcache_old'),
            ('update', 'REFERENCING OLD TABLE AS sqlcache_old NEW TABLE AS sqlcache_new'), ('truncate', '')) v (verb, tables)
        LOOP
          SELECT tgenabled INTO state FROM pg_trigger
          WHERE tgrelid = t.rel AND tgname = event.name AND tgfoid = to_regproc('_sqlcache.capture');
          IF NOT t.wants_triggers AND state IS NOT NULL THEN
            EXECUTE format('DROP TRIGGER %I ON %s', event.name, t.rel);
          ELSIF t.wants_triggers AND state IS NULL THEN
            EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s %s FOR EACH STATEMENT EXECUTE FUNCTION _sqlcache.capture()',
              event.name, event.verb, t.rel, event.tables);
          END IF;
          IF t.wants_triggers AND state IS DISTINCT FROM 'A' AND (strict_ OR state IS DISTINCT FROM 'D') THEN
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', t.rel, event.name);
          END IF;
        END LOOP;
        IF t.wants_triggers AND NOT t.triggered THEN
          IF NOT EXISTS (SELECT FROM _sqlcache.versions WHERE rel = t.rel) THEN
            INSERT INTO _sqlcache.versions VALUES (t.rel, 0, clock_timestamp());
          END IF;
        END IF;

        -- A published table takes no UPDATE or DELETE unless it has a replica identity.
        IF t.wants_publishing AND NOT t.keyed AND t.identity <> 'f' THEN
          EXECUTE format('ALTER TABLE ONLY %s REPLICA IDENTITY FULL', t.rel);
          INSERT INTO _sqlcache.identities VALUES (t.rel, translate(t.identity, 'i', 'd'))
            ON CONFLICT (rel) DO UPDATE SET was = excluded.was;
        ELSIF t.was IS NOT NULL AND (t.keyed OR NOT t.wants_publishing) THEN
          EXECUTE format('ALTER TABLE ONLY %s REPLICA IDENTITY %s', t.rel, CASE t.was WHEN 'n' THEN 'NOTHING' ELSE 'DEFAULT' END);
          DELETE FROM _sqlcache.identities WHERE rel = t.rel;
        END IF;
        IF t.wants_publishing <> t.published THEN
          EXECUTE format('ALTER PUBLICATION sqlcache %s TABLE ONLY %s', CASE WHEN t.published THEN 'DROP' ELSE 'ADD' END, t.rel);
        END IF;
      EXCEPTION WHEN OTHERS THEN
        IF strict_ THEN
          RAISE;
        END IF;
        RAISE WARNING 'sqlcache''s feed does not cover %: %', t.rel, SQLERRM;
      END;
    END LOOP;
  END $function$;

  -- After DDL, covers any new table, and has the feed's readers look at the catalog.
  CREATE OR REPLACE FUNCTION _sqlcache.notice() RETURNS event_trigger
  LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $function$
  BEGIN
    IF current_setting('sqlcache.covering', true) = 'on' THEN
      RETURN;
    ELSIF TG_EVENT = 'sql_drop' THEN
      PERFORM FROM pg_event_trigger_dropped_objects() WHERE original AND NOT is_temporary;
    ELSE
      PERFORM FROM pg_event_trigger_ddl_commands() WHERE schema_name IS DISTINCT FROM 'pg_temp';
    END IF;
    IF NOT FOUND THEN
      RETURN;
    END IF;
    BEGIN
      PERFORM set_config('sqlcache.covering', 'on', true);
      PERFORM _sqlcache.cover(false);
      IF (SELECT triggers FROM _sqlcache.install) THEN
        INSERT INTO _sqlcache.log (rel, verb) VALUES (0, 'S');
      END IF;
      IF (SELECT logical FROM _sqlcache.install) THEN
        PERFORM pg_logical_emit_message(true, 'sqlcache', '');
      END IF;
      PERFORM set_config('sqlcache.covering', '', true);
    EXCEPTION WHEN OTHERS THEN
      RAISE WARNING 'sqlcache''s feed is damaged (%); run "sqlcache uninstall" and "sqlcache install"', SQLERRM;
    END;
  END $function$;
