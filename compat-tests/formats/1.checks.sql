-- One statement a line. Each has to end on the samples of 1.objects.sql as it does on PostgreSQL.
-- Values and indexes
INSERT INTO kinds (id) VALUES (3) RETURNING *
SET enable_seqscan = off
SELECT id FROM kinds WHERE (bo, i2, i8, f4, f8, nu, nan, te, vc, ch) = (true, -32768, 9223372036854775807, 1.5, '-Infinity', -12345678901234567890.5, 'NaN', E'é\t''', 'abc', 'ab')
SELECT id FROM kinds WHERE jb = '{"a": [1.5, null, true, "é"], "b": {}}' AND ar = '[0:1][1:2]={{1,2},{3,NULL}}' AND ms = '{sad,so-so}' AND mo = 'so-so'
SELECT id FROM people WHERE lower(name) = 'bob'
SELECT id FROM people WHERE lower(name) = 'bob' AND state <> 'sad'
SELECT id FROM people WHERE profile ->> 'plan' = 'free' AND add(id) = 3
SELECT id FROM people WHERE tags @> '{red}'
SELECT id FROM people WHERE profile @> '{"plan": "free"}' AND boss IS NOT NULL
SELECT id FROM people WHERE name = 'cy'
SELECT id FROM people WHERE born < '2000-01-01'
SELECT id FROM people WHERE email = 'ann@EXAMPLE.org'
SELECT id FROM shop.orders WHERE during && '[2,3)' AND amount > 0
SELECT at FROM events WHERE upper(kind) = 'TAP'
RESET enable_seqscan
-- Types
SELECT enum_range(NULL::mood), 'so-so'::mood < 'fine', '[1,2)'::span @> 1.5::float8, '[sad,fine)'::moods @> 'so-so'::mood
SELECT 0::positive
SELECT NULL::modest
SELECT 1000::modest
SELECT 1.005::modest, 'AB'::code
SELECT 'ab'::code
SELECT 'ZZ'::code
SELECT '{1}'::pair
SELECT '(,,,)'::housed
-- Routines
SELECT add(1), twice(), twice(2), name_of(1), order_count(), longest('a', 'bcd'), greet(), greet(times => 5)
SELECT total(n), told(n), gathered(n) FROM generate_series(1, 4) n
SELECT name FROM underlings(1)
SELECT * FROM shelve(2, 'low')
SELECT * FROM shelve(2, 'low')
CALL fill(4)
CALL idle()
-- Constraints and sequences
INSERT INTO people (id, name) VALUES (1, 'dee')
INSERT INTO people (id, name) VALUES (100, NULL)
INSERT INTO people (id, name) VALUES (100, 'ANN')
INSERT INTO people (id, name, state) VALUES (100, 'ANN', 'sad') RETURNING *
INSERT INTO people (id, name, email) VALUES (101, 'dee', 'BOB@example.org')
INSERT INTO people (id, name, born) VALUES (101, 'dee', '1800-01-01')
INSERT INTO people (id, name, state) VALUES (101, 'dee', 'it''s great')
INSERT INTO people (id, name, boss) VALUES (101, 'dee', 99)
INSERT INTO people (id, name) VALUES (101, 'Cy') ON CONFLICT (lower(name)) WHERE state <> 'sad' DO UPDATE SET born = NULL RETURNING id
SELECT nextval('people_id_seq') > 4, nextval('unused'), nextval('ticket') IN (0, 5, 10), nextval('shop.orders_id_seq') > 13
SELECT setval('people_id_seq', 200), setval('ticket', 0), setval('shop.orders_id_seq', 200), setval('shop.orders_line_seq', 200)
INSERT INTO shop.orders (person, amount) VALUES (3, 2) RETURNING *
INSERT INTO shop.orders (id, person) VALUES (1, 3)
INSERT INTO shop.orders (person) VALUES (3)
INSERT INTO shop.orders (person, code, amount) VALUES (3, 'EF', 1000)
INSERT INTO shop.orders (person, code, during) VALUES (3, 'EF', '[4,6)')
BEGIN; INSERT INTO shop.orders (person) VALUES (99)
COMMIT
ALTER TABLE shop.orders VALIDATE CONSTRAINT few
UPDATE people SET id = 44 WHERE id = 4
INSERT INTO jars VALUES (1, NULL)
UPDATE shelves SET shelf = 'high' WHERE shelf = 'top'
TABLE jars
DELETE FROM shelves WHERE shelf = 'high'
INSERT INTO retyped VALUES (1, 'a')
INSERT INTO retyped VALUES (2, '')
-- Inheritance and partitions
INSERT INTO things VALUES (3, 20)
INSERT INTO boxes (id, weight) VALUES (3, -1)
ALTER TABLE boxes DROP weight
INSERT INTO events VALUES ('1999-01-01', 'a', 1), ('2024-05-05', 'click', 1), ('2024-05-05', 'quiet', 1), ('2027-01-01', 'b', 1) RETURNING tableoid::regclass
INSERT INTO events VALUES ('2025-06-01', 'gap', 1)
INSERT INTO events VALUES ('2030-01-01', 'new', 1)
INSERT INTO events VALUES ('2031-01-01', 'new', 99)
INSERT INTO remarks VALUES ('2024-03-04', 'none')
UPDATE events SET at = '2028-01-01' WHERE kind = 'old' RETURNING tableoid::regclass
DELETE FROM events WHERE kind = 'tap'
INSERT INTO spread VALUES (13, 'W13'), (14, NULL) RETURNING tableoid::regclass
SELECT tableoid::regclass FROM spread WHERE id = 5 AND lower(word) = 'w5'
-- Views and triggers
INSERT INTO v_short (name) VALUES ('zed') RETURNING *
INSERT INTO v_short (name) VALUES ('too long')
UPDATE v_short SET state = 'sad' WHERE name = 'zed'
UPDATE v_cheerful SET loud = 'X'
DELETE FROM v_short WHERE name = 'zed' RETURNING loud
INSERT INTO v_setops VALUES (7, 'seven')
UPDATE things SET weight = weight + 1
TRUNCATE emptied
REFRESH MATERIALIZED VIEW CONCURRENTLY shop.totals
REFRESH MATERIALIZED VIEW unfilled
-- Whole rows
INSERT INTO steady VALUES (3, 'bad')
INSERT INTO steady VALUES (1, 'x')
UPDATE steady SET a = a
UPDATE steady SET a = 'y' WHERE id = 1
INSERT INTO shrunk VALUES (2, 'bad', 4)
-- Fields
INSERT INTO holder (s) VALUES ((2, 'x', 0))
INSERT INTO holder (s) VALUES ((1, 'x', 5))
INSERT INTO holder (s) VALUES ((2, 'x', 7)) RETURNING *
-- Privileges and policies
SET ROLE ann
SELECT id, name FROM people
SELECT email FROM people
TABLE v_invoker
TABLE v_cheerful
SELECT name_of(2)
SELECT shelve(1, 'x')
SELECT id FROM shop.orders
INSERT INTO shop.orders (person, code) VALUES (2, 'GH')
INSERT INTO shop.orders (person, code, amount) VALUES (1, 'GH', 50)
UPDATE shop.orders SET price = 7
UPDATE shop.orders SET price = 3 RETURNING id, total
DELETE FROM shop.orders RETURNING id
TABLE steady
TABLE holder
SET ROLE bob
SELECT id FROM shop.orders
SET ROLE auditor
SELECT id FROM shop.orders
SET ROLE keeper
SELECT id FROM shop.orders
CREATE FUNCTION shop.private() RETURNS int RETURN 1
RESET ROLE
CREATE TABLE shop.fresh (id serial)
SELECT relname, relacl FROM pg_class WHERE relname IN ('fresh', 'fresh_id_seq', 'orders')
SELECT proacl FROM pg_proc WHERE proname IN ('private', 'shelve')
SELECT rolname, rolinherit, rolcreatedb, rolcreaterole, rolcanlogin, rolreplication, rolbypassrls, rolconnlimit, rolvaliduntil, rolconfig FROM pg_roles WHERE oid >= 16384
SELECT roleid::regrole, member::regrole, admin_option FROM pg_auth_members WHERE roleid >= 16384
-- Dependencies
DROP TABLE shop.after_rename
ALTER TABLE shop.after_rename DROP kept
ALTER TABLE people DROP CONSTRAINT people_pkey
DROP FUNCTION add
DROP FUNCTION twice
DROP FUNCTION is_clean
DROP AGGREGATE told(int)
DROP TYPE span
DROP VIEW v_counting
DROP TABLE emptied
DROP EXTENSION hstore
DROP ROLE bob
ALTER TABLE people RENAME born TO birthday
ALTER TABLE things RENAME TO goods
DROP VIEW v_windows CASCADE
