-- The partitions of the table $1, at any depth.
WITH RECURSIVE partitions (oid) AS (
    SELECT inhrelid FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid
    WHERE inhparent = $1 AND relispartition
    UNION SELECT inhrelid FROM partitions JOIN pg_inherits ON inhparent = oid
)
SELECT coalesce(json_agg(oid::int8), '[]') FROM partitions
