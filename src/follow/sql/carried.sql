-- The steps that give the copies of the tables $1 what only a writable table needs, in order, as
-- the JSON of `Step`s.
WITH RECURSIVE columns AS (
    SELECT a.*, format('%s.%I', attrelid::regclass, attname) AS name,
        format('ALTER TABLE %s ALTER %I', attrelid::regclass, attname) AS alter
    FROM pg_attribute a WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped
), types (oid) AS (
    SELECT atttypid FROM columns WHERE atttypid >= 16384
    UNION SELECT part FROM types JOIN pg_type USING (oid), unnest(ARRAY[typelem, typbasetype]) part
    WHERE part >= 16384
), domains AS (
    SELECT t.*, format('ALTER DOMAIN %s', oid::regtype) AS alter FROM types
    JOIN pg_type t USING (oid) WHERE typtype = 'd'
), sequences AS (
    SELECT s.*, seqrelid::regclass::text AS name, r.relnamespace::regnamespace AS schema, c.alter,
        c.attidentity, c.name AS owner,
        format('START %s INCREMENT %s MINVALUE %s MAXVALUE %s CACHE %s%s',
            seqstart, seqincrement, seqmin, seqmax, seqcache,
            CASE WHEN seqcycle THEN ' CYCLE' END) AS options,
        d.deptype = 'i' AND c.alter IS NOT NULL AS is_identity
    FROM pg_sequence s JOIN pg_class r ON r.oid = seqrelid AND r.relpersistence <> 't'
    LEFT JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = seqrelid
        AND d.refclassid IN ('pg_class'::regclass, 'pg_extension'::regclass)
    LEFT JOIN columns c ON (c.attrelid, c.attnum) = (d.refobjid, d.refobjsubid)
    -- One that belongs to what is not copied goes with that, unless a copy uses it.
    WHERE d.objid IS NULL OR c.alter IS NOT NULL OR seqrelid IN (
        SELECT refobjid FROM pg_depend JOIN pg_attrdef f ON classid = 'pg_attrdef'::regclass
            AND objid = f.oid WHERE adrelid = ANY ($1)
        UNION ALL SELECT refobjid FROM pg_depend
        JOIN domains t ON classid = 'pg_type'::regclass AND objid = t.oid)
), steps (phase, kind, name, presence, statement, query) AS (
    SELECT 1, 'extension', extname::text COLLATE "default",
        format('SELECT FROM pg_extension WHERE extname = %L', extname),
        format('CREATE SCHEMA IF NOT EXISTS %s; CREATE EXTENSION %I SCHEMA %1$s',
            extnamespace::regnamespace, extname), NULL
    FROM pg_extension WHERE extname <> 'plpgsql'
    UNION ALL SELECT 1, 'not null', name, NULL, alter || ' SET NOT NULL', NULL FROM columns
    WHERE attnotnull
    UNION ALL SELECT 2, 'sequence', name, NULL,
        CASE WHEN schema::text <> 'public' THEN format('CREATE SCHEMA IF NOT EXISTS %s; ', schema)
        ELSE '' END
        || CASE WHEN is_identity
        THEN format('%s ADD GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)', alter,
            CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, name, options)
        ELSE format('CREATE SEQUENCE %s AS %s %s OWNED BY %s', name, seqtypid::regtype, options,
            coalesce(owner, 'NONE')) END, NULL
    FROM sequences
    -- Only the sequence itself tells where it stands after RESTART. With USAGE alone, one that has
    -- been used since can be read.
    UNION ALL SELECT 3, 'sequence value', name, NULL, NULL, CASE
        WHEN has_sequence_privilege(seqrelid, 'USAGE')
            AND NOT has_sequence_privilege(seqrelid, 'SELECT')
            AND pg_sequence_last_value(seqrelid) IS NOT NULL
        THEN format($$SELECT format('SELECT setval(%%L, %%s)', %L, pg_sequence_last_value(%1$L))$$,
            name)
        ELSE format($$SELECT format('SELECT setval(%%L, %%s, %%L)', %L, last_value, is_called)
            FROM %1$s$$, name) END
    FROM (SELECT * FROM sequences OFFSET 0) listed
    UNION ALL SELECT 4, 'default', name, NULL,
        alter || ' SET DEFAULT ' || pg_get_expr(adbin, adrelid), NULL
    FROM columns JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attgenerated = ''
    UNION ALL SELECT 4, 'default', oid::regtype::text, NULL,
        alter || ' SET DEFAULT ' || pg_get_expr(typdefaultbin, 0), NULL
    FROM domains WHERE typdefaultbin IS NOT NULL
    UNION ALL SELECT 4, 'not null', oid::regtype::text, NULL, alter || ' SET NOT NULL', NULL
    FROM domains WHERE typnotnull
    -- The copy has most indexes already.
    UNION ALL SELECT 5, 'index', indexrelid::regclass::text,
        format('SELECT WHERE to_regclass(%L) IS NOT NULL', indexrelid::regclass),
        regexp_replace(pg_get_indexdef(indexrelid), ' ON ONLY ', ' ON '), NULL
    FROM pg_index WHERE indrelid = ANY ($1) AND indisvalid
        AND indexrelid NOT IN (SELECT conindid FROM pg_constraint WHERE contype IN ('p', 'u', 'x'))
    UNION ALL SELECT CASE contype WHEN 'f' THEN 6 ELSE 5 END,
        'constraint', format('%I on %s', conname, conrelid::regclass),
        CASE WHEN contype IN ('p', 'u')
            THEN format('SELECT WHERE to_regclass(%L) IS NOT NULL', conindid::regclass) END,
        format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname,
            pg_get_constraintdef(k.oid)), NULL
    FROM pg_constraint k WHERE conrelid = ANY ($1) AND contype IN ('c', 'f', 'x', 'p', 'u')
        -- A foreign key to a partitioned table has a row for each partition, which alone would
        -- refuse the others' keys.
        AND NOT EXISTS (SELECT FROM pg_constraint whole
            WHERE whole.oid = k.conparentid AND whole.conrelid = k.conrelid)
    UNION ALL SELECT 7, 'constraint', format('%I on %s', conname, contypid::regtype), NULL,
        format('%s ADD CONSTRAINT %I %s', alter, conname, pg_get_constraintdef(k.oid)), NULL
    FROM pg_constraint k JOIN domains t ON t.oid = contypid WHERE contype = 'c'
)
SELECT coalesce(json_agg(steps ORDER BY phase, name), '[]') FROM steps
