-- One statement a line. Release 1 got many of these wrong. Each has to end on the samples of 1.faulty.sql as it does on PostgreSQL.
SET search_path = faulty, public
TABLE v_from_aggregate
TABLE v_from_grouping
TABLE v_fields
TABLE v_fields_nested
TABLE v_variadic
TABLE v_constructed
TABLE v_whole
TABLE v_named_rows
SELECT boxed_c()
SELECT reshelve(1, 'top')
REFRESH MATERIALIZED VIEW from_aggregate
TABLE from_aggregate
-- Bodies
SELECT source_doc()
-- Whole rows
TABLE v_grown_columns
TABLE v_grown_before
TABLE v_grown_after
TABLE v_grown_outer
TABLE v_grown_called
TABLE v_grown_parts
TABLE v_outer
REFRESH MATERIALIZED VIEW grown_docs
TABLE grown_docs
INSERT INTO grown VALUES (4, 'bad', 'x')
INSERT INTO grown VALUES (4, 'x', 'bad')
INSERT INTO grown VALUES (4, 'x', repeat('long', 10))
INSERT INTO grown_parts VALUES (2, 'x', 'bad')
DELETE FROM journal
UPDATE grown SET b = 'z' WHERE id = 1
TABLE journal
INSERT INTO grown_keys VALUES (2, 'x')
INSERT INTO grown_keys VALUES (2, 'y')
INSERT INTO grown_keys VALUES (1, NULL)
DELETE FROM grown_keys WHERE id = 1
SELECT id FROM spotted WHERE id > 0 AND is_clean(spotted)
DELETE FROM spotted WHERE id = 2
SET ROLE ann
TABLE grown
SET ROLE bob
TABLE grown
TABLE ranked
RESET ROLE
-- Default arguments
SELECT left_out, given FROM v_defaulted
SELECT scaled_ten()
INSERT INTO defaulted DEFAULT VALUES RETURNING n
INSERT INTO defaulted VALUES (40)
-- Printed definitions
DO $$ DECLARE v oid; BEGIN FOR v IN SELECT oid FROM pg_class WHERE relkind IN ('v', 'm') AND relnamespace = 'faulty'::regnamespace LOOP EXECUTE 'CREATE VIEW again AS ' || pg_get_viewdef(v); DROP VIEW again; END LOOP; END $$
