-- One relation, in the form of the Go type. The argument is a list of one oid.
WITH RECURSIVE self AS (
  SELECT c.*, n.nspname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.oid = ($1::text::json ->> 0)::oid
), family (oid) AS (
  SELECT oid FROM self
  UNION
  SELECT kin.oid FROM family f, LATERAL (
    SELECT inhparent FROM pg_inherits WHERE inhrelid = f.oid
    UNION ALL SELECT inhrelid FROM pg_inherits WHERE inhparent = f.oid) kin (oid)
), members (oid) AS (
  SELECT oid FROM self
  UNION
  SELECT inhrelid FROM pg_inherits JOIN members m ON inhparent = m.oid
), head AS (
  SELECT n.nspname, c.relname FROM family JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
  ORDER BY EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid), c.oid LIMIT 1
), typed (attnum, type, modifier) AS (
  SELECT attnum, atttypid, atttypmod FROM pg_attribute
  WHERE attrelid = (SELECT oid FROM self) AND attnum > 0 AND NOT attisdropped
  UNION ALL
  SELECT attnum, t.typbasetype, greatest(modifier, t.typtypmod)
  FROM typed JOIN pg_type t ON t.oid = typed.type WHERE t.typtype = 'd'
), contained (type) AS (
  SELECT type FROM typed WHERE type >= 16384
  UNION
  SELECT part.type FROM contained c JOIN pg_type t ON t.oid = c.type, LATERAL (
    VALUES (t.typelem), (t.typbasetype)
    UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
    UNION ALL SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid) part (type)
  WHERE part.type >= 16384
), callers (classid, objid) AS (
  SELECT 'pg_attrdef'::regclass, d.oid FROM pg_attrdef d JOIN family f ON f.oid = d.adrelid
  UNION ALL SELECT 'pg_constraint'::regclass, k.oid FROM pg_constraint k JOIN family f ON f.oid = k.conrelid
  UNION ALL SELECT 'pg_constraint'::regclass, k.oid FROM pg_constraint k JOIN contained c ON c.type = k.contypid
  UNION ALL SELECT 'pg_type'::regclass, t.oid FROM pg_type t JOIN typed ON typed.type = t.oid WHERE t.typtype = 'd'
  UNION ALL SELECT 'pg_trigger'::regclass, g.oid FROM pg_trigger g JOIN family f ON f.oid = g.tgrelid WHERE g.tgqual IS NOT NULL
), capture AS (
  SELECT p.oid FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace WHERE p.proname = 'capture' AND n.nspname = '_sqlcache'
), bytewise (yes) AS (
  SELECT d.datcollate IN ('C', 'POSIX') AND coalesce(to_json(d) ->> 'datlocprovider', 'c') = 'c'
  FROM pg_database d WHERE d.datname = current_database()
)
SELECT json_build_object(self.oid::text, json_build_object(
  'oid', self.oid::text,
  'name', json_build_array(self.nspname, self.relname),
  'owner', pg_get_userbyid(self.relowner),
  'kind', self.relkind,
  'system', self.oid < 16384,
  'family', (SELECT json_build_array(nspname, relname) FROM head),
  'familyID', (SELECT format('%I.%I', nspname, relname) FROM head),
  'members', (SELECT json_agg(oid::int8) FROM members),
  'partial', (SELECT count(*) FROM family) > (SELECT count(*) FROM members),
  'untracked', self.nspname IN ('_sqlcache', '_sqlcache_journal') OR EXISTS (SELECT FROM family JOIN pg_class c USING (oid) WHERE c.relkind = 'f' OR c.relpersistence = 't'),
  -- A subscription's writes fire no statement's trigger.
  'covered', (
    SELECT json_build_object(
      'triggers', bool_and(NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid) AND 4 = (
        SELECT count(DISTINCT g.tgtype) FROM pg_trigger g
        WHERE g.tgrelid = c.oid AND g.tgfoid IN (SELECT oid FROM capture) AND g.tgenabled = 'A')),
      'logical', bool_and(c.relkind = 'p' OR EXISTS (
        SELECT FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
        WHERE p.pubname = 'sqlcache' AND r.prrelid = c.oid AND p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubtruncate
          AND to_json(r) ->> 'prqual' IS NULL AND to_json(r) ->> 'prattrs' IS NULL)))
    FROM family JOIN pg_class c USING (oid)),
  'columns', (
    SELECT json_agg(json_build_object(
      'name', a.attname, 'type', t.typname, 'builtin', t.oid < 16384, 'enum', t.typtype = 'e',
      'modifier', typed.modifier, 'collation', a.attcollation::text,
      'deterministic', coalesce(l.collisdeterministic, true),
      'bytewise', getdatabaseencoding() = 'UTF8' AND l.oid < 16384
        AND (l.collname IN ('C', 'POSIX') OR l.collname = 'default' AND (SELECT yes FROM bytewise))
    ) ORDER BY a.attnum)
    FROM pg_attribute a JOIN typed USING (attnum) JOIN pg_type t ON t.oid = typed.type AND t.typtype <> 'd'
    LEFT JOIN pg_collation l ON l.oid = a.attcollation
    WHERE a.attrelid = self.oid),
  -- A unique index says nothing of the tables that inherit from this one.
  'keys', (
    SELECT json_agg(key.names ORDER BY i.indisprimary DESC, i.indexrelid)
    FROM pg_index i, LATERAL (
      SELECT json_agg(a.attname) AS names,
        bool_and(a.attname IS NOT NULL AND i.indcollation[k] = a.attcollation AND o.opcdefault) AS plain
      FROM generate_series(0, i.indnkeyatts - 1) k
      JOIN pg_opclass o ON o.oid = i.indclass[k]
      LEFT JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[k]) key
    WHERE i.indrelid = self.oid AND i.indisunique AND i.indisvalid AND i.indimmediate AND i.indpred IS NULL
      AND key.plain AND (self.relkind = 'p' OR (SELECT count(*) FROM members) = 1)),
  'definition', CASE WHEN self.relkind IN ('v', 'm') AND self.oid >= 16384 THEN pg_get_viewdef(self.oid) END,
  'rowSecurity', self.relrowsecurity,
  'policies', (
    SELECT json_agg(pg_get_expr(e, p.polrelid))
    FROM pg_policy p, LATERAL (VALUES (p.polqual), (p.polwithcheck)) v (e)
    WHERE p.polrelid = self.oid AND self.relrowsecurity AND e IS NOT NULL),
  'generated', (
    SELECT json_agg(DISTINCT jsonb_build_object('name', a.attname, 'from', (
      SELECT jsonb_agg(b.attname) FROM regexp_matches(d.adbin::text, ':varattno (\d+)', 'g') m
      JOIN pg_attribute b ON b.attrelid = a.attrelid AND b.attnum = m[1]::int)))
    FROM family f JOIN pg_attrdef d ON d.adrelid = f.oid
    JOIN pg_attribute a ON a.attrelid = f.oid AND a.attnum = d.adnum WHERE a.attgenerated <> ''),
  'partitioned', (
    SELECT json_agg(DISTINCT coalesce(a.attname, ''))
    FROM family f JOIN pg_partitioned_table p ON p.partrelid = f.oid CROSS JOIN unnest(p.partattrs::int2[]) k
    LEFT JOIN pg_attribute a ON a.attrelid = f.oid AND a.attnum = k),
  'triggers', (
    SELECT json_agg(DISTINCT jsonb_build_object('type', g.tgtype, 'function', jsonb_build_array(n.nspname, p.proname)))
    FROM family f JOIN pg_trigger g ON g.tgrelid = f.oid
    JOIN pg_proc p ON p.oid = g.tgfoid JOIN pg_namespace n ON n.oid = p.pronamespace
    WHERE NOT (g.tgisinternal AND p.oid < 16384) AND p.oid NOT IN (SELECT oid FROM capture)),
  'rules', (
    SELECT json_agg(pg_get_ruledef(r.oid)) FROM family f JOIN pg_rewrite r ON r.ev_class = f.oid
    WHERE r.ev_type <> '1' AND self.oid >= 16384),
  'calls', (
    SELECT json_agg(DISTINCT jsonb_build_array(n.nspname, p.proname))
    FROM (SELECT d.refobjid FROM callers JOIN pg_depend d USING (classid, objid) WHERE d.refclassid = 'pg_proc'::regclass
          -- pg_depend leaves built-in functions out, and one of them matters.
          UNION SELECT f FROM pg_attrdef d JOIN family ON family.oid = d.adrelid, CAST('set_config'::regproc AS oid) f
          WHERE strpos(d.adbin::text, ':funcid ' || f || ' ') > 0) called (oid)
    JOIN pg_proc p USING (oid) JOIN pg_namespace n ON n.oid = p.pronamespace
    WHERE p.prorettype <> 'trigger'::regtype),
  'referrers', (
    SELECT json_agg(DISTINCT jsonb_build_object(
      'oid', k.conrelid::text, 'onUpdate', k.confupdtype, 'onDelete', k.confdeltype,
      'columns', (SELECT jsonb_agg(a.attname ORDER BY u.n) FROM unnest(k.confkey) WITH ORDINALITY u (attnum, n)
                  JOIN pg_attribute a ON a.attrelid = k.confrelid AND a.attnum = u.attnum),
      'referring', (SELECT jsonb_agg(a.attname ORDER BY u.n) FROM unnest(k.conkey) WITH ORDINALITY u (attnum, n)
                    JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = u.attnum)))
    FROM family f JOIN pg_constraint k ON k.confrelid = f.oid
    WHERE k.contype = 'f' AND k.conparentid = 0)
))::text FROM self
