-- What can give a query another meaning here than it has to Hyrax, as the JSON of a `Dialect`.
-- $1 has the names of Hyrax's functions and operators.
WITH types AS (
    -- With no name for those that could stand for any other.
    SELECT t.oid, b.typtype IN ('e', 'c') OR b.oid < 16384 OR b.typcategory = 'A'
        OR b.typname IN ('citext', 'hstore') AS can_be_copied,
        b.oid AS base, CASE
            WHEN b.typtype IN ('p', 'd') THEN NULL
            WHEN b.typtype = 'e' THEN 'anyenum'
            WHEN b.typtype = 'c' THEN 'record'
            WHEN b.typcategory = 'A' THEN 'anyarray'
            ELSE b.typname::text END AS name
    FROM pg_type t JOIN pg_type b ON b.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
), shared AS (
    SELECT classid, objid FROM pg_depend
    JOIN pg_extension x ON refclassid = x.tableoid AND refobjid = x.oid
    WHERE deptype = 'e' AND extname IN ('citext', 'hstore', 'pgcrypto', 'uuid-ossp')
), overloads AS (
    SELECT tableoid AS classid, oid, proname AS name, CASE WHEN provariadic = 0
        THEN proargtypes::oid[] END AS parameters
    FROM pg_proc WHERE oid >= 16384 AND proname = ANY ($1)
    UNION ALL SELECT tableoid, oid, oprname, array_remove(ARRAY[oprleft, oprright], 0::oid)
    FROM pg_operator WHERE oid >= 16384 AND oprname = ANY ($1)
), parameters AS (
    SELECT t.oid, CASE WHEN t.name IS NOT NULL
        THEN json_build_object('type_name', t.name, 'accepts', ARRAY(
        SELECT s.typname FROM pg_cast JOIN pg_type s ON s.oid = castsource
        WHERE casttarget = t.base AND castcontext = 'i'
        UNION SELECT unnest('{anyenum,record,anyarray}'::name[])
        FROM pg_cast JOIN pg_type s ON s.oid = castsource
        WHERE casttarget = t.base AND castcontext = 'i'
            AND (s.typtype IN ('e', 'c') OR s.typcategory = 'A')
        ORDER BY 1)) END AS description
    FROM types t WHERE t.oid IN (SELECT unnest(parameters) FROM overloads)
)
SELECT json_build_object(
    'has_other_order', d.encoding <> pg_char_to_encoding('UTF8') OR d.datlocprovider = 'i'
        OR d.datlocprovider = 'c' AND d.datcollate NOT IN ('C', 'POSIX', 'C.UTF-8', 'C.utf8'),
    'has_other_ctype', d.datlocprovider <> 'c' OR d.datctype NOT IN ('C.UTF-8', 'C.utf8')
        OR EXISTS (
        SELECT FROM pg_attribute JOIN pg_collation o ON o.oid = attcollation
        JOIN pg_class c ON c.oid = attrelid
        WHERE attrelid >= 16384 AND relkind IN ('r', 'p') AND NOT attisdropped
            AND atttypid <> 'name'::regtype
            AND o.collprovider <> 'd'
                AND (o.collprovider <> 'c' OR o.collctype NOT IN ('C.UTF-8', 'C.utf8'))),
    'has_other_encoding', d.encoding <> pg_char_to_encoding('UTF8'),
    'overloads', (SELECT coalesce(json_object_agg(name, list), '{}') FROM (
        SELECT name, json_agg(json_build_object(
            'is_of_extension', (classid, oid) IN (TABLE shared),
            'parameters', ARRAY(
                SELECT description FROM unnest(o.parameters) WITH ORDINALITY u (oid, place)
                JOIN parameters USING (oid) ORDER BY place)
        ) ORDER BY oid) AS list
        FROM overloads o GROUP BY name) named),
    'cast_sources', ARRAY(
        SELECT source.name FROM pg_cast k JOIN types source ON source.oid = castsource
        JOIN types target ON target.oid = casttarget
        WHERE k.oid >= 16384 AND source.name IS NOT NULL AND source.can_be_copied
            AND target.can_be_copied
            AND (k.tableoid, k.oid) NOT IN (TABLE shared)),
    'ambiguous_names', ARRAY(
        SELECT typname FROM pg_type WHERE typcategory <> 'A' OR typtype = 'd'
        -- Tables with one name have their own rule.
        GROUP BY typname HAVING count(*) > 1 AND max(oid) >= 16384 AND bool_or(typtype <> 'c')
        -- A call can be a cast to the type of that name, unless a function fits.
        UNION SELECT proname FROM pg_proc p
        WHERE oid >= 16384 AND proname IN (SELECT typname FROM pg_type WHERE typtype <> 'c')
            AND (p.tableoid, p.oid) NOT IN (TABLE shared))
)
FROM pg_database d WHERE datname = current_database()
