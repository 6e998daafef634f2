-- Objects with an oid below 16384 come with PostgreSQL.
WITH proc AS (
  SELECT p.oid, json_build_array(n.nspname, p.proname) AS name
  FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
)
SELECT json_build_object(
  'operators', (
    SELECT json_object_agg(oprname, functions) FROM (
      SELECT o.oprname, json_agg(proc.name) AS functions
      FROM pg_operator o JOIN proc ON proc.oid = o.oprcode
      WHERE o.oid >= 16384 GROUP BY 1) s),
  'casts', (
    SELECT json_object_agg(typname, functions) FROM (
      SELECT t.typname, json_agg(proc.name) AS functions
      FROM (SELECT casttarget, castfunc FROM pg_cast WHERE oid >= 16384 AND castfunc >= 16384
            UNION
            SELECT k.contypid, d.refobjid
            FROM pg_constraint k JOIN pg_depend d ON d.classid = 'pg_constraint'::regclass AND d.objid = k.oid
            WHERE k.contypid <> 0 AND d.refclassid = 'pg_proc'::regclass) c (type, func)
      JOIN pg_type t ON t.oid = c.type JOIN proc ON proc.oid = c.func GROUP BY 1) s),
  'containers', (
    SELECT json_object_agg(t.typname, true)
    FROM pg_type t LEFT JOIN pg_class c ON c.oid = t.typrelid
    WHERE t.oid >= 16384 AND (t.typtype IN ('d', 'r', 'm') OR c.relkind = 'c')),
  'rowFunctions', (
    SELECT json_object_agg(p.proname, true)
    FROM pg_proc p JOIN pg_type t ON t.oid = p.proargtypes[0]
    WHERE p.oid >= 16384 AND p.pronargs - p.pronargdefaults <= 1 AND t.typtype IN ('c', 'p')),
  'eventTriggers', EXISTS (SELECT FROM pg_event_trigger JOIN proc ON proc.oid = evtfoid WHERE proc.name ->> 0 <> '_sqlcache'),
  'redefined', EXISTS (
    SELECT FROM pg_operator o JOIN pg_type l ON l.oid = o.oprleft JOIN pg_type r ON r.oid = o.oprright
    WHERE o.oid >= 16384 AND o.oprname IN ('=', '<>', '<', '<=', '>', '>=')
      AND (l.oid < 16384 OR l.typtype IN ('e', 'd')) AND (r.oid < 16384 OR r.typtype IN ('e', 'd')))
)::text
