-- A digest of all in the catalog that can change an answer. It takes no lock on
-- a user's table. It must stay the same through TRUNCATE, VACUUM, plain indexes
-- and temporary tables, so pg_class is digested by content and not by version.
WITH rel AS (
  SELECT oid, concat_ws(' ', relname, relnamespace, relkind, relowner, relacl, relrowsecurity, relforcerowsecurity, reloptions) AS facts
  FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't' AND relkind NOT IN ('i', 'I', 't')
), space AS (
  SELECT oid, xmin FROM pg_namespace WHERE nspname !~ '^pg_(toast_)?temp_'
)
SELECT to_json(sum(hashtextextended(concat(id, ' ', facts), 0))::text)::text FROM (
  SELECT oid, facts FROM rel
  UNION ALL SELECT oid, xmin::text FROM space
  UNION ALL SELECT attrelid, concat(attnum, ' ', a.xmin) FROM pg_attribute a JOIN rel ON rel.oid = attrelid WHERE attrelid >= 16384 AND attnum > 0
  UNION ALL SELECT indrelid, concat(indkey, indisvalid) FROM pg_index JOIN rel ON rel.oid = indrelid WHERE indisunique
  UNION ALL SELECT x.oid, x.xmin::text FROM pg_attrdef x JOIN rel ON rel.oid = adrelid
  UNION ALL SELECT x.oid, x.xmin::text FROM pg_constraint x JOIN space ON space.oid = connamespace WHERE x.oid >= 16384
  UNION ALL SELECT x.oid, x.xmin::text FROM pg_trigger x JOIN rel ON rel.oid = tgrelid
  UNION ALL SELECT x.oid, x.xmin::text FROM pg_rewrite x JOIN rel ON rel.oid = ev_class
  UNION ALL SELECT x.oid, x.xmin::text FROM pg_policy x JOIN rel ON rel.oid = polrelid
  UNION ALL SELECT inhrelid, x.xmin::text FROM pg_inherits x JOIN rel ON rel.oid = inhparent
  UNION ALL SELECT x.oid, x.xmin::text FROM pg_proc x JOIN space ON space.oid = pronamespace WHERE x.oid >= 16384 OR proacl IS NOT NULL
  UNION ALL SELECT x.oid, x.xmin::text FROM pg_type x JOIN space ON space.oid = typnamespace WHERE x.oid >= 16384 AND typrelid = 0 AND typelem = 0
  UNION ALL SELECT oid, xmin::text FROM pg_enum
  UNION ALL SELECT oid, xmin::text FROM pg_event_trigger
  UNION ALL SELECT oid, xmin::text FROM pg_publication WHERE pubname = 'sqlcache'
  UNION ALL SELECT x.oid, x.xmin::text FROM pg_publication_rel x JOIN pg_publication p ON p.oid = prpubid WHERE pubname = 'sqlcache'
  UNION ALL SELECT srrelid, srsubid::text FROM pg_subscription_rel
  UNION ALL SELECT oid, xmin::text FROM pg_operator WHERE oid >= 16384
  UNION ALL SELECT oid, xmin::text FROM pg_cast WHERE oid >= 16384
  UNION ALL SELECT oid, xmin::text FROM pg_collation WHERE oid >= 16384
  UNION ALL SELECT oid, xmin::text FROM pg_ts_dict
  UNION ALL SELECT mapcfg, xmin::text FROM pg_ts_config_map
  UNION ALL SELECT oid, concat(datdba, ' ', pg_conf_load_time() - 'epoch') FROM pg_database WHERE datname = current_database()
) parts (id, facts)
