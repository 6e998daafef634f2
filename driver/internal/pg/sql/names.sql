-- The tables, views and sequences that have each name, in any schema.
SELECT json_object_agg(relname, candidates)::text FROM (
  SELECT c.relname, json_agg(json_build_object('schema', n.nspname, 'oid', c.oid::text)) AS candidates
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relname = ANY (ARRAY(SELECT json_array_elements_text($1::text::json))::name[])
    AND c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND c.relpersistence <> 't'
  GROUP BY 1) s
