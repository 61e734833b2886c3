-- What release 1 stored, but printed or ran wrongly. It follows 1.objects.sql, and PostgreSQL takes it too.
CREATE SCHEMA faulty;
GRANT USAGE ON SCHEMA faulty TO staff;
SET search_path = faulty, public;

-- These printed as references to themselves
CREATE VIEW v_from_aggregate AS SELECT boss, n + 1 AS more FROM (SELECT boss, count(*) AS n FROM people GROUP BY boss) s WHERE n > 0;
CREATE VIEW v_from_window AS SELECT name, place FROM (SELECT name, rank() OVER (ORDER BY id DESC) AS place FROM people) s WHERE place < 3;
CREATE VIEW v_from_set AS SELECT tag FROM (SELECT unnest(tags) AS tag FROM people) s;
CREATE VIEW v_from_grouping AS SELECT * FROM (SELECT boss, grouping(boss) AS level FROM people GROUP BY ROLLUP (boss)) s;
CREATE VIEW v_from_nested AS SELECT max(n) AS most, sum(place) AS places
    FROM (SELECT n, row_number() OVER (ORDER BY n) AS place FROM (SELECT count(*) AS n FROM people GROUP BY boss) a) b;
CREATE VIEW v_from_common AS WITH c AS (SELECT boss, min(id) AS first FROM people GROUP BY boss)
    SELECT c.first, l.n, v.more FROM c LEFT JOIN LATERAL (SELECT count(*) AS n FROM shop.orders WHERE person = c.first) l ON true JOIN v_from_aggregate v USING (boss);
CREATE MATERIALIZED VIEW from_aggregate AS SELECT n FROM (SELECT count(*) AS n FROM people) s;
CREATE TABLE ranked (id int);
INSERT INTO ranked VALUES (1), (4);
ALTER TABLE ranked ENABLE ROW LEVEL SECURITY;
CREATE POLICY top ON ranked USING (id = (SELECT most FROM (SELECT max(id) AS most FROM people) s));
GRANT SELECT ON ranked TO staff;

-- These printed with other fields, since an earlier one was dropped
CREATE TABLE thinned (gone int, a int, b text, c int);
CREATE TYPE trio AS (gone int, a int, b text);
CREATE TABLE boxed (s thinned, t trio);
CREATE FUNCTION one_thinned() RETURNS thinned LANGUAGE sql STABLE AS 'SELECT * FROM faulty.thinned';
CREATE VIEW v_fields AS SELECT (s).a, (s).c, (t).b, (one_thinned()).b AS called, ('(0,2,two)'::trio).b AS constant FROM boxed;
CREATE VIEW v_fields_nested AS SELECT (q.s).b FROM (SELECT s FROM boxed WHERE (t).a = 5) q ORDER BY (q.s).c;
CREATE POLICY field ON boxed USING ((s).c = 3);
CREATE FUNCTION boxed_c() RETURNS int RETURN (SELECT (s).c FROM boxed);
INSERT INTO thinned VALUES (0, 1, 'b', 3);
INSERT INTO boxed SELECT thinned, (4, 5, 'six')::trio FROM thinned;
ALTER TABLE thinned DROP gone;
ALTER TYPE trio DROP ATTRIBUTE gone;

-- This printed without the names of its columns
CREATE VIEW v_named_rows (n, word) AS VALUES (1, 'one'), (2.5, NULL);

-- These could not be restored
CREATE VIEW v_variadic AS SELECT longest(name, 'xy') AS spread, longest(VARIADIC tags) AS passed FROM people;
CREATE VIEW v_constructed AS SELECT span(0, id) AS s, moods('sad', state, '[]') AS m FROM people;
CREATE VIEW v_whole AS SELECT s AS whole, (s).a FROM steady s;
CREATE DOMAIN digit AS int CHECK (VALUE < 10);
CREATE TABLE digits (ds digit[]);
INSERT INTO digits VALUES ('{1,2}');
CREATE FUNCTION reshelve(r int, s text) RETURNS text BEGIN ATOMIC
    INSERT INTO shelves VALUES (r, s) ON CONFLICT (room, shelf) DO UPDATE SET shelf = excluded.shelf || '+' RETURNING shelf;
END;
CREATE TABLE days (d date);
CREATE VIEW v_odd_field AS SELECT extract('x y); --' FROM d) AS e FROM days;

-- Bodies whose table, column or function has another name by now. Another table has taken one of the old names.
CREATE TABLE rates (rate int);
CREATE TABLE fees (fee int);
CREATE TABLE tolls (toll int);
INSERT INTO rates VALUES (5);
INSERT INTO fees VALUES (6);
INSERT INTO tolls VALUES (7);
CREATE FUNCTION base() RETURNS int RETURN 8;
CREATE FUNCTION rate() RETURNS int RETURN (SELECT rate FROM rates);
CREATE FUNCTION fee() RETURNS int BEGIN ATOMIC SELECT fee FROM fees; END;
CREATE FUNCTION toll() RETURNS int RETURN (SELECT toll FROM tolls);
CREATE FUNCTION on_base() RETURNS int RETURN base() + 1;
ALTER TABLE rates RENAME TO old_rates;
CREATE TABLE rates AS SELECT 99 AS rate;
ALTER TABLE fees RENAME TO old_fees;
ALTER TABLE tolls RENAME toll TO charge;
ALTER FUNCTION base RENAME TO old_base;

-- Bodies whose tables have gained a column
CREATE TABLE source (n int);
CREATE TABLE sink (n int);
INSERT INTO source VALUES (1);
CREATE FUNCTION copy_rows() RETURNS void BEGIN ATOMIC INSERT INTO sink SELECT * FROM source; END;
CREATE FUNCTION source_doc() RETURNS jsonb RETURN (SELECT to_jsonb(source) FROM source);
ALTER TABLE source ADD later int DEFAULT 2;

-- Whole rows. `grown` gets one more column after half of these definitions are made.
CREATE TABLE grown (id int, a text, CONSTRAINT clean_before CHECK (is_clean(grown)));
CREATE INDEX grown_before ON grown (id) WHERE is_clean(grown);
CREATE TRIGGER changed_before AFTER UPDATE ON grown FOR EACH ROW WHEN (OLD.* IS DISTINCT FROM NEW.*) EXECUTE FUNCTION note();
CREATE POLICY before ON grown TO ann USING (grown::text NOT LIKE '%secret%');
CREATE FUNCTION all_grown() RETURNS SETOF grown LANGUAGE sql STABLE AS 'SELECT * FROM faulty.grown';
CREATE VIEW v_grown_columns AS SELECT * FROM grown;
CREATE VIEW v_grown_before AS SELECT g AS whole, to_jsonb(g) AS doc, ROW(g.*)::text AS spelled, (g).a FROM grown g;
CREATE VIEW v_grown_outer AS SELECT to_jsonb(g) AS doc FROM (VALUES (1), (9)) q (id) LEFT JOIN grown g USING (id);
CREATE VIEW v_grown_called AS SELECT * FROM all_grown();
CREATE VIEW v_inner AS SELECT a FROM grown;
CREATE VIEW v_outer AS SELECT to_jsonb(v_inner) AS doc FROM v_inner;
CREATE TABLE grown_keys (id int);
CREATE UNIQUE INDEX grown_keys_before ON grown_keys ((grown_keys.*));
CREATE TABLE grown_parts (id int, a text) PARTITION BY LIST (id);
CREATE TABLE grown_part PARTITION OF grown_parts DEFAULT;
ALTER TABLE grown_part ADD CHECK (is_clean(grown_part));
CREATE VIEW v_grown_parts AS SELECT to_jsonb(p) AS doc FROM grown_parts p;
INSERT INTO grown VALUES (1, 'x'), (2, 'secret');
INSERT INTO grown_keys VALUES (1);
INSERT INTO grown_parts VALUES (1, 'x');
CREATE MATERIALIZED VIEW grown_docs AS SELECT jsonb_agg(g.* ORDER BY id) AS docs FROM grown g;
ALTER TABLE grown ADD b text;
ALTER TABLE grown_keys ADD b text;
ALTER TABLE grown_parts ADD b text DEFAULT 'late';
CREATE OR REPLACE VIEW v_inner AS SELECT a, b FROM grown;
ALTER TABLE grown ADD CONSTRAINT short_after CHECK (length(grown::text) < 30);
CREATE INDEX grown_after ON grown (is_clean(grown));
CREATE TRIGGER changed_after AFTER UPDATE ON grown FOR EACH ROW WHEN (OLD IS DISTINCT FROM NEW) EXECUTE FUNCTION note();
CREATE POLICY after ON grown TO bob USING (grown::text NOT LIKE '%secret%');
CREATE VIEW v_grown_after AS SELECT g AS whole, to_jsonb(g) AS doc FROM grown g;
INSERT INTO grown VALUES (3, 'y', 'secret');
INSERT INTO grown_keys VALUES (2, 'x');
ALTER TABLE grown ENABLE ROW LEVEL SECURITY;
GRANT SELECT ON grown TO staff;
-- Release 1 put both rows into this partial index
CREATE TABLE spotted (id int);
CREATE INDEX spotted_clean ON spotted (id) WHERE is_clean(spotted);
ALTER TABLE spotted ADD b text;
INSERT INTO spotted VALUES (1, 'good'), (2, 'bad');

-- Calls that leave out an argument whose default has changed since
CREATE FUNCTION scaled(n int, factor int DEFAULT 2) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT n * factor';
CREATE VIEW v_defaulted AS SELECT scaled(1) AS left_out, scaled(1, 2) AS given, scaled(n => 1) AS named;
CREATE TABLE defaulted (n int DEFAULT scaled(5) CHECK (scaled(n) < 100));
CREATE FUNCTION scaled_ten() RETURNS int RETURN scaled(10);
CREATE OR REPLACE FUNCTION scaled(n int, factor int DEFAULT 3) RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT n * factor';
RESET search_path;
