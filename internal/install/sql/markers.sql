  IF to_regnamespace('_sqlcache_journal') IS NULL THEN
    -- Apart from _sqlcache, whose use is what lets a role read the feed.
    CREATE SCHEMA _sqlcache_journal;
    -- A journal's ID is the key to its row, so only a digest is kept.
    CREATE TABLE _sqlcache_journal.markers (journal bytea PRIMARY KEY, mark text NOT NULL, login name NOT NULL, at timestamptz NOT NULL);
    COMMENT ON TABLE _sqlcache_journal.markers IS 'How far each write-behind journal of sqlcache has been applied. Format 1.';
    CREATE FUNCTION _sqlcache_journal.marker(verb text, id text, value text) RETURNS text
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $function$
    DECLARE
      digest bytea := sha256(convert_to(id, 'UTF8'));
      result text;
    BEGIN
      CASE verb
      WHEN 'add' THEN INSERT INTO _sqlcache_journal.markers VALUES (digest, value, session_user, now()) RETURNING mark INTO result;
      WHEN 'lock' THEN SELECT mark INTO result FROM _sqlcache_journal.markers WHERE journal = digest FOR UPDATE;
      WHEN 'set' THEN UPDATE _sqlcache_journal.markers SET mark = value, at = now() WHERE journal = digest RETURNING mark INTO STRICT result;
      WHEN 'drop' THEN DELETE FROM _sqlcache_journal.markers WHERE journal = digest;
      END CASE;
      RETURN result;
    END $function$;
    -- Default privileges may have opened them to anyone.
    FOR statement IN
      SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
      FROM (SELECT 'TABLE _sqlcache_journal.markers', relowner, relacl FROM pg_class WHERE oid = to_regclass('_sqlcache_journal.markers')
            UNION ALL SELECT 'SCHEMA _sqlcache_journal', nspowner, nspacl FROM pg_namespace WHERE nspname = '_sqlcache_journal'
           ) objects (name, owner, acl), aclexplode(acl)
      WHERE grantee <> owner
    LOOP
      EXECUTE statement;
    END LOOP;
    GRANT USAGE ON SCHEMA _sqlcache_journal TO PUBLIC;
    GRANT EXECUTE ON FUNCTION _sqlcache_journal.marker TO PUBLIC;
    GRANT SELECT ON _sqlcache_journal.markers TO pg_database_owner; -- for pg_dump
  ELSIF to_regproc('_sqlcache_journal.marker') IS NULL OR to_regclass('_sqlcache_journal.markers') IS NULL THEN
    RAISE 'the schema _sqlcache_journal is not sqlcache''s' USING HINT = 'Rename or drop it.';
  END IF;
