  IF to_regclass('_sqlcache.log') IS NULL THEN
    -- One row for each statement. Writers only add to it, so none waits for another.
    -- It need not outlast a crash, since no cached result does.
    CREATE UNLOGGED TABLE _sqlcache.log (
      xid bigint NOT NULL DEFAULT txid_current(), rel oid NOT NULL, verb "char" NOT NULL,
      at timestamptz NOT NULL DEFAULT clock_timestamp(), size int, before text[], after text[]);
    CREATE INDEX ON _sqlcache.log (xid);
  END IF;
  IF to_regclass('_sqlcache.versions') IS NULL THEN
    -- The last of each table's rows to be pruned from the log.
    CREATE UNLOGGED TABLE _sqlcache.versions (rel oid PRIMARY KEY, xid bigint NOT NULL, at timestamptz NOT NULL);
  END IF;

  -- It gives rows only to a role that could select them all.
  CREATE OR REPLACE VIEW _sqlcache.changes AS
  SELECT xid, rel, verb, at, CASE WHEN shown THEN size END AS size,
    CASE WHEN shown THEN before END AS before, CASE WHEN shown THEN after END AS after
  FROM _sqlcache.log, LATERAL (SELECT at > statement_timestamp() - interval '5 minutes' AND EXISTS (
    SELECT FROM pg_class c WHERE c.oid = ANY (ARRAY[rel, pg_partition_root(rel)::oid])
      AND has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(c.relnamespace, 'USAGE') AND NOT row_security_active(c.oid))) s (shown)
  UNION ALL
  SELECT xid, rel, 'V', at, NULL, NULL, NULL FROM _sqlcache.versions;

  -- Says what was committed after the given snapshot, or with none, when each table
  -- last changed. If that is too much, or rows are not wanted, it names only the tables.
  CREATE OR REPLACE FUNCTION _sqlcache.read(since txid_snapshot, with_rows boolean) RETURNS json
  LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
  SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $function$
  DECLARE
    present txid_snapshot := txid_current_snapshot();
    oldest bigint := coalesce(txid_snapshot_xmin(since), 0);
    low bigint := coalesce(txid_snapshot_xmax(since), 0);
    high bigint := txid_snapshot_xmax(present);
    open bigint[];
    records bigint;
    bytes bigint;
    changes json;
  BEGIN
    IF since::text IS DISTINCT FROM present::text THEN
      open := ARRAY(SELECT txid_snapshot_xip(since) EXCEPT SELECT txid_snapshot_xip(present));
      IF with_rows THEN
        SELECT count(*), sum(size) INTO records, bytes FROM (
          SELECT size FROM _sqlcache.changes WHERE verb <> 'V' AND (xid >= low AND xid < high OR xid = ANY (open)) LIMIT 4097) c;
      END IF;
      IF records <= 4096 AND coalesce(bytes, 0) <= 8e6 THEN
        SELECT json_agg(c) INTO changes FROM (
          SELECT xid, rel::bigint, verb, date_part('epoch', clock_timestamp() - at) AS age, before, after FROM _sqlcache.changes
          WHERE verb <> 'V' AND (xid >= low AND xid < high OR xid = ANY (open)) OR verb = 'V' AND xid >= oldest AND xid < high) c;
      ELSE
        SELECT json_agg(c) INTO changes FROM (
          SELECT rel::bigint, date_part('epoch', clock_timestamp() - max(at)) AS age FROM _sqlcache.changes
          WHERE verb <> 'V' AND (xid >= low AND xid < high OR xid = ANY (open)) OR verb = 'V' AND xid >= oldest AND xid < high
          GROUP BY rel) c;
      END IF;
    END IF;
    RETURN json_build_object('version', {{.Version}}, 'snapshot', present::text, 'changes', changes);
  END $function$;

  -- Folds some of the log's old rows into versions, unless someone else is doing so.
  -- It says whether there were any.
  CREATE OR REPLACE FUNCTION _sqlcache.prune() RETURNS boolean
  LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $function$
  DECLARE
    horizon bigint := txid_snapshot_xmin(txid_current_snapshot());
    cutoff timestamptz := clock_timestamp() - interval '30 seconds';
  BEGIN
    -- At a stricter level, deleting could fail the caller's transaction.
    IF current_setting('transaction_isolation') <> 'read committed'
      OR (SELECT at < cutoff FROM _sqlcache.log WHERE xid < horizon ORDER BY xid LIMIT 1) IS NOT TRUE THEN
      RETURN false;
    ELSIF NOT pg_try_advisory_xact_lock(1936813157, 1) THEN
      RETURN false;
    END IF;
    WITH pruned AS (
      DELETE FROM _sqlcache.log
      WHERE ctid = ANY (ARRAY(SELECT ctid FROM _sqlcache.log WHERE xid < horizon ORDER BY xid LIMIT 2048)) AND at < cutoff
      RETURNING rel, xid, at)
    INSERT INTO _sqlcache.versions AS v SELECT rel, max(xid), max(at) FROM pruned GROUP BY rel
    -- A number beyond the horizon was restored from another server's dump.
    ON CONFLICT (rel) DO UPDATE SET xid = greatest(excluded.xid, CASE WHEN v.xid < horizon THEN v.xid END), at = greatest(excluded.at, v.at);
    IF EXISTS (SELECT FROM _sqlcache.versions WHERE rel = 0 AND at > cutoff - interval '1 minute') THEN -- there has been DDL
      DELETE FROM _sqlcache.versions WHERE rel <> 0 AND NOT EXISTS (SELECT FROM pg_class WHERE oid = rel);
    END IF;
    RETURN true;
  END $function$;

  -- Logs up to 1,000 of a statement's rows, and none that row security guards. It uses no cast,
  -- which the table's owner could define, and no sequence or random(), which the writer would notice.
  CREATE OR REPLACE FUNCTION _sqlcache.capture() RETURNS trigger
  LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
  SET DateStyle = ISO SET extra_float_digits = 3 SET bytea_output = hex SET jit = off AS $function$
  #variable_conflict use_variable
  DECLARE
    olds text[];
    news text[];
    guarded boolean;
    long boolean;
    shortened text;
  BEGIN
    -- To spell a whole row is to fetch each of its values that is stored apart.
    SELECT c.relrowsecurity, c.relhassubclass OR c.reltoastrelid <> 0 AND pg_relation_size(c.reltoastrelid) > 0
    INTO guarded, long FROM pg_class c WHERE c.oid = TG_RELID;
    IF NOT guarded AND NOT long AND TG_OP <> 'TRUNCATE' THEN
      IF TG_OP <> 'INSERT' THEN
        olds := ARRAY(SELECT textin(record_out(r.*)) FROM sqlcache_old r LIMIT 1001);
      END IF;
      IF TG_OP <> 'DELETE' THEN
        news := ARRAY(SELECT textin(record_out(r.*)) FROM sqlcache_new r LIMIT 1001);
      END IF;
      long := pg_column_size(olds || news) > 100 + 4000 * cardinality(olds || news);
    END IF;
    IF NOT guarded AND long AND TG_OP <> 'TRUNCATE' THEN
      SELECT 'ARRAY(SELECT textin(record_out(ROW(' || coalesce(string_agg(format(CASE WHEN a.attlen <> -1 THEN 'r.%1$I' ELSE
        'CASE WHEN pg_column_size(r.%1$I) > 1024 THEN %2$L WHEN octet_length(format(%3$L, r.%1$I)) > 1024 THEN %2$L '
        'WHEN pg_column_size(r.%1$I) IS NOT NULL THEN format(%3$L, r.%1$I) END' END, a.attname, '(long)', '%s'), ', ' ORDER BY a.attnum), '') || '))) FROM '
      INTO shortened FROM pg_attribute a WHERE a.attrelid = TG_RELID AND a.attnum > 0 AND NOT a.attisdropped;
      EXECUTE 'SELECT ' || CASE TG_OP WHEN 'INSERT' THEN 'NULL::text[]' ELSE shortened || 'sqlcache_old r LIMIT 1001)' END
        || ', ' || CASE TG_OP WHEN 'DELETE' THEN 'NULL::text[]' ELSE shortened || 'sqlcache_new r LIMIT 1001)' END INTO olds, news;
    END IF;
    IF cardinality(olds || news) = 0 THEN
      RETURN NULL;
    ELSIF greatest(cardinality(olds), cardinality(news)) > 1000 THEN
      olds := NULL;
      news := NULL;
    END IF;
    INSERT INTO _sqlcache.log (rel, verb, size, before, after) VALUES (TG_RELID, left(TG_OP, 1), pg_column_size(olds || news), olds, news);
    -- The log must stay small though nobody reads it.
    IF hashint4(date_part('microseconds', clock_timestamp())::int) & 255 = 0 THEN
      PERFORM _sqlcache.prune();
    END IF;
    RETURN NULL;
  END $function$;
