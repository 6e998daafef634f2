-- For each named role, a digest of its attributes and of all its memberships.
SELECT json_object_agg(name, (
  WITH RECURSIVE reach (oid, version) AS (
    SELECT oid, '' FROM pg_roles WHERE rolname = name::name
    UNION
    SELECT m.roleid, m.xmin::text FROM pg_auth_members m JOIN reach ON m.member = reach.oid
  )
  SELECT 'role ' || coalesce(sum(hashtextextended(concat_ws(' ', oid, version, rolname, rolsuper, rolinherit, rolbypassrls), 0)), 0)
  FROM reach JOIN pg_roles USING (oid)
))::text FROM json_array_elements_text($1::text::json) name
