-- The tables of the publication $1 as JSON, or with $2 the one that has this OID.
SELECT coalesce(json_agg(json_build_object(
    'oid', c.oid::int8,
    'definition', json_build_object(
        'name', format('%I.%I', n.nspname, c.relname),
        'is_partitioned', c.relkind = 'p',
        'columns', coalesce(a.columns, '[]'),
        'prerequisites', ARRAY(
            WITH RECURSIVE used (oid, depth) AS (
                SELECT atttypid, 0 FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND atttypid >= 16384
                UNION SELECT part, depth + 1 FROM used JOIN pg_type t USING (oid), unnest(ARRAY[typelem, typbasetype]) part WHERE part >= 16384
            )
            SELECT json_build_object('schema', t.typnamespace::regnamespace::text, 'name', t.oid::regtype::text, 'create', CASE t.typtype
                WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', t.oid::regtype,
                    (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
                WHEN 'd' THEN format('CREATE DOMAIN %s AS %s', t.oid::regtype, format_type(t.typbasetype, t.typtypmod))
                ELSE format('CREATE EXTENSION %I SCHEMA %s', t.typname, t.typnamespace::regnamespace) END)
            FROM used JOIN pg_type t USING (oid) WHERE t.typtype IN ('e', 'd') OR t.typname IN ('citext', 'hstore')
            ORDER BY depth DESC, t.oid
        ),
        'schema', quote_ident(n.nspname),
        'indexes', ARRAY(
            SELECT CASE WHEN k.oid IS NULL THEN pg_get_indexdef(i.indexrelid)
                ELSE format('ALTER TABLE %s ADD CONSTRAINT %I %s', c.oid::regclass, k.conname, pg_get_constraintdef(k.oid)) END
            FROM pg_index i LEFT JOIN pg_constraint k ON k.conindid = i.indexrelid AND k.contype IN ('p', 'u')
            WHERE i.indrelid = c.oid AND i.indisvalid AND i.indimmediate AND NOT i.indisexclusion ORDER BY i.indexrelid
        ),
        'marks', concat_ws(' ', a.marks, p.xmin, (SELECT r.oid FROM pg_publication_rel r WHERE prpubid = p.oid AND prrelid = c.oid),
            (SELECT sum(pg_relation_filenode(relid)::int8) FROM pg_partition_tree(c.oid) WHERE c.relkind = 'p')),
        'obstacle', CASE
            WHEN NOT (p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubtruncate) THEN 'the publication leaves out some kinds of change'
            WHEN EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = c.oid AND (prqual IS NOT NULL OR prattrs IS NOT NULL))
                THEN 'the publication has a row filter or a column list for it'
            WHEN a.is_inexact THEN 'it has a collation that is not deterministic, or a column that names objects' END
    ),
    'has_collations', coalesce(a.has_collations, false) OR d.datcollate NOT IN ('C', 'POSIX', 'C.UTF-8', 'C.utf8') OR d.datlocprovider = 'i',
    -- A query on a parent also reads its children, and which table a bare name means depends on all that have the name.
    'is_parent', c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid),
    'namesakes', ARRAY(SELECT o.oid::int8 FROM pg_class o WHERE o.relname = c.relname AND o.oid >= 16384 AND o.relpersistence <> 't'),
    'readers', ARRAY(
        SELECT rolname FROM pg_roles r
        WHERE has_table_privilege(r.oid, c.oid, 'SELECT') AND has_schema_privilege(r.oid, n.oid, 'USAGE')
            AND has_database_privilege(r.oid, d.oid, 'CONNECT') AND (NOT c.relrowsecurity OR rolsuper OR rolbypassrls)
    )
)), '[]')
FROM pg_publication p, pg_get_publication_tables(p.pubname::text) listed
JOIN pg_class c ON c.oid = listed.relid
JOIN pg_namespace n ON n.oid = c.relnamespace
JOIN pg_database d ON d.datname = current_database()
CROSS JOIN LATERAL (
    SELECT json_agg(json_build_object(
            'name', attname, 'number', attnum, 'type_oid', atttypid::int8, 'modifier', atttypmod, 'is_generated', attgenerated <> '',
            'text', concat(quote_ident(attname), ' ', format_type(atttypid, atttypmod),
                (SELECT ' GENERATED ALWAYS AS (' || pg_get_expr(adbin, adrelid) || ') STORED' FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum AND attgenerated <> ''))
        ) ORDER BY attnum) AS columns,
        -- A rewrite of the rows leaves nothing in the stream, but touches a column's row here.
        sum(a.xmin::text::int8) AS marks,
        bool_or(o.collname NOT IN ('default', 'C', 'POSIX', 'C.utf8', 'ucs_basic')) AS has_collations,
        bool_or(NOT o.collisdeterministic OR atttypid < 16384 AND format_type(atttypid, NULL) ~ '^(reg|aclitem)') AS is_inexact
    FROM pg_attribute a LEFT JOIN pg_collation o ON o.oid = attcollation
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
) a
WHERE p.pubname = $1 AND ($2 = 0 OR c.oid = $2)
