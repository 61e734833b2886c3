-- All else that the database has beside the copied tables $1 and the other published tables $2, as
-- the JSON of `Remainder`s.
WITH RECURSIVE kept (oid) AS (
    SELECT unnest($1)
    UNION SELECT inhrelid FROM kept JOIN pg_inherits ON inhparent = kept.oid
    JOIN pg_class c ON c.oid = inhrelid AND c.relispartition
), relations AS (
    SELECT c.tableoid AS classid, c.* FROM pg_class c WHERE oid >= 16384 AND relpersistence <> 't'
), objects (classid, oid, presence, reason) AS (
    SELECT classid, oid, NULL, CASE
        WHEN relkind = 'p' AND EXISTS (SELECT FROM pg_partition_tree(oid) WHERE relid = ANY ($1))
            THEN 'its partitions become plain tables'
        ELSE 'it is not published' END
    FROM relations WHERE relkind IN ('r', 'p', 'f') AND oid NOT IN (TABLE kept) AND oid <> ALL ($2)
    UNION ALL SELECT classid, oid,
        format('SELECT WHERE to_regclass(%L) IS NOT NULL', oid::regclass), 'its table is not copied'
    FROM relations WHERE relkind = 'S'
    UNION ALL SELECT t.tableoid, t.oid,
        format('SELECT WHERE to_regtype(%L) IS NOT NULL', t.oid::regtype), 'no copied table uses it'
    FROM pg_type t LEFT JOIN pg_class c ON c.oid = typrelid
    WHERE t.oid >= 16384
        AND (typtype IN ('e', 'd', 'r') OR c.relkind = 'c' OR typtype = 'b' AND typcategory <> 'A')
    UNION ALL SELECT tableoid, oid, format('SELECT FROM pg_namespace WHERE nspname = %L', nspname),
        'nothing in it is copied'
    FROM pg_namespace WHERE oid >= 16384 AND nspname !~ '^pg_'
    UNION ALL SELECT classid, oid, NULL, NULL FROM (
        SELECT classid, oid FROM relations WHERE relkind IN ('v', 'm')
        UNION ALL SELECT tableoid, oid FROM pg_trigger
        WHERE tgrelid IN (TABLE kept) AND NOT tgisinternal
            AND (tgparentid = 0 OR tgrelid = ANY ($1))
        UNION ALL SELECT tableoid, oid FROM pg_policy WHERE polrelid IN (TABLE kept)
        UNION ALL SELECT tableoid, oid FROM pg_rewrite WHERE ev_class IN (TABLE kept)
        UNION ALL SELECT tableoid, oid FROM pg_statistic_ext WHERE stxrelid IN (TABLE kept)
        UNION ALL SELECT tableoid, oid FROM pg_proc
        UNION ALL SELECT tableoid, oid FROM pg_operator
        UNION ALL SELECT tableoid, oid FROM pg_opclass
        UNION ALL SELECT tableoid, oid FROM pg_cast
        UNION ALL SELECT tableoid, oid FROM pg_collation
        UNION ALL SELECT tableoid, oid FROM pg_conversion
        UNION ALL SELECT tableoid, oid FROM pg_ts_config
        UNION ALL SELECT tableoid, oid FROM pg_ts_dict
        UNION ALL SELECT tableoid, oid FROM pg_event_trigger
        UNION ALL SELECT tableoid, oid FROM pg_default_acl
        UNION ALL SELECT tableoid, oid FROM pg_foreign_data_wrapper
        UNION ALL SELECT tableoid, oid FROM pg_foreign_server
        UNION ALL SELECT tableoid, oid FROM pg_publication
    ) plain WHERE oid >= 16384
), parts AS (
    -- Those of an extension or of another object go with that.
    SELECT classid, objid FROM pg_depend
    WHERE deptype IN ('e', 'i') AND objid >= 16384 AND objsubid = 0 AND objid <> refobjid
), properties (kind, name, reason) AS (
    SELECT 'partitioning', oid::regclass::text COLLATE "default",
        'it becomes one plain table, without what only its partitions have'
    FROM relations WHERE oid = ANY ($1) AND relkind = 'p'
    UNION ALL SELECT 'inheritance', inhrelid::regclass::text,
        format('it is no longer a child of %s', inhparent::regclass)
    FROM pg_inherits JOIN relations c ON c.oid = inhrelid
    WHERE inhrelid = ANY ($1) AND NOT relispartition
    UNION ALL SELECT 'identity', format('%s.%I', attrelid::regclass, attname),
        'it belongs to the partitioned table'
    FROM pg_attribute JOIN relations c ON c.oid = attrelid
    WHERE attrelid = ANY ($1) AND attidentity <> '' AND relispartition
        AND NOT EXISTS (SELECT FROM pg_depend WHERE refclassid = c.classid AND refobjid = attrelid
            AND refobjsubid = attnum AND deptype = 'i')
    UNION ALL SELECT 'row security', oid::regclass::text, 'it is off' FROM relations
    WHERE oid = ANY ($1) AND relrowsecurity
    UNION ALL SELECT 'owner', oid::regclass::text,
        format('the first superuser takes the place of %s', relowner::regrole)
    FROM relations WHERE oid = ANY ($1) AND relowner <> 10
    UNION ALL SELECT 'privileges', oid::regclass::text, 'grants are not carried over'
    FROM relations c WHERE (oid = ANY ($1) OR relkind = 'S')
        AND (relacl IS NOT NULL
            OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attacl IS NOT NULL))
    UNION ALL SELECT 'privileges', format('schema %I', nspname), 'grants are not carried over'
    FROM pg_namespace WHERE oid >= 16384 AND nspacl IS NOT NULL
    UNION ALL SELECT 'privileges', format('database %I', datname), 'grants are not carried over'
    FROM pg_database WHERE datname = current_database() AND datacl IS NOT NULL
    UNION ALL SELECT 'collation', format('%s.%I', attrelid::regclass, attname),
        format('C.UTF-8 takes the place of %s', attcollation::regcollation)
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attrelid = ANY ($1) AND NOT attisdropped AND attcollation NOT IN (0, 100)
        AND t.typname <> 'name'
    UNION ALL SELECT 'collation', format('database %I', datname),
        'text is UTF-8, and follows the locale C.UTF-8'
    FROM pg_database WHERE datname = current_database()
        AND (encoding <> pg_char_to_encoding('UTF8') OR datlocprovider <> 'c'
            OR datcollate NOT IN ('C', 'POSIX', 'C.UTF-8', 'C.utf8')
            OR datctype NOT IN ('C.UTF-8', 'C.utf8'))
    UNION ALL SELECT 'comment', pg_describe_object(classoid, objoid, objsubid),
        'comments are not carried over'
    FROM pg_description WHERE objoid >= 16384 AND classoid <> 'pg_extension'::regclass
        AND (classoid, objoid) NOT IN (TABLE parts)
    UNION ALL SELECT 'role', oid::regrole::text,
        'passwords, attributes and memberships are not carried over' FROM pg_roles
        WHERE oid >= 16384
    UNION ALL SELECT 'setting', concat(setting, ' for ' || nullif(setrole, 0)::regrole),
        'settings are not carried over'
    FROM pg_db_role_setting, unnest(setconfig) assignment, split_part(assignment, '=', 1) setting
    WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
    UNION ALL SELECT 'large objects', count(*)::text, 'they are not published'
    FROM pg_largeobject_metadata HAVING count(*) > 0
    UNION ALL SELECT 'prepared transaction', gid, 'it has not been committed' FROM pg_prepared_xacts
    WHERE database = current_database()
), remainders (kind, name, presence, reason) AS (
    SELECT type, identity, presence, coalesce(reason, 'objects of this kind are not carried over')
    FROM objects, pg_identify_object(classid, oid, 0)
    WHERE (classid, oid) NOT IN (TABLE parts) AND coalesce(schema, '') !~ '^pg_temp'
    UNION ALL SELECT kind, name, NULL, reason FROM properties
)
SELECT coalesce(json_agg(remainders ORDER BY kind, name), '[]') FROM remainders
