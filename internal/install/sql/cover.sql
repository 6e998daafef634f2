  -- Each table that is or should be covered. A statement on a table with a
  -- foreign descendant fails if it has a transition table.
  CREATE OR REPLACE VIEW _sqlcache.coverage AS
  SELECT c.oid AS id, c.oid::regclass AS rel, c.relreplident AS identity,
    i.triggers AND eligible AND c.oid NOT IN (
      WITH RECURSIVE above_foreign (oid) AS (
        SELECT ftrelid FROM pg_foreign_table
        UNION SELECT inhparent FROM pg_inherits JOIN above_foreign a ON a.oid = inhrelid
      ) SELECT oid FROM above_foreign) AS wants_triggers,
    -- From version 18, a generated column in a replica identity makes updates fail.
    i.logical AND eligible AND c.relkind = 'r' AND c.relpersistence = 'p' AND (current_setting('server_version_num')::int < 180000
      OR NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated <> '')) AS wants_publishing,
    g.*,
    EXISTS (SELECT FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
            WHERE r.prrelid = c.oid AND p.pubname = 'sqlcache' AND i.logical OFFSET 0) AS published,
    EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisvalid AND indimmediate
            AND CASE coalesce(d.was, c.relreplident) WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END) AS keyed,
    d.was,
    pg_has_role((SELECT datdba FROM pg_database WHERE datname = current_database()), c.relowner, 'USAGE') AS database_owners
  FROM _sqlcache.install i, pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  LEFT JOIN _sqlcache.identities d ON d.rel = c.oid AND c.relreplident = 'f',
  LATERAL (SELECT NOT (n.nspname || '.' || c.relname ~* ANY (i.exclude)) AND NOT EXISTS (
    SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e' OFFSET 0)) e (eligible),
  LATERAL (SELECT count(*) AS triggers, count(*) FILTER (WHERE tgenabled = 'A') AS firing, count(*) FILTER (WHERE tgenabled = 'D') AS disabled
           FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid = to_regproc('_sqlcache.capture')) g
  WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND n.nspname NOT IN ('_sqlcache', '_sqlcache_journal');

  -- Brings the given tables into line. Unless it is strict, it leaves a trigger that
  -- someone has disabled, and passes over a table that it would have to wait for.
  CREATE OR REPLACE FUNCTION _sqlcache.cover(tables oid[], strict_ boolean) RETURNS void
  LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $function$
  DECLARE
    patience text := current_setting('lock_timeout');
    astray _sqlcache.coverage[];
    t _sqlcache.coverage;
    event record;
    own record;
    kept name;
  BEGIN
    astray := ARRAY(
      SELECT c FROM _sqlcache.coverage c WHERE id = ANY (tables) AND (
        CASE WHEN wants_triggers THEN triggers <> 4 OR firing + CASE WHEN strict_ THEN 0 ELSE disabled END <> 4 ELSE triggers > 0 END
        OR wants_publishing <> published OR wants_publishing AND NOT keyed AND identity <> 'f' OR was IS NOT NULL AND (keyed OR NOT wants_publishing)));
    FOREACH t IN ARRAY astray LOOP
      EXIT WHEN NOT strict_;
      EXECUTE format('LOCK TABLE ONLY %s IN SHARE ROW EXCLUSIVE MODE', t.rel);
    END LOOP;

    FOREACH t IN ARRAY astray LOOP
      -- A published table takes no UPDATE or DELETE unless it has a replica identity.
      IF t.wants_publishing AND NOT t.keyed AND t.identity <> 'f' THEN
        EXECUTE format('ALTER TABLE ONLY %s REPLICA IDENTITY FULL', t.rel);
        INSERT INTO _sqlcache.identities VALUES (t.rel, translate(t.identity, 'i', 'd')) ON CONFLICT (rel) DO UPDATE SET was = excluded.was;
      END IF;
      BEGIN
        PERFORM set_config('lock_timeout', CASE WHEN strict_ THEN patience ELSE '20ms' END, true);
        FOR event IN
          SELECT * FROM (VALUES
            ('insert', 4, 'REFERENCING NEW TABLE AS sqlcache_new'), ('delete', 8, 'REFERENCING OLD TABLE AS sqlcache_old'),
            ('update', 16, 'REFERENCING OLD TABLE AS sqlcache_old NEW TABLE AS sqlcache_new'), ('truncate', 32, '')) v (verb, type, tables)
        LOOP
          -- A dump that is being restored brings its own trigger, under another name, and goes on to name it.
          kept := NULL;
          FOR own IN SELECT tgname, tgenabled FROM pg_trigger
            WHERE tgrelid = t.rel AND tgtype = event.type AND tgfoid = to_regproc('_sqlcache.capture') ORDER BY oid DESC
          LOOP
            IF kept IS NOT NULL OR NOT t.wants_triggers THEN
              EXECUTE format('DROP TRIGGER %I ON %s', own.tgname, t.rel);
            ELSIF own.tgenabled <> 'A' AND (strict_ OR own.tgenabled <> 'D') THEN
              EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', t.rel, own.tgname);
            END IF;
            kept := own.tgname;
          END LOOP;
          IF t.wants_triggers AND kept IS NULL THEN
            EXECUTE format('CREATE TRIGGER %1$I AFTER %2$s ON %3$s %4$s FOR EACH STATEMENT EXECUTE FUNCTION _sqlcache.capture();'
              'ALTER TABLE ONLY %3$s ENABLE ALWAYS TRIGGER %1$I', format('sqlcache_%s_%s', event.verb, t.id), event.verb, t.rel, event.tables);
          END IF;
        END LOOP;
        IF t.wants_triggers AND t.triggers = 0 THEN
          INSERT INTO _sqlcache.versions VALUES (t.rel, 0, clock_timestamp()) ON CONFLICT DO NOTHING;
        END IF;

        IF t.wants_publishing <> t.published THEN
          -- What a transaction wrote before its table was published would never be reported.
          EXECUTE format('LOCK TABLE ONLY %1$s IN SHARE MODE; ALTER PUBLICATION sqlcache %2$s TABLE ONLY %1$s',
            t.rel, CASE WHEN t.published THEN 'DROP' ELSE 'ADD' END);
        END IF;
        IF t.was IS NOT NULL AND (t.keyed OR NOT t.wants_publishing) THEN
          EXECUTE format('ALTER TABLE ONLY %s REPLICA IDENTITY %s', t.rel, CASE t.was WHEN 'n' THEN 'NOTHING' ELSE 'DEFAULT' END);
          DELETE FROM _sqlcache.identities WHERE rel = t.rel;
        END IF;
        PERFORM set_config('lock_timeout', patience, true);
      EXCEPTION WHEN OTHERS THEN
        IF strict_ THEN
          RAISE;
        END IF;
        RAISE WARNING 'sqlcache''s feed does not cover % yet: %', t.rel, SQLERRM;
      END;
    END LOOP;
  END $function$;

  -- After DDL, covers its tables, and has the feed's readers look at the catalog.
  CREATE OR REPLACE FUNCTION _sqlcache.notice() RETURNS event_trigger
  LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $function$
  DECLARE
    tables oid[];
  BEGIN
    IF current_setting('sqlcache.covering', true) = 'on' THEN
      RETURN;
    ELSIF TG_EVENT = 'sql_drop' THEN
      -- A table may have lost a column or an index that was its replica identity.
      SELECT array_agg(objid) || ARRAY(SELECT indexed.oid FROM pg_class indexed WHERE relreplident = 'i') INTO tables
      FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary HAVING bool_or(original);
    ELSE
      SELECT array_agg(coalesce((SELECT tgrelid FROM pg_trigger WHERE oid = objid AND classid = 'pg_trigger'::regclass), objid)) INTO tables
      FROM pg_event_trigger_ddl_commands() WHERE schema_name IS DISTINCT FROM 'pg_temp';
    END IF;
    IF tables IS NULL THEN
      RETURN;
    END IF;
    BEGIN
      PERFORM set_config('sqlcache.covering', 'on', true);
      IF current_query() ~* 'replica\s+identity' THEN -- it is the user's choice now
        DELETE FROM _sqlcache.identities WHERE rel = ANY (tables);
      END IF;
      -- Their families, and the newest tables, which may have been passed over.
      tables := ARRAY(
        WITH RECURSIVE above (oid) AS (SELECT unnest(tables) UNION SELECT inhparent FROM pg_inherits JOIN above a ON a.oid = inhrelid),
          below (oid) AS (SELECT unnest(tables) UNION SELECT inhrelid FROM pg_inherits JOIN below b ON b.oid = inhparent)
        TABLE above UNION TABLE below UNION (SELECT oid FROM pg_class WHERE relkind = 'r' ORDER BY oid DESC LIMIT 8));
      PERFORM _sqlcache.cover(tables, false);
      IF (SELECT triggers FROM _sqlcache.install) THEN
        IF EXISTS (SELECT FROM pg_class WHERE oid = '_sqlcache.log'::regclass AND cardinality(relacl) > 1)
          AND EXISTS (SELECT FROM _sqlcache.coverage WHERE id = ANY (tables) AND triggers > 0 AND NOT database_owners) THEN
          REVOKE SELECT ON _sqlcache.log FROM pg_database_owner;
        END IF;
        INSERT INTO _sqlcache.log (rel, verb) VALUES (0, 'S');
      END IF;
      IF (SELECT logical FROM _sqlcache.install) THEN
        PERFORM pg_logical_emit_message(true, 'sqlcache', '');
      END IF;
      PERFORM set_config('sqlcache.covering', '', true);
    EXCEPTION WHEN OTHERS THEN
      RAISE WARNING 'sqlcache''s feed is out of step (%); run "sqlcache install" again', SQLERRM;
    END;
  END $function$;
