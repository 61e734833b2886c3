-- Changes whenever anything does that `tables.sql` or `dialect.sql` reads.
SELECT concat_ws(' ',
    (SELECT count(*) || '/' || sum(xmin::text::int8) FROM pg_class
        WHERE oid >= 16384 AND relpersistence <> 't'),
    (SELECT count(*) || '/' || sum(xmin::text::int8) FROM pg_attribute
        WHERE attrelid >= 16384 AND attnum > 0),
    (SELECT count(*) || '/' || sum(xmin::text::int8) FROM (
        SELECT xmin FROM pg_namespace
        UNION ALL SELECT xmin FROM pg_auth_members
        UNION ALL SELECT xmin FROM pg_enum
        UNION ALL SELECT xmin FROM pg_type WHERE oid >= 16384
        UNION ALL SELECT xmin FROM pg_inherits
        UNION ALL SELECT xmin FROM pg_index WHERE indexrelid >= 16384
        UNION ALL SELECT xmin FROM pg_database
        UNION ALL SELECT xmin FROM pg_publication
        UNION ALL SELECT xmin FROM pg_publication_rel
        UNION ALL SELECT xmin FROM pg_publication_namespace
        UNION ALL SELECT xmin FROM pg_proc WHERE oid >= 16384
        UNION ALL SELECT xmin FROM pg_operator WHERE oid >= 16384
        UNION ALL SELECT xmin FROM pg_cast WHERE oid >= 16384
    ) others),
    (SELECT sum(hashtext(concat(oid, rolname, rolsuper, rolinherit, rolbypassrls))) FROM pg_roles)
)
