-- The statements that give the copies of the tables $1 what only a writable table needs.
WITH columns AS (
    SELECT a.*, format('ALTER TABLE %s ALTER %I', attrelid::regclass, attname) AS alter
    FROM pg_attribute a WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped
), sequences AS (
    SELECT s.*, format('START %s INCREMENT %s MINVALUE %s MAXVALUE %s%s', seqstart, seqincrement, seqmin, seqmax, CASE WHEN seqcycle THEN ' CYCLE' END) AS options,
        d.deptype, c.alter, c.attidentity, format('%s.%I', d.refobjid::regclass, coalesce(c.attname, '')) AS owner
    FROM pg_sequence s
    LEFT JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = seqrelid AND d.deptype IN ('a', 'i')
    LEFT JOIN columns c ON (c.attrelid, c.attnum) = (d.refobjid, d.refobjsubid)
    WHERE c.alter IS NOT NULL OR seqrelid IN (
        SELECT refobjid FROM pg_depend JOIN pg_attrdef f ON classid = 'pg_attrdef'::regclass AND objid = f.oid WHERE adrelid = ANY ($1))
)
SELECT statement FROM (
    SELECT 1, alter || ' SET NOT NULL' FROM columns WHERE attnotnull
    UNION ALL SELECT 2, CASE deptype
        WHEN 'i' THEN format('%s ADD GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)', alter, CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, seqrelid::regclass, options)
        ELSE format('CREATE SEQUENCE %s AS %s %s OWNED BY %s', seqrelid::regclass, seqtypid::regtype, options, CASE WHEN alter IS NULL THEN 'NONE' ELSE owner END) END
    FROM sequences
    UNION ALL SELECT 3, format('SELECT setval(%L, %s)', seqrelid::regclass, pg_sequence_last_value(seqrelid)) FROM sequences WHERE pg_sequence_last_value(seqrelid) IS NOT NULL
    UNION ALL SELECT 4, alter || ' SET DEFAULT ' || pg_get_expr(adbin, adrelid) FROM columns JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attgenerated = ''
    UNION ALL SELECT CASE contype WHEN 'f' THEN 6 ELSE 5 END, format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid))
    FROM pg_constraint WHERE conrelid = ANY ($1) AND (contype IN ('c', 'f', 'x') OR contype IN ('p', 'u') AND condeferrable)
    UNION ALL SELECT 7, format('ALTER DOMAIN %s ADD CONSTRAINT %I %s', contypid::regtype, conname, pg_get_constraintdef(oid))
    FROM pg_constraint WHERE contypid >= 16384 AND contypid IN (SELECT atttypid FROM columns)
) steps (phase, statement)
ORDER BY phase, statement
