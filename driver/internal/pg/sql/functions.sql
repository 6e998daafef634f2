-- The functions and procedures that have each name, in any schema.
SELECT json_object_agg(proname, overloads)::text FROM (
  SELECT p.proname, json_agg(json_build_object(
    'schema', n.nspname, 'name', p.proname, 'owner', coalesce(acting.role, pg_get_userbyid(p.proowner)), 'builtin', p.oid < 16384,
    'volatility', p.provolatile, 'kind', p.prokind,
    'minArgs', p.pronargs - p.pronargdefaults,
    'maxArgs', CASE WHEN p.provariadic <> 0 OR p.prokind = 'p' THEN 100 ELSE p.pronargs END,
    'language', l.lanname, 'library', p.probin, 'definer', p.prosecdef OR acting.role IS NOT NULL,
    'body', CASE WHEN p.oid < 16384 OR l.lanname NOT IN ('sql', 'plpgsql') THEN NULL
                 WHEN p.prosrc <> '' THEN p.prosrc
                 ELSE substring(pg_get_functiondef(p.oid) FROM '\n(?:BEGIN ATOMIC|RETURN ).*') END,
    'defaults', CASE WHEN p.oid >= 16384 THEN pg_get_expr(p.proargdefaults, 0) END,
    'searchPath', (SELECT substr(c, 13) FROM unnest(p.proconfig) c WHERE c LIKE 'search\_path=%'),
    'support', (
      SELECT json_agg(json_build_array(sn.nspname, s.proname))
      FROM pg_aggregate g JOIN pg_proc s ON s.oid IN (g.aggtransfn, g.aggfinalfn, g.aggcombinefn, g.aggmtransfn, g.aggminvtransfn, g.aggmfinalfn)
      JOIN pg_namespace sn ON sn.oid = s.pronamespace
      WHERE g.aggfnoid = p.oid AND p.oid >= 16384)
  )) AS overloads
  FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang
  LEFT JOIN LATERAL (SELECT substr(c, 6) FROM unnest(p.proconfig) c WHERE c LIKE 'role=%') acting (role) ON true
  WHERE p.proname = ANY (ARRAY(SELECT json_array_elements_text($1::text::json))::name[])
  GROUP BY 1) s
