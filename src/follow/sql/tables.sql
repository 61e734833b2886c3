-- The tables of the publication $1 as JSON, or with $2 the one that has this OID.
SELECT coalesce(json_agg(json_build_object(
    'oid', c.oid::int8,
    'definition', json_build_object(
        'name', format('%I.%I', n.nspname, c.relname),
        'is_partitioned', c.relkind = 'p',
        'columns', coalesce(a.columns, '[]'),
        'prerequisites', coalesce(types.prerequisites, '[]'),
        'schema', quote_ident(n.nspname),
        'indexes', ARRAY(
            SELECT CASE WHEN k.oid IS NULL THEN pg_get_indexdef(i.indexrelid)
                ELSE format('ALTER TABLE %s ADD CONSTRAINT %I %s', c.oid::regclass, k.conname,
                    pg_get_constraintdef(k.oid)) END
            FROM pg_index i
            LEFT JOIN pg_constraint k ON k.conindid = i.indexrelid AND k.contype IN ('p', 'u')
            WHERE i.indrelid = c.oid AND i.indisvalid AND i.indimmediate AND NOT i.indisexclusion
            ORDER BY i.indexrelid
        ),
        'marks', concat_ws(' ', p.oid, p.xmin, a.marks, family.marks,
            (SELECT sum(xmin::text::int8) FROM pg_enum WHERE enumtypid = ANY (types.oids))),
        'obstacle', CASE
            WHEN NOT (p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubtruncate)
                THEN 'the publication leaves out some kinds of change'
            WHEN EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = c.oid
                AND (prqual IS NOT NULL OR prattrs IS NOT NULL))
                THEN 'the publication has a row filter or a column list for it'
            WHEN a.is_inexact
                THEN 'it has a collation that is not deterministic, or a column that names objects'
            WHEN types.has_composite THEN 'it has a column of a composite type'
            WHEN family.has_silent_partition
                THEN 'it has a foreign or unlogged partition, whose changes are not published'
            WHEN family.has_other_identity
                THEN 'the replica identity of one of its partitions does not include its own'
            WHEN family.has_generated_identity AND to_jsonb(p) ->> 'pubgencols' IS DISTINCT FROM 's'
                THEN 'its replica identity has a generated column, which is not published' END
    ),
    'has_collations', coalesce(a.has_collations, false),
    -- A query on a parent also reads its children, and which table a bare name means depends on all
    -- that have the name.
    'is_parent', c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid),
    'namesakes', ARRAY(SELECT o.oid::int8 FROM pg_class o
        WHERE o.relname = c.relname AND o.oid >= 16384 AND o.relpersistence <> 't'),
    'readers', ARRAY(
        SELECT rolname FROM pg_roles r
        WHERE has_table_privilege(r.oid, c.oid, 'SELECT')
            AND has_schema_privilege(r.oid, n.oid, 'USAGE')
            AND has_database_privilege(r.oid, d.oid, 'CONNECT')
            AND (NOT c.relrowsecurity OR rolsuper OR rolbypassrls)
    )
)), '[]')
FROM pg_publication p, pg_get_publication_tables(p.pubname::text) listed
JOIN pg_class c ON c.oid = listed.relid
JOIN pg_namespace n ON n.oid = c.relnamespace
JOIN pg_database d ON d.datname = current_database()
CROSS JOIN LATERAL (
    SELECT json_agg(json_build_object(
            'name', attname, 'number', attnum, 'type_oid', atttypid::int8, 'typmod', atttypmod,
            'is_generated', attgenerated <> '',
            'text', concat(quote_ident(attname), ' ', format_type(atttypid, atttypmod),
                (SELECT ' GENERATED ALWAYS AS (' || pg_get_expr(adbin, adrelid) || ') STORED'
                    FROM pg_attrdef
                    WHERE adrelid = attrelid AND adnum = attnum AND attgenerated <> ''))
        ) ORDER BY attnum) AS columns,
        -- A rewrite of the rows leaves nothing in the stream, but touches a column's row here.
        sum(a.xmin::text::int8) AS marks,
        bool_or(o.oid >= 16384
            OR o.collname NOT IN ('default', 'C', 'POSIX', 'C.utf8', 'ucs_basic'))
            AS has_collations,
        bool_or(NOT o.collisdeterministic OR atttypid < 16384
            AND format_type(atttypid, NULL) ~ '^(reg|aclitem)') AS is_inexact
    FROM pg_attribute a LEFT JOIN pg_collation o ON o.oid = attcollation
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
) a
CROSS JOIN LATERAL (
    WITH RECURSIVE used (oid, depth) AS (
        SELECT atttypid, 0 FROM pg_attribute
        WHERE attrelid = c.oid AND attnum > 0 AND atttypid >= 16384
        UNION SELECT part, depth + 1 FROM used JOIN pg_type t USING (oid),
            unnest(ARRAY[typelem, typbasetype]) part WHERE part >= 16384
    )
    SELECT json_agg(json_build_object('schema', t.typnamespace::regnamespace::text,
        'name', t.oid::regtype::text, 'create', CASE t.typtype
            WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', t.oid::regtype,
                (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder)
                    FROM pg_enum WHERE enumtypid = t.oid))
            WHEN 'd' THEN format('CREATE DOMAIN %s AS %s', t.oid::regtype,
                format_type(t.typbasetype, t.typtypmod))
            ELSE format('CREATE EXTENSION %I SCHEMA %s', t.typname,
                t.typnamespace::regnamespace) END
        ) ORDER BY depth DESC, t.oid)
            FILTER (WHERE t.typtype IN ('e', 'd') OR t.typname IN ('citext', 'hstore'))
            AS prerequisites,
        array_agg(t.oid) AS oids,
        bool_or(t.typtype = 'c') AS has_composite
    FROM used JOIN pg_type t USING (oid)
) types
CROSS JOIN LATERAL (
    WITH RECURSIVE ancestors (oid) AS (
        SELECT c.oid UNION SELECT inhparent FROM ancestors JOIN pg_inherits ON inhrelid = oid
        WHERE c.relispartition
    ), partitions (oid) AS (
        SELECT c.oid UNION SELECT inhrelid FROM partitions JOIN pg_inherits ON inhparent = oid
        WHERE c.relkind = 'p'
    ), members AS (
        SELECT m.oid, m.relkind, m.relpersistence, m.relispartition, m.relnamespace, m.relfilenode,
            identity.*,
            (SELECT r.oid FROM pg_publication_rel r
                WHERE prpubid = p.oid AND prrelid = m.oid) AS listing
        FROM (TABLE ancestors UNION TABLE partitions) kin
        -- OFFSET makes this a lookup, where a join might read all of pg_class for each table.
        CROSS JOIN LATERAL (SELECT * FROM pg_class WHERE oid = kin.oid OFFSET 0) m
        CROSS JOIN LATERAL (
            SELECT array_agg(attname) AS key, bool_or(attgenerated <> '') AS is_key_generated
            FROM pg_attribute WHERE attrelid = m.oid AND attnum > 0 AND NOT attisdropped AND (
                m.relreplident = 'f' AND attgenerated = '' OR attnum IN (
                    SELECT unnest(indkey[0:indnkeyatts - 1]) FROM pg_index
                    WHERE indrelid = m.oid AND indisvalid AND indimmediate
                        AND CASE m.relreplident WHEN 'd' THEN indisprimary WHEN 'i'
                            THEN indisreplident END))
        ) identity
    )
    -- The stream is silent while a table is detached, unlogged, or out of a published schema. Each
    -- of those leaves a trace here, even when it has been undone.
    SELECT md5(string_agg(concat_ws('/', m.oid, m.listing,
            (SELECT s.oid FROM pg_publication_namespace s
                WHERE pnpubid = p.oid AND pnnspid = m.relnamespace),
            (SELECT max(xmin::text) FROM pg_inherits WHERE inhrelid = m.oid AND m.relispartition),
            (SELECT max(xmin::text) FROM pg_depend WHERE classid = 'pg_class'::regclass
                AND objid = m.oid AND refclassid = 'pg_namespace'::regclass),
            -- A table that the publication names cannot be made unlogged.
            CASE WHEN m.listing IS NULL OR m.relispartition THEN m.relfilenode END), ' '
                ORDER BY m.oid)) AS marks,
        bool_or(m.relkind = 'f' OR m.relkind = 'r'
            AND m.relpersistence <> 'p') AS has_silent_partition,
        -- A change carries its partition's key, and is described with the key of the published
        -- table.
        bool_or(m.relkind = 'r' AND m.key IS NOT NULL
            AND (own.key <@ m.key) IS NOT TRUE) AS has_other_identity,
        bool_or(own.is_key_generated) AS has_generated_identity
    FROM members m, members own WHERE own.oid = c.oid
) family
WHERE p.pubname = $1 AND ($2 = 0 OR c.oid = $2)
