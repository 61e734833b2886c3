-- Every kind of object and stored expression of format 1. PostgreSQL takes this script too, and so gives the answers.
CREATE ROLE keeper CREATEDB CREATEROLE NOINHERIT CONNECTION LIMIT 7;
CREATE ROLE ann LOGIN PASSWORD 'ann''s secret' VALID UNTIL '2999-01-01 00:00Z';
CREATE ROLE bob LOGIN PASSWORD 'bob''s secret' VALID UNTIL '2001-01-01 00:00Z';
CREATE ROLE auditor BYPASSRLS REPLICATION;
CREATE ROLE staff;
GRANT staff TO ann WITH ADMIN OPTION;
GRANT staff TO bob, auditor;
ALTER ROLE ann SET work_mem = '7MB';
COMMENT ON ROLE keeper IS 'Owns the shop';
CREATE EXTENSION citext;
CREATE EXTENSION hstore;
CREATE EXTENSION "uuid-ossp";
CREATE SCHEMA shop AUTHORIZATION keeper;
CREATE EXTENSION pgcrypto SCHEMA shop;
COMMENT ON SCHEMA shop IS 'What is sold';
GRANT USAGE ON SCHEMA shop TO staff;
ALTER DEFAULT PRIVILEGES IN SCHEMA shop GRANT SELECT ON TABLES TO staff;
ALTER DEFAULT PRIVILEGES IN SCHEMA shop GRANT USAGE ON SEQUENCES TO staff WITH GRANT OPTION;
ALTER DEFAULT PRIVILEGES FOR ROLE keeper REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
ALTER DEFAULT PRIVILEGES FOR ROLE keeper REVOKE USAGE ON TYPES FROM PUBLIC;
ALTER DEFAULT PRIVILEGES FOR ROLE keeper GRANT USAGE ON SCHEMAS TO staff;

-- Types
CREATE TYPE mood AS ENUM ('sad', 'fine', 'great');
ALTER TYPE mood ADD VALUE 'so-so' BEFORE 'fine';
ALTER TYPE mood RENAME VALUE 'great' TO 'it''s great';
CREATE TYPE address AS (street text, gone int, zip varchar(10), floors int[], m mood);
ALTER TYPE address DROP ATTRIBUTE gone;
CREATE TYPE span AS RANGE (SUBTYPE = float8);
CREATE TYPE moods AS RANGE (SUBTYPE = mood);
CREATE DOMAIN positive AS numeric(12, 2) NOT NULL DEFAULT 1 CONSTRAINT above_zero CHECK (VALUE > 0);
CREATE DOMAIN modest AS positive CHECK (VALUE < 1000);
CREATE DOMAIN code AS varchar(8) CHECK (VALUE ~ '^[A-Z]+$' AND length(VALUE) BETWEEN 2 AND 8);
ALTER DOMAIN code ADD CONSTRAINT not_zz CHECK (VALUE <> 'ZZ') NOT VALID;
CREATE DOMAIN pair AS int[] CHECK (cardinality(VALUE) = 2);
CREATE DOMAIN housed AS address CHECK ((VALUE).street IS NOT NULL);
COMMENT ON TYPE mood IS 'How one feels';
COMMENT ON DOMAIN code IS 'Capitals';
REVOKE USAGE ON TYPE span FROM PUBLIC;

-- Values: in rows, in defaults, and as the value of rows that are older than their column
CREATE TABLE kinds (id int PRIMARY KEY);
INSERT INTO kinds VALUES (1);
ALTER TABLE kinds
    ADD bo bool DEFAULT true, ADD i2 int2 DEFAULT -32768, ADD i8 int8 DEFAULT 9223372036854775807, ADD f4 real DEFAULT 1.5,
    ADD f8 float8 DEFAULT '-Infinity', ADD nu numeric(30, 4) DEFAULT -12345678901234567890.5, ADD nan numeric DEFAULT 'NaN',
    ADD te text COLLATE "C" DEFAULT E'é\t''', ADD vc varchar(5) DEFAULT 'abc', ADD ch char(4) DEFAULT 'ab', ADD one "char" DEFAULT 'x',
    ADD na name DEFAULT 'a name', ADD by bytea DEFAULT '\x00ff', ADD uu uuid DEFAULT 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
    ADD da date DEFAULT '0044-03-15 BC', ADD ti time(2) DEFAULT '01:02:03.456', ADD tz timetz DEFAULT '01:02+05:30',
    ADD ts timestamp DEFAULT 'infinity', ADD tstz timestamptz(3) DEFAULT '2020-02-29 12:00Z',
    ADD iv interval day to second(2) DEFAULT '1 day 2.555 seconds', ADD js json DEFAULT '{"b": 1,  "a": 2}',
    ADD jb jsonb DEFAULT '{"a": [1.50, null, true, "é"], "b": {}}', ADD jp jsonpath DEFAULT '$.a[*] ? (@ > 1)',
    ADD ar int[] DEFAULT '[0:1][1:2]={{1,2},{3,NULL}}', ADD ms mood[] DEFAULT '{sad,so-so}', ADD mo mood DEFAULT 'so-so',
    ADD ad address DEFAULT '(Main,123,"{1,2}",fine)', ADD ads address[] DEFAULT '{"(a,,,)"}', ADD r4 int4range DEFAULT '[1,5]',
    ADD rt tstzrange DEFAULT '[2020-01-01 00:00Z,)', ADD em numrange DEFAULT 'empty', ADD sp span DEFAULT '(0.5,1.5]',
    ADD mr moods DEFAULT '[sad,fine)', ADD ip inet DEFAULT '10.0.0.1/8', ADD net cidr DEFAULT '2001:db8::/32',
    ADD bi bit(3) DEFAULT B'101', ADD vb varbit DEFAULT B'1', ADD oi oid DEFAULT 4000000000, ADD lsn pg_lsn DEFAULT '1/A',
    ADD ci citext DEFAULT 'MiXed', ADD hs hstore DEFAULT 'k=>v, n=>NULL', ADD rt2 regtype DEFAULT 'int4';
ALTER TABLE kinds ADD po modest, ADD co code DEFAULT 'AB', ADD pa pair DEFAULT '{1,2}', ADD ho housed DEFAULT '(High,,,)';
INSERT INTO kinds (id) VALUES (2);
CREATE INDEX kinds_keys ON kinds (bo, i2, i8, f4, f8, nu, nan, te, vc, ch, one, na, by, uu, da, ti, tz, ts, tstz, iv);
CREATE INDEX kinds_more_keys ON kinds (jb, ar, ms, mo, ad, r4, rt, em, sp, ip, net, bi, vb, oi, lsn, ci, po, co);

-- Routines
CREATE FUNCTION add(a int, b int DEFAULT 1) RETURNS int LANGUAGE sql IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE COST 5 AS 'SELECT a + b';
CREATE FUNCTION greet(who text DEFAULT upper('you') || '!', m mood DEFAULT 'fine', n int[] DEFAULT ARRAY[1, add(1)], OUT said text, INOUT times int DEFAULT 2)
    LANGUAGE plpgsql STABLE PARALLEL RESTRICTED AS $$ BEGIN said := concat_ws(' ', who, m, n); END $$;
CREATE FUNCTION longest(VARIADIC words text[]) RETURNS text LANGUAGE sql IMMUTABLE AS 'SELECT w FROM unnest(words) w ORDER BY length(w) DESC LIMIT 1';
CREATE FUNCTION upto(n int) RETURNS TABLE (i int, square int) LANGUAGE sql ROWS 10 AS 'SELECT g, g * g FROM generate_series(1, n) g';
CREATE FUNCTION evens(n int) RETURNS SETOF int LANGUAGE plpgsql AS 'BEGIN FOR i IN 1..n LOOP RETURN NEXT 2 * i; END LOOP; END';
CREATE FUNCTION anonymous() RETURNS record LANGUAGE sql AS $$ SELECT 1, 'a'::text $$;
CREATE FUNCTION first_of(anyarray) RETURNS anyelement LANGUAGE sql IMMUTABLE AS 'SELECT $1[1]';
CREATE FUNCTION describe(total int, extra int) RETURNS text LANGUAGE sql AS $$ SELECT 'sum ' || total $$;
CREATE AGGREGATE total(int) (SFUNC = add, STYPE = int, INITCOND = '0');
CREATE AGGREGATE told(int) (SFUNC = int4pl, STYPE = int, FINALFUNC = describe, FINALFUNC_EXTRA);
CREATE AGGREGATE gathered(anycompatible) (SFUNC = array_append, STYPE = anycompatiblearray, INITCOND = '{}');
COMMENT ON FUNCTION add IS 'The sum';

-- Tables, constraints and indexes
CREATE SEQUENCE ticket AS smallint START 10 INCREMENT -5 MINVALUE 0 MAXVALUE 10 CYCLE;
CREATE SEQUENCE unused START 42;
CREATE TABLE people (
    id serial PRIMARY KEY,
    gone int,
    name text NOT NULL,
    email citext UNIQUE,
    state mood DEFAULT 'fine',
    home address,
    tags text[] DEFAULT '{}',
    profile jsonb DEFAULT jsonb_build_object('plan', 'free'),
    born date CHECK (born > '1900-01-01' AND born <= CURRENT_DATE),
    boss int REFERENCES people ON DELETE SET NULL,
    token uuid DEFAULT uuid_generate_v5(uuid_ns_url(), 'a'),
    CONSTRAINT known_state CHECK (state IN ('sad', 'fine', 'so-so') OR profile ? 'why')
) WITH (fillfactor = 90);
ALTER TABLE people DROP gone;
CREATE UNIQUE INDEX people_name ON people (lower(name)) WHERE state <> 'sad';
CREATE INDEX people_sorted ON people (name text_pattern_ops DESC NULLS LAST, born NULLS FIRST) INCLUDE (boss);
CREATE INDEX people_plan ON people ((profile ->> 'plan'), add(id), ((home).zip));
CREATE INDEX people_tags ON people USING gin (tags);
CREATE INDEX people_profile ON people USING gin (profile jsonb_path_ops) WHERE boss IS NOT NULL;
CREATE INDEX people_hash ON people USING hash (name);
CREATE INDEX people_born ON people USING brin (born);
CREATE INDEX people_prefix ON people USING spgist (name);
ALTER TABLE people CLUSTER ON people_pkey, REPLICA IDENTITY USING INDEX people_pkey;
COMMENT ON TABLE people IS 'Who buys';
COMMENT ON COLUMN people.email IS 'Case does not count';
COMMENT ON INDEX people_name IS 'The sad may share a name';
INSERT INTO people (name, email, state, home, tags, profile, born, boss) VALUES
    ('ann', 'Ann@example.org', 'fine', ('1 "Main" St', '123', '{1,2}', 'sad'), '{red,"light blue"}', '{"plan": "paid", "n": [1, 2]}', '1990-01-02', NULL),
    ('bob', 'bob@example.org', 'sad', NULL, '{red}', DEFAULT, '1985-06-07', 1),
    ('Bob', NULL, 'so-so', ROW(NULL, NULL, NULL, NULL), '{}', DEFAULT, NULL, 1),
    ('cy', NULL, 'it''s great', NULL, NULL, '{"why": "sun"}', '2001-12-31', 2);

CREATE TABLE shop.orders (
    id bigint GENERATED ALWAYS AS IDENTITY (START WITH 10) PRIMARY KEY,
    line int GENERATED BY DEFAULT AS IDENTITY,
    person int8 NOT NULL REFERENCES people ON DELETE CASCADE ON UPDATE RESTRICT DEFERRABLE INITIALLY DEFERRED,
    number int DEFAULT nextval('ticket'),
    code code,
    price positive,
    amount smallint DEFAULT 1,
    total numeric GENERATED ALWAYS AS (price * amount) STORED,
    during int4range,
    CONSTRAINT once UNIQUE NULLS NOT DISTINCT (person, code) DEFERRABLE,
    CONSTRAINT apart EXCLUDE USING gist (during WITH &&) WHERE (amount > 0)
);
INSERT INTO shop.orders (person, code, price, amount, during) VALUES
    (1, 'AB', 2.5, 3, '[1,5)'), (1, NULL, 10, 2000, '[5,9)'), (2, 'AB', 4, 0, '[2,3)'), (4, 'CD', 4, 1, NULL);
ALTER TABLE shop.orders ADD CONSTRAINT few CHECK (amount < 1000) NOT VALID;
COMMENT ON CONSTRAINT few ON shop.orders IS 'One lorry';
ALTER TABLE shop.orders OWNER TO keeper, REPLICA IDENTITY FULL;

CREATE TABLE shelves (room int, shelf text, PRIMARY KEY (room, shelf));
CREATE TABLE jars (room int, shelf varchar(9) DEFAULT 'floor', FOREIGN KEY (room, shelf) REFERENCES shelves MATCH FULL ON UPDATE CASCADE ON DELETE SET DEFAULT (shelf));
CREATE TABLE loose (person int REFERENCES people);
ALTER TABLE loose DISABLE TRIGGER ALL, REPLICA IDENTITY NOTHING;
CREATE UNLOGGED TABLE emptied (n int PRIMARY KEY);
INSERT INTO shelves VALUES (1, 'floor'), (1, 'top');
INSERT INTO jars VALUES (1, 'top');
INSERT INTO emptied VALUES (1);
TRUNCATE emptied;
INSERT INTO emptied VALUES (2);
CREATE TABLE retyped (n int PRIMARY KEY, t text CHECK (t <> ''));
INSERT INTO retyped VALUES (1, '5');
ALTER TABLE retyped ALTER n TYPE numeric(5, 1), ALTER t TYPE varchar(3);

-- Inheritance and partitions
CREATE TABLE things (id int NOT NULL, weight real DEFAULT 1.5 CHECK (weight >= 0), CONSTRAINT light CHECK (weight < 10) NO INHERIT);
CREATE TABLE painted (colour text);
CREATE TABLE boxes (sides int2[]) INHERITS (things, painted);
INSERT INTO things VALUES (1, 2);
INSERT INTO boxes VALUES (2, 20, 'red', '{3,4}');
CREATE TABLE events (at date NOT NULL, kind text, person int REFERENCES people, PRIMARY KEY (at, kind)) PARTITION BY RANGE (at);
CREATE TABLE events_old PARTITION OF events FOR VALUES FROM (MINVALUE) TO ('2024-01-01');
CREATE TABLE events_2024 PARTITION OF events FOR VALUES FROM ('2024-01-01') TO ('2025-01-01') PARTITION BY LIST (kind);
CREATE TABLE events_clicks PARTITION OF events_2024 FOR VALUES IN ('click', 'tap', NULL);
CREATE TABLE events_rest PARTITION OF events_2024 DEFAULT;
CREATE TABLE events_new (person int, kind text NOT NULL, at date NOT NULL);
ALTER TABLE events ATTACH PARTITION events_new FOR VALUES FROM ('2026-01-01') TO (MAXVALUE);
CREATE INDEX events_kind ON events (upper(kind));
CREATE TABLE remarks (at date, kind text, FOREIGN KEY (at, kind) REFERENCES events ON DELETE CASCADE);
CREATE TABLE spread (id int, word text) PARTITION BY HASH (id, lower(word));
CREATE TABLE spread_0 PARTITION OF spread FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE spread_1 PARTITION OF spread FOR VALUES WITH (MODULUS 4, REMAINDER 1);
CREATE TABLE spread_3 PARTITION OF spread FOR VALUES WITH (MODULUS 4, REMAINDER 3);
INSERT INTO events VALUES ('2020-01-01', 'old', 1), ('2024-03-04', 'tap', 1), ('2024-03-04', 'swipe', 2), ('2030-01-01', 'new', NULL);
INSERT INTO remarks VALUES ('2024-03-04', 'tap');
INSERT INTO spread SELECT n, 'W' || n FROM generate_series(1, 12) n;

-- Views of every form of query
CREATE VIEW v_logic AS SELECT id, born IS NULL AS a, born IS NOT NULL AS b, home IS NULL AS c, home IS NOT NULL AS d,
    (id > 1 AND boss = 1 OR NOT id = 4) AS e, (boss = 1) IS TRUE AS f, (boss = 1) IS NOT FALSE AS g, (boss = 1) IS UNKNOWN AS h,
    boss IS DISTINCT FROM 1 AS i, boss IS NOT DISTINCT FROM 2 AS j, nullif(boss, 1) AS k, id IN (1, 3) AS l, id <> ALL (ARRAY[1, 2]) AS m,
    'red' = ANY (tags) AS n, CASE WHEN id = 1 THEN 'one' WHEN id = 2 THEN 'two' END AS o, CASE state WHEN 'sad' THEN 0 ELSE id END AS p,
    coalesce(boss, id, 0) AS q, greatest(id, boss, 2) AS r, least(id, boss) AS s, id BETWEEN SYMMETRIC 3 AND 2 AS t,
    (id, name) < (2, 'c') AS u, (id, boss) = (2, 1) AS v, name LIKE 'b%' AS w, name ILIKE 'b_b' ESCAPE '!' AS x, name SIMILAR TO '(a|c)%' AS y FROM people;
CREATE VIEW v_values AS SELECT id, ARRAY[id, boss] AS a, ARRAY[[id, 1], [2, 3]] AS b, ARRAY[]::text[] AS c, tags[1] AS d, tags[1:2] AS e, tags[:1] AS f,
    (ARRAY[[id, 1], [2, 3]])[2:][1:1] AS g, (home).zip AS h, (home).floors[2] AS i, ROW(name, id, NULL, state)::address AS j, (ROW(id, name)).f2 AS k,
    ROW(id, name)::text AS l, profile['n'][0] AS m, profile #>> '{n,1}' AS n, profile @? '$.why' AS o, -id AS p, 1.50 AS q, NULL::int AS r FROM people;
CREATE VIEW v_casts AS SELECT id, id::text AS a, id::text::int8 AS b, name::varchar(2) AS c, name::char(5) AS d, name::varchar AS e, id::modest AS f,
    ARRAY[id]::numeric(4, 1)[] AS g, tags::varchar(3)[] AS h, id + 0.5 AS i, born + interval '1 day' AS j, state::text AS k, email = 'ANN@example.org' AS l,
    'people'::regclass AS m, 'add(int, int)'::regprocedure AS n, 'mood'::regtype AS o, id::bit(4) AS p FROM people;
CREATE VIEW v_calls AS SELECT id, add(id) AS a, add(b => 5, a => id) AS b, concat(VARIADIC tags) AS e,
    first_of(tags) AS f, (greet(name)).said AS g, extract(year FROM born) AS h, substring(name FROM 2 FOR 1) AS i, trim(BOTH 'b' FROM name) AS j,
    position('n' IN name) AS k, overlay(name PLACING 'x' FROM 1) AS l, born::timestamp AT TIME ZONE 'Asia/Tokyo' AS m, format('%s-%L', id, name) AS n,
    (born, born + 1) OVERLAPS (date '1990-01-01', date '1991-01-01') AS o, make_interval(days => id) AS p, shop.digest(name, 'md5') AS q,
    hstore('k', name) -> 'k' AS r, normalize(name, NFC) AS s, name IS NFC NORMALIZED AS t, enum_first(state) AS v FROM people;
CREATE VIEW v_keywords AS SELECT CURRENT_DATE > '2020-01-01' AS a, CURRENT_TIME(1) IS NULL AS b, CURRENT_TIMESTAMP = now() AS c, LOCALTIME IS NULL AS d,
    LOCALTIMESTAMP(2) IS NULL AS e, CURRENT_ROLE AS f, CURRENT_USER AS g, SESSION_USER AS h, USER AS i, CURRENT_CATALOG IS NULL AS j, CURRENT_SCHEMA AS k;
CREATE VIEW v_subqueries AS SELECT id, (SELECT max(total) FROM shop.orders o WHERE o.person = p.id) AS a, EXISTS (SELECT FROM people q WHERE q.boss = p.id) AS b,
    ARRAY(SELECT q.id FROM people q WHERE q.boss = p.id ORDER BY 1) AS c, ARRAY(SELECT ARRAY[g, p.id] FROM generate_series(1, 2) g) AS d,
    id IN (SELECT person FROM shop.orders) AS e, id >= ALL (SELECT boss FROM people WHERE boss IS NOT NULL) AS f,
    (id, 'AB') NOT IN (SELECT person, code FROM shop.orders) AS g, (id, name) = (SELECT 1, 'ann'::text) AS h
    FROM people p WHERE EXISTS (SELECT FROM things) AND NOT EXISTS (SELECT FROM things t WHERE t.id = p.id + 100);
CREATE VIEW v_joins AS SELECT p.name, o.code, t.weight, s.shelf, e.kind FROM people p LEFT JOIN shop.orders o ON o.person = p.id AND o.amount > 0
    RIGHT JOIN things t ON t.id = p.id CROSS JOIN shelves s FULL JOIN events e ON e.person = p.id;
CREATE VIEW v_using AS SELECT * FROM (shelves NATURAL JOIN jars) AS j (r, s), things FULL JOIN (SELECT id::int8, name FROM people) p USING (id);
CREATE VIEW v_lateral AS SELECT p.id, l.twice, u.tag, u.n FROM people p, LATERAL (SELECT p.id * 2 AS twice) l
    LEFT JOIN LATERAL unnest(p.tags) WITH ORDINALITY AS u (tag, n) ON true;
CREATE VIEW v_functions AS SELECT * FROM upto(2), evens(1) e, anonymous() AS a (x int, y text),
    ROWS FROM (generate_series(1, 2), jsonb_to_record('{"k": 3}') AS (k int)) WITH ORDINALITY AS r, unnest('{1}'::int[], '{a,b}'::text[]) AS z (z1, z2);
CREATE VIEW v_sets AS SELECT id, unnest(tags) AS tag, evens(generate_series(1, 2)) + 1 AS odd FROM people;
CREATE VIEW v_rows AS VALUES (1, 'one'), (2.5, NULL);
CREATE VIEW v_setops AS (SELECT id, 'thing' AS kind FROM ONLY things UNION ALL SELECT id, 'any' FROM things UNION SELECT 2.5, 'half')
    EXCEPT ALL (SELECT 1, 'any' INTERSECT SELECT id, 'any' FROM people) EXCEPT SELECT 9, 'none' ORDER BY 1 DESC, 2 LIMIT 5;
CREATE VIEW v_groups AS SELECT p.id, p.name, count(*) AS a, count(DISTINCT o.code) AS b, sum(o.total) FILTER (WHERE o.amount > 1) AS c,
    string_agg(o.code, ',' ORDER BY o.id DESC) AS d, total(o.amount) AS e, told(o.amount) AS f, gathered(o.price::int ORDER BY o.id) AS g,
    percentile_cont(0.5) WITHIN GROUP (ORDER BY o.amount) AS h, rank(3) WITHIN GROUP (ORDER BY o.amount DESC) AS i, mode() WITHIN GROUP (ORDER BY o.price) AS j
    FROM people p JOIN shop.orders o ON o.person = p.id GROUP BY p.id HAVING count(*) > 0;
CREATE VIEW v_grouping_sets AS SELECT state, boss, id % 2 AS odd, grouping(state, boss) AS level, count(*) FROM people
    GROUP BY DISTINCT ROLLUP (state, boss), GROUPING SETS ((), CUBE ((id % 2)), (state, boss));
CREATE VIEW v_windows AS SELECT id, row_number() OVER w AS a, lag(name, 1, '-') OVER w AS b, sum(id) OVER (w ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING EXCLUDE CURRENT ROW) AS c,
    count(*) OVER (ORDER BY born RANGE BETWEEN interval '5 years' PRECEDING AND CURRENT ROW) AS d,
    sum(id) OVER (ORDER BY boss GROUPS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING EXCLUDE TIES) AS e,
    total(id) FILTER (WHERE id > 1) OVER (PARTITION BY boss ORDER BY id DESC NULLS LAST ROWS UNBOUNDED PRECEDING EXCLUDE GROUP) AS f, max(id) OVER () AS g
    FROM people WINDOW w AS (ORDER BY id);
CREATE VIEW v_distinct AS SELECT DISTINCT ON (boss) boss, name FROM people ORDER BY boss NULLS FIRST, id DESC;
CREATE VIEW v_ties AS SELECT DISTINCT boss, name FROM people ORDER BY boss OFFSET 0 FETCH FIRST 1 ROW WITH TIES;
CREATE VIEW v_common AS WITH a AS MATERIALIZED (SELECT id FROM people), b (n) AS NOT MATERIALIZED (SELECT id + 1 FROM a), c AS (SELECT 1 AS one), idle AS (SELECT 2)
    SELECT * FROM a JOIN b ON n = id, c, (WITH a AS (SELECT 'inner' AS which) TABLE a) i;
CREATE RECURSIVE VIEW v_counting (n) AS VALUES (1) UNION SELECT n + 1 FROM v_counting WHERE n < 4;
CREATE VIEW v_depth AS WITH RECURSIVE t (id, boss) AS (SELECT id, boss FROM people WHERE boss IS NULL UNION ALL SELECT p.id, p.boss FROM people p, t WHERE p.boss = t.id)
    SEARCH DEPTH FIRST BY id SET place CYCLE id SET looped TO 'y' DEFAULT 'n' USING path SELECT id, place::text, looped, path::text FROM t;
CREATE VIEW v_breadth AS WITH RECURSIVE t (n) AS (SELECT 0 UNION ALL SELECT (n + 1) % 3 FROM t)
    SEARCH BREADTH FIRST BY n SET place CYCLE n SET looped USING path SELECT n, place::text, looped FROM t;
CREATE VIEW v_locking AS SELECT p.id, s.shelf FROM people p LEFT JOIN (SELECT room + 1 AS r FROM jars) j ON j.r = p.id, shelves s
    WHERE s.room = p.id FOR UPDATE OF p NOWAIT FOR KEY SHARE OF s SKIP LOCKED;
CREATE VIEW v_sharing AS SELECT t.id FROM things t, events e WHERE e.person = t.id FOR SHARE OF t FOR NO KEY UPDATE OF e;
CREATE VIEW v_system AS SELECT tableoid::regclass::text AS member, kind, ctid IS NULL AS a, xmin IS NULL AS b FROM events WHERE at >= '2024-01-01';
CREATE VIEW v_catalog AS SELECT c.relname, a.attname FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid WHERE c.relname = 'shelves' AND a.attnum > 0;
CREATE VIEW v_standard_catalog AS SELECT column_name::text FROM information_schema.columns WHERE table_name = 'jars';
CREATE VIEW v_over_views AS SELECT g.name, g.c, w.a, (SELECT count(*) FROM v_counting) AS n FROM v_groups g JOIN v_windows w USING (id) WHERE id IN (SELECT id FROM v_depth);
CREATE VIEW v_over_them AS SELECT a.name, b.n FROM v_over_views a, v_over_views b WHERE a.a = b.a;
CREATE VIEW v_replaced AS SELECT id FROM people WHERE id = 1;
CREATE VIEW v_over_replaced AS SELECT id FROM v_replaced;
CREATE OR REPLACE VIEW v_replaced AS SELECT id, name FROM people WHERE id = 2;
CREATE TABLE before_rename (gone int, old_name int, kept text);
INSERT INTO before_rename VALUES (0, 1, 'x');
CREATE VIEW v_renamed AS SELECT old_name, kept FROM before_rename;
ALTER TABLE before_rename RENAME old_name TO new_name;
ALTER TABLE before_rename DROP gone;
ALTER TABLE before_rename RENAME TO after_rename;
ALTER TABLE after_rename SET SCHEMA shop;
ALTER VIEW v_renamed RENAME kept TO held;
CREATE VIEW v_cheerful AS SELECT id, name, state, upper(name) AS loud FROM people WHERE state > 'sad' WITH LOCAL CHECK OPTION;
CREATE VIEW v_short WITH (security_barrier) AS SELECT * FROM v_cheerful WHERE length(name) < 4 WITH CASCADED CHECK OPTION;
ALTER VIEW v_short ALTER state SET DEFAULT 'so-so';
CREATE VIEW v_invoker WITH (security_invoker) AS SELECT id, email FROM people;
COMMENT ON VIEW v_cheerful IS 'Not the sad ones';
CREATE MATERIALIZED VIEW shop.totals AS SELECT person, sum(total) FROM shop.orders GROUP BY person;
CREATE UNIQUE INDEX ON shop.totals (person);
CREATE MATERIALIZED VIEW unfilled AS SELECT name, n FROM v_over_them WITH NO DATA;

-- Standard SQL bodies
CREATE FUNCTION twice(n int DEFAULT 21) RETURNS int IMMUTABLE RETURN n * 2;
CREATE FUNCTION name_of(who int) RETURNS text STABLE SECURITY DEFINER SET work_mem = '5MB' RETURN (SELECT name FROM people WHERE id = who);
CREATE FUNCTION underlings(int) RETURNS SETOF people STABLE BEGIN ATOMIC SELECT * FROM people WHERE boss = $1 ORDER BY id; END;
CREATE FUNCTION shelve(r int, s text, OUT shelves bigint, OUT label text) BEGIN ATOMIC
    INSERT INTO shelves VALUES (r, s) ON CONFLICT DO NOTHING;
    UPDATE people SET tags[1] = s, home.zip = 'moved' WHERE id = r;
    DELETE FROM emptied WHERE n = r;
    SELECT count(*), max(shelf) FROM shelves;
END;
CREATE PROCEDURE fill(n int, INOUT result int DEFAULT NULL) BEGIN ATOMIC INSERT INTO emptied VALUES (twice(n)) RETURNING emptied.n; END;
CREATE PROCEDURE idle() BEGIN ATOMIC END;
SET search_path = shop, public;
CREATE FUNCTION public.order_count() RETURNS bigint RETURN (SELECT count(*) FROM orders);
RESET search_path;
CREATE VIEW v_bodies AS SELECT twice() AS a, name_of(2) AS b, u.name FROM underlings(1) u;
REVOKE EXECUTE ON FUNCTION shelve FROM PUBLIC;

-- Triggers
CREATE TABLE journal (line text);
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    INSERT INTO public.journal VALUES (concat_ws(' ', TG_NAME, TG_WHEN, TG_OP, TG_LEVEL, TG_TABLE_NAME, TG_ARGV[0]));
    RETURN coalesce(NEW, OLD);
END $$;
CREATE FUNCTION note_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO public.journal SELECT (SELECT sum(weight) FROM earlier) || ' to ' || (SELECT sum(weight) FROM later);
    RETURN NULL;
END $$;
CREATE TRIGGER renamed BEFORE INSERT OR UPDATE OF name, state ON people FOR EACH ROW WHEN (NEW.name LIKE 'z%') EXECUTE FUNCTION note('a', 2);
CREATE TRIGGER moved AFTER UPDATE ON people FOR EACH ROW WHEN (OLD.home IS DISTINCT FROM NEW.home) EXECUTE FUNCTION note();
CREATE TRIGGER weighed AFTER UPDATE ON things REFERENCING OLD TABLE AS earlier NEW TABLE AS later EXECUTE FUNCTION note_change();
CREATE CONSTRAINT TRIGGER later AFTER DELETE ON shop.orders DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note();
CREATE TRIGGER each_event AFTER INSERT ON events FOR EACH ROW WHEN (NEW.kind <> 'quiet') EXECUTE FUNCTION note();
CREATE TRIGGER instead INSTEAD OF INSERT OR DELETE ON v_setops FOR EACH ROW EXECUTE FUNCTION note();
CREATE TRIGGER truncated BEFORE TRUNCATE ON emptied EXECUTE FUNCTION note();
CREATE TRIGGER off AFTER INSERT ON emptied EXECUTE FUNCTION note();
CREATE TRIGGER on_replica AFTER INSERT ON emptied EXECUTE FUNCTION note();
CREATE TRIGGER always AFTER INSERT ON emptied EXECUTE FUNCTION note();
ALTER TABLE emptied DISABLE TRIGGER off, ENABLE REPLICA TRIGGER on_replica, ENABLE ALWAYS TRIGGER always;
COMMENT ON TRIGGER moved ON people IS 'A new address';

-- Privileges and policies
GRANT SELECT (id, name, boss), UPDATE (state) ON people TO staff;
GRANT SELECT ON v_cheerful, v_invoker TO PUBLIC;
GRANT INSERT, UPDATE, DELETE ON shop.orders TO ann WITH GRANT OPTION;
GRANT USAGE ON SEQUENCE ticket TO staff;
SET ROLE ann;
GRANT DELETE ON shop.orders TO bob;
RESET ROLE;
ALTER TABLE shop.orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY own ON shop.orders TO staff USING (person IN (SELECT id FROM people WHERE name = CURRENT_USER));
CREATE POLICY bosses ON shop.orders FOR SELECT TO bob USING (EXISTS (SELECT FROM people p JOIN v_cheerful c USING (id) WHERE p.id = orders.person AND p.boss = 2));
CREATE POLICY small ON shop.orders AS RESTRICTIVE FOR INSERT WITH CHECK (amount < (SELECT count(id) FROM people));
CREATE POLICY cheap ON shop.orders AS RESTRICTIVE FOR UPDATE USING (price < 5) WITH CHECK (price < 6);
CREATE POLICY kept ON shop.orders AS RESTRICTIVE FOR DELETE TO ann, bob USING (code IS NOT NULL);
COMMENT ON POLICY own ON shop.orders IS 'Each sees their own';

-- Whole rows of a table that keeps its columns
CREATE FUNCTION is_clean(anyelement) RETURNS bool LANGUAGE sql IMMUTABLE AS $$ SELECT $1::text NOT LIKE '%bad%' $$;
CREATE TABLE steady (id int, a text, CONSTRAINT clean CHECK (is_clean(steady)));
CREATE UNIQUE INDEX steady_whole ON steady ((steady.*));
CREATE TRIGGER changed AFTER UPDATE ON steady FOR EACH ROW WHEN (OLD.* IS DISTINCT FROM NEW.*) EXECUTE FUNCTION note();
CREATE POLICY open ON steady USING (steady::text NOT LIKE '%secret%');
CREATE VIEW v_steady AS SELECT to_jsonb(s) AS doc, s IS NULL AS missing, (s).a, ROW(s.*) IS NULL AS spelled, to_jsonb(q) AS of_query, to_jsonb(r) AS of_view
    FROM (VALUES (1), (9)) q (id) LEFT JOIN steady s USING (id), v_replaced r;
INSERT INTO steady VALUES (1, 'x'), (2, 'secret');
ALTER TABLE steady ENABLE ROW LEVEL SECURITY;
GRANT SELECT ON steady TO staff;

-- Fields that were selected before an earlier column was dropped, and after
CREATE TABLE shrunk (gone int, a int, b text, c int);
CREATE TYPE triple AS (gone int, a int, b text);
CREATE TABLE holder (s shrunk CHECK ((s).c > 0), t triple DEFAULT ROW(0, 1, 'one'), b text GENERATED ALWAYS AS ((t).b) STORED);
CREATE UNIQUE INDEX holder_a ON holder (((s).a)) WHERE (t).a > 0;
CREATE TRIGGER field AFTER INSERT ON holder FOR EACH ROW WHEN ((NEW.s).c = 7) EXECUTE FUNCTION note();
INSERT INTO shrunk VALUES (0, 1, 'b', 3);
INSERT INTO holder (s) SELECT shrunk FROM shrunk;
ALTER TABLE shrunk DROP gone;
ALTER TYPE triple DROP ATTRIBUTE gone;
CREATE VIEW v_fields_after AS SELECT (h.s).a, (h.s).c, (t).b, (r).c AS of_row, to_jsonb(r) AS doc FROM holder h, shrunk r;
ALTER TABLE shrunk ADD CONSTRAINT whole_after CHECK (is_clean(shrunk));
CREATE POLICY field ON holder USING ((s).c = 3);
ALTER TABLE holder ENABLE ROW LEVEL SECURITY;
GRANT SELECT ON holder TO staff;
