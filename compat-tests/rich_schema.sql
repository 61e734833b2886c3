-- One of each kind of object that Hyrax has, in the forms that applications write.
CREATE EXTENSION citext;
CREATE EXTENSION "uuid-ossp";
CREATE SCHEMA shop AUTHORIZATION keeper;
COMMENT ON SCHEMA shop IS 'What is sold';
CREATE TYPE mood AS ENUM ('sad', 'fine', 'it''s great');
ALTER TYPE mood ADD VALUE 'so-so' BEFORE 'fine';
CREATE TYPE shop.address AS (street text, zip varchar(10), floors int[]);
COMMENT ON TYPE shop.address IS 'Where to deliver';
COMMENT ON COLUMN shop.address.zip IS 'Without spaces';
CREATE DOMAIN positive AS numeric(12, 2) NOT NULL DEFAULT 1 CONSTRAINT above_zero CHECK (VALUE > 0);
CREATE DOMAIN shop.code AS varchar(8) CHECK (VALUE ~ '^[A-Z]+$' AND length(VALUE) BETWEEN 2 AND 8);
CREATE SEQUENCE ticket AS integer START 100 INCREMENT 5 MAXVALUE 99999 CYCLE;

CREATE TABLE customers (
    id serial PRIMARY KEY,
    token uuid NOT NULL DEFAULT uuid_generate_v4() UNIQUE,
    email citext NOT NULL,
    "Full Name" varchar(80) COLLATE "C" DEFAULT 'nobody',
    gone int,
    state mood DEFAULT 'fine',
    home shop.address,
    tags text[] NOT NULL DEFAULT '{}',
    profile jsonb DEFAULT '{"plan": "free"}',
    joined timestamptz(3) DEFAULT now(),
    born date CHECK (born > '1900-01-01' AND born <= CURRENT_DATE),
    pause interval day to second(2),
    flags bit(4),
    CONSTRAINT known_state CHECK (state IN ('sad', 'fine') OR profile ? 'why')
) WITH (fillfactor = 90);
ALTER TABLE customers DROP COLUMN gone;
COMMENT ON TABLE customers IS 'Who buys';
COMMENT ON COLUMN customers.email IS 'Case does not count';
CREATE UNIQUE INDEX ON customers (lower(email::text)) WHERE state <> 'sad';
CREATE INDEX by_name ON customers ("Full Name" varchar_pattern_ops DESC NULLS LAST, joined) INCLUDE (born);
CREATE INDEX ON customers USING gin (profile jsonb_path_ops);
CREATE INDEX ON customers USING hash (token);
COMMENT ON INDEX by_name IS 'For the search box';

CREATE TABLE shop.orders (
    id bigint GENERATED ALWAYS AS IDENTITY (START WITH 10) PRIMARY KEY,
    customer int NOT NULL REFERENCES customers ON DELETE CASCADE ON UPDATE SET NULL DEFERRABLE INITIALLY DEFERRED,
    number int DEFAULT nextval('ticket'),
    code shop.code,
    price positive,
    amount smallint DEFAULT -1,
    total numeric GENERATED ALWAYS AS (price * amount) STORED,
    during tstzrange,
    note char(5),
    UNIQUE NULLS NOT DISTINCT (customer, number),
    EXCLUDE USING gist (during WITH &&) WHERE (amount > 0)
);
ALTER TABLE shop.orders ADD CONSTRAINT few CHECK (amount < 1000) NOT VALID;
COMMENT ON CONSTRAINT few ON shop.orders IS 'One lorry';
ALTER TABLE shop.orders OWNER TO keeper;
ALTER TABLE shop.orders REPLICA IDENTITY FULL;

CREATE TABLE events (at date NOT NULL, kind text, body json, PRIMARY KEY (at, kind)) PARTITION BY RANGE (at);
CREATE TABLE events_2024 PARTITION OF events FOR VALUES FROM ('2024-01-01') TO ('2025-01-01') PARTITION BY LIST (kind);
CREATE TABLE events_2024_clicks PARTITION OF events_2024 FOR VALUES IN ('click', 'tap');
CREATE TABLE events_other PARTITION OF events DEFAULT;
CREATE INDEX ON events (kind);
CREATE TABLE spread (id int, customer int REFERENCES customers) PARTITION BY HASH (id);
CREATE TABLE spread_0 PARTITION OF spread FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE spread_1 PARTITION OF spread FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE things (id int NOT NULL, weight real DEFAULT 1.5 CHECK (weight >= 0));
CREATE TABLE boxes (sides int2[], wrapped bool DEFAULT true) INHERITS (things);
CREATE UNLOGGED TABLE scratch (line bytea, source inet);

CREATE VIEW happy AS SELECT id, email, "Full Name" AS name FROM customers WHERE state > 'so-so' WITH LOCAL CHECK OPTION;
CREATE VIEW shop.summary WITH (security_barrier) AS
    WITH recent AS (SELECT * FROM shop.orders WHERE lower(during) > now() - interval '7 days')
    SELECT c.id, count(r.id) FILTER (WHERE r.amount > 1) AS several, coalesce(sum(r.total), 0) AS spent,
        CASE WHEN c.born IS NULL THEN 'unknown' ELSE to_char(c.born, 'YYYY') END AS year,
        rank() OVER (PARTITION BY c.state ORDER BY sum(r.total) DESC) AS place
    FROM customers c LEFT JOIN recent r ON r.customer = c.id
    WHERE EXISTS (SELECT 1 FROM things t WHERE t.id = c.id) AND c.id NOT IN (1, 2) AND c.email::text LIKE '%@%'
    GROUP BY c.id HAVING count(*) > 0 ORDER BY 3 DESC LIMIT 10;
CREATE VIEW everything AS
    SELECT id, 'thing' AS kind FROM ONLY things
    UNION ALL SELECT b.id, 'box' FROM boxes b JOIN things USING (id), LATERAL unnest(b.sides) AS s(side)
    UNION SELECT n, (SELECT max(kind) FROM events) FROM generate_series(1, 3) n;
CREATE VIEW counting AS
    WITH RECURSIVE up(n) AS (VALUES (1) UNION ALL SELECT n + 1 FROM up WHERE n < 5)
    SELECT DISTINCT n, n::text || '!' AS shout, ARRAY[n, -n] AS pair, extract(year FROM now()) > 0 AS late, nullif(n, 2) FROM up;
CREATE MATERIALIZED VIEW shop.totals AS SELECT customer, sum(total) FROM shop.orders GROUP BY customer;
CREATE UNIQUE INDEX ON shop.totals (customer);
COMMENT ON VIEW happy IS 'Not the sad ones';

CREATE FUNCTION add(a int, b int DEFAULT 1) RETURNS int LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE AS 'SELECT a + b';
CREATE FUNCTION shop.spent(who int, VARIADIC codes text[]) RETURNS TABLE (code text, total numeric)
    LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = shop, public ROWS 10 AS $$
BEGIN
    RETURN QUERY SELECT o.code::text, o.total FROM orders o WHERE customer = who AND o.code = ANY (codes);
END $$;
CREATE FUNCTION split(whole text, OUT head text, INOUT rest text DEFAULT '') LANGUAGE sql AS $$ SELECT left(whole, 1), rest $$;
CREATE PROCEDURE tidy(days int) LANGUAGE sql AS $$ DELETE FROM public.events WHERE at < current_date - days $$;
CREATE AGGREGATE total(int) (SFUNC = add, STYPE = int, INITCOND = '0');
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NEW; END $$;
COMMENT ON FUNCTION add IS 'The sum';
CREATE TRIGGER touched BEFORE INSERT OR UPDATE OF email, state ON customers FOR EACH ROW WHEN (NEW.id > 0) EXECUTE FUNCTION touch('a', 2);
CREATE TRIGGER logged AFTER UPDATE ON things REFERENCING OLD TABLE AS before NEW TABLE AS after EXECUTE FUNCTION touch();
CREATE CONSTRAINT TRIGGER later AFTER DELETE ON shop.orders DEFERRABLE FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER each_event AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER instead INSTEAD OF INSERT ON everything FOR EACH ROW EXECUTE FUNCTION touch();
ALTER TABLE things DISABLE TRIGGER logged;

GRANT USAGE ON SCHEMA shop TO clerk;
GRANT SELECT, INSERT ON shop.orders TO clerk WITH GRANT OPTION;
GRANT SELECT (id, email), UPDATE (state) ON customers TO clerk;
GRANT SELECT ON happy TO PUBLIC;
GRANT USAGE ON SEQUENCE ticket TO clerk;
REVOKE EXECUTE ON FUNCTION shop.spent FROM PUBLIC;
REVOKE USAGE ON TYPE mood FROM PUBLIC;
ALTER DEFAULT PRIVILEGES IN SCHEMA shop GRANT SELECT ON TABLES TO clerk;
ALTER TABLE shop.orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON shop.orders TO clerk USING (customer IN (SELECT id FROM customers WHERE email::text = current_user));
CREATE POLICY small ON shop.orders AS RESTRICTIVE FOR INSERT WITH CHECK (amount < 10);

INSERT INTO customers (token, email, home, tags, joined, born, pause, flags) VALUES
    ('a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'Ann@example.org', ('1 "Main" St', '123', '{1,2}'), '{a,"b c"}', '2024-05-06 07:08:09.1+00', '1990-01-02', '1 day 2.5 seconds', '1010'),
    ('b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', E'tab\there', NULL, '{}', NULL, NULL, NULL, NULL);
INSERT INTO shop.orders (customer, code, price, amount, during) VALUES (1, 'AB', 2.5, 3, '[2024-01-01,2024-02-01)'), (2, NULL, 1, 1, NULL);
INSERT INTO events VALUES ('2024-03-04', 'tap', '{"x": 1}'), ('2020-01-01', 'old', NULL);
INSERT INTO spread SELECT n, 1 FROM generate_series(1, 20) n;
INSERT INTO boxes VALUES (1, 2, '{3,4}');
INSERT INTO scratch VALUES ('\x00ff', '10.0.0.1/8');
REFRESH MATERIALIZED VIEW shop.totals;
