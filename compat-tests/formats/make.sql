-- What the data folder and the dump of each format version hold. The server is killed afterwards, so that the rows after
-- the checkpoint are only in the log.
CREATE EXTENSION citext;
CREATE EXTENSION hstore;
CREATE ROLE reader;
CREATE TYPE mood AS ENUM ('sad', 'glad');
CREATE TYPE pair AS (x int, m mood);
CREATE DOMAIN small AS int CHECK (VALUE < 1000);
CREATE TABLE kinds (
    id serial PRIMARY KEY, n numeric, f float8, t text UNIQUE, c char(3), b bytea, u uuid, at timestamptz, i interval,
    j jsonb, a int[], p pair, r int4range, ip inet, bits varbit, ci citext, h hstore, s small, twice int GENERATED ALWAYS AS (id * 2) STORED
);
INSERT INTO kinds VALUES (
    DEFAULT, -1.50, 0.1, 'é', 'a', '\x00ff', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '2020-02-29 12:00Z', '1 mon 2 days 03:00',
    '{"a": [1, null]}', '{{1,2},{3,NULL}}', '(1,glad)', '[1,5)', '10.0.0.1/8', '101', 'Ab', 'k=>v', 7
);
CREATE TABLE parts (k int REFERENCES kinds, note text) PARTITION BY LIST (k);
CREATE TABLE part PARTITION OF parts DEFAULT;
CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.note := upper(NEW.note); RETURN NEW; END';
CREATE TRIGGER shout BEFORE INSERT ON parts FOR EACH ROW EXECUTE FUNCTION shout();
CREATE VIEW summary AS SELECT t, count(*) AS count, rank() OVER (ORDER BY t) FROM kinds JOIN parts ON k = id GROUP BY t;
GRANT SELECT ON summary TO reader;
CHECKPOINT;
CREATE TABLE bulk AS SELECT generate_series(1, 500) AS n, 'x'::char(1) AS unpadded;
INSERT INTO parts VALUES (1, 'one');
