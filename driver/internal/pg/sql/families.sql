-- The graph's name for each table, as in relation.sql. The argument is a list of oids.
SELECT json_object_agg(self, (
  WITH RECURSIVE family (oid) AS (
    SELECT self::oid
    UNION
    SELECT kin.oid FROM family f, LATERAL (
      SELECT inhparent FROM pg_inherits WHERE inhrelid = f.oid
      UNION ALL SELECT inhrelid FROM pg_inherits WHERE inhparent = f.oid) kin (oid)
  )
  SELECT format('%I.%I', n.nspname, c.relname) FROM family JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
  ORDER BY EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid), c.oid LIMIT 1
))::text FROM json_array_elements_text($1::text::json) self
