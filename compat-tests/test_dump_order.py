"""Schemas that come back only if a dump orders its steps with care, or keeps users' names apart from its own."""

import pytest
from servers import Hyrax
from test_dumps import contents, dump, restore

KEYED = "CREATE TABLE t (k int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'one');"
DIGIT = "CREATE DOMAIN digit AS int CHECK (VALUE < 10);"

# Each with a query, or a statement that fails, whose outcome has to be the same after a restore.
SCHEMAS = {
    "functions that find their helpers in the table's schema": (
        """CREATE SCHEMA "My.app"; SET search_path = "My.app";
        CREATE FUNCTION g(int) RETURNS int IMMUTABLE RETURN $1 + 1;
        CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT g($1)';
        CREATE TABLE t (a int CHECK (f(a) > 0), b int GENERATED ALWAYS AS (f(a)) STORED); CREATE INDEX ON t (f(a));
        INSERT INTO t VALUES (1); CREATE MATERIALIZED VIEW m AS SELECT f(b) FROM t;
        CREATE FUNCTION abs(varchar) RETURNS int RETURN 0; ALTER TABLE t ADD CHECK (pg_catalog.abs(a) = 1)""",
        'TABLE "My.app".m',
    ),
    "a constant that names a later type": (
        """CREATE VIEW v AS SELECT ''::text AS name; CREATE VIEW later AS SELECT 1;
        CREATE OR REPLACE VIEW v AS SELECT 'later'::regtype::text AS name""",
        "DROP VIEW later",
    ),
    "a constant that names a schema": ("CREATE SCHEMA s; CREATE VIEW v AS SELECT 's'::regnamespace", "DROP SCHEMA s"),
    "a row that is cast to a former parent": (
        """CREATE TABLE parent (a int); CREATE TABLE child (b int) INHERITS (parent); INSERT INTO child VALUES (1, 2);
        CREATE VIEW v AS SELECT child::parent FROM (VALUES (1), (2)) n (a) LEFT JOIN child USING (a);
        ALTER TABLE child NO INHERIT parent""",
        "SELECT child::text FROM v ORDER BY 1",
    ),
    "a natural join with no shared column": (
        f"{KEYED} CREATE TABLE u (other int); CREATE VIEW v AS SELECT * FROM t NATURAL LEFT JOIN u",
        "TABLE v",
    ),
    "a child whose own column is also that of a later parent": (
        """CREATE TABLE first (a int); CREATE TABLE later (c int); CREATE TABLE t (b int, c int) INHERITS (first);
        ALTER TABLE t INHERIT later; INSERT INTO t VALUES (1, 2, 3)""",
        "SELECT a, b, c FROM t",
    ),
    "a domain in an array": (
        f"{DIGIT} CREATE TABLE t (a digit[]); INSERT INTO t VALUES ('{{1,NULL}}')",
        "INSERT INTO t VALUES ('{10}')",
    ),
    "a domain deep in other types": (
        f"""{DIGIT} CREATE TYPE pair AS (a digit, b digit[]); CREATE DOMAIN pairs AS pair[];
        CREATE TYPE span AS RANGE (SUBTYPE = pair); CREATE TABLE t (p pairs, s span);
        INSERT INTO t VALUES (ARRAY[(1, '{{2}}')::pair], span((1, NULL)::pair, NULL));
        CREATE MATERIALIZED VIEW m AS TABLE t""",
        "TABLE m",
    ),
    "a domain whose check reads a later table": (
        """CREATE DOMAIN code AS int; CREATE TABLE uses (c code); CREATE TABLE codes AS SELECT 1 AS c;
        CREATE FUNCTION known(int) RETURNS bool LANGUAGE sql AS 'SELECT $1 IN (TABLE codes)';
        ALTER DOMAIN code ADD CHECK (known(VALUE)); ALTER TABLE uses ADD many code[];
        INSERT INTO uses VALUES (1, '{1}')""",
        "INSERT INTO uses VALUES (2)",
    ),
    "a domain whose default returns it": (
        """CREATE DOMAIN d AS int; CREATE FUNCTION f() RETURNS d RETURN 7; ALTER DOMAIN d SET DEFAULT f();
        CREATE DOMAIN plain AS d; ALTER DOMAIN plain DROP DEFAULT; CREATE TABLE t (a d, b plain)""",
        "INSERT INTO t DEFAULT VALUES RETURNING *",
    ),
    "functions that call each other": (
        """CREATE FUNCTION even(n int) RETURNS bool RETURN true;
        CREATE FUNCTION odd(n int) RETURNS bool RETURN CASE WHEN n = 0 THEN false ELSE even(n - 1) END;
        CREATE OR REPLACE FUNCTION even(n int) RETURNS bool RETURN CASE WHEN n = 0 THEN true ELSE odd(n - 1) END""",
        "SELECT even(4), even(3)",
    ),
    "a generated column whose function names its table": (
        f"""{KEYED} CREATE FUNCTION f(n int) RETURNS int IMMUTABLE RETURN n + (SELECT count(*) FROM t WHERE false);
        ALTER TABLE t ADD g int GENERATED ALWAYS AS (f(k)) STORED""",
        "TABLE t",
    ),
    "a view that calls a function of its own type": (
        """CREATE VIEW v AS SELECT 1.5::numeric(4, 2) AS n; CREATE FUNCTION f() RETURNS v LANGUAGE sql AS 'SELECT 2.0';
        CREATE OR REPLACE VIEW v WITH (security_barrier) AS SELECT (f()).n""",
        "TABLE v",
    ),
    "a table with a column of the type of its view": (
        f"{KEYED} CREATE VIEW v AS SELECT k FROM t; ALTER TABLE t ADD own v; UPDATE t SET own = ROW(5)",
        "TABLE t",
    ),
    "views that read each other": (
        """CREATE VIEW a AS SELECT 1 AS n; CREATE VIEW b AS TABLE a; CREATE OR REPLACE VIEW a AS TABLE b;
        CREATE VIEW c AS SELECT 1 AS n; CREATE OR REPLACE VIEW c AS TABLE c""",
        "SELECT pg_get_viewdef('a'), pg_get_viewdef('c')",
    ),
    "a body that needs a unique index": (
        f"""{KEYED} CREATE FUNCTION put(n int) RETURNS text BEGIN ATOMIC
            INSERT INTO t VALUES (n, 'new') ON CONFLICT (k) DO UPDATE SET v = 'again' RETURNING v; END""",
        "SELECT put(1)",
    ),
    "a view that needs the key of a partitioned table early": (
        """CREATE TABLE p (k int PRIMARY KEY, v text) PARTITION BY LIST (k); CREATE TABLE p1 PARTITION OF p DEFAULT;
        INSERT INTO p VALUES (1, 'one'); CREATE VIEW v AS SELECT k, v FROM p GROUP BY k;
        CREATE FUNCTION f() RETURNS SETOF v LANGUAGE sql AS 'TABLE v'""",
        "SELECT * FROM f()",
    ),
    "a check that reads a view": (
        f"""{KEYED} CREATE VIEW v AS SELECT k FROM t;
        CREATE FUNCTION known(int) RETURNS bool LANGUAGE sql AS 'SELECT $1 IN (TABLE v)';
        CREATE TABLE u (k int CHECK (known(k))); INSERT INTO u VALUES (1)""",
        "INSERT INTO u VALUES (2)",
    ),
    "values that name an index and a view": (
        f"""{KEYED} CREATE VIEW v AS TABLE t; CREATE TABLE names (r regclass);
        INSERT INTO names VALUES ('t_pkey'), ('v');
        ALTER TABLE names ADD CHECK (r IS NULL) NOT VALID""",
        "TABLE names",
    ),
    "a materialized view that reads a later one through a function": (
        """CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN (TABLE b); END';
        CREATE MATERIALIZED VIEW a AS SELECT f() WITH NO DATA; CREATE MATERIALIZED VIEW b AS SELECT 3;
        REFRESH MATERIALIZED VIEW a""",
        "TABLE a",
    ),
    "a materialized view whose source was emptied": (
        """CREATE MATERIALIZED VIEW a AS SELECT 3 AS n; CREATE VIEW v AS TABLE a; CREATE MATERIALIZED VIEW b AS TABLE v;
        REFRESH MATERIALIZED VIEW a WITH NO DATA""",
        "SELECT n, relispopulated FROM b, pg_class WHERE relname = 'a'",
    ),
    "a materialized view whose owner is under a policy": (
        f"""{KEYED} INSERT INTO t VALUES (2); CREATE ROLE ann; GRANT SELECT ON t TO ann;
        CREATE POLICY p ON t USING (k = 2);
        ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE MATERIALIZED VIEW m AS TABLE t;
        ALTER MATERIALIZED VIEW m OWNER TO ann; REFRESH MATERIALIZED VIEW m""",
        "TABLE m",
    ),
    "an index whose owner needs a schema": (
        f"""{KEYED} CREATE ROLE ann; CREATE SCHEMA s; GRANT USAGE ON SCHEMA s TO ann; ALTER TABLE t OWNER TO ann;
        CREATE FUNCTION s.g(int) RETURNS int IMMUTABLE RETURN $1;
        CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN s.g($1); END';
        CREATE INDEX ON t (f(k))""",
        "SELECT v FROM t WHERE f(k) = 1",
    ),
    "privileges that were passed on by a later grantee": (
        f"""{KEYED} CREATE ROLE a; CREATE ROLE b; CREATE ROLE c; GRANT SELECT ON t TO a WITH GRANT OPTION;
        SET ROLE a; GRANT SELECT ON t TO c; RESET ROLE; GRANT INSERT ON t TO b WITH GRANT OPTION;
        SET ROLE b; GRANT INSERT ON t TO a WITH GRANT OPTION; SET ROLE a; GRANT INSERT ON t TO c""",
        "SELECT has_table_privilege('c', 't', 'INSERT')",
    ),
    "stored rows of a child whose parent has grown": (
        """CREATE TABLE parent (a int); CREATE TABLE child (b int) INHERITS (parent); ALTER TABLE parent ADD c int;
        INSERT INTO child VALUES (1, 2, 3); CREATE TABLE kept AS SELECT child AS r FROM child""",
        "SELECT (r).b, (r).c, parent.c FROM kept, parent",
    ),
    "a child that is older than its parent, and laxer": (
        """CREATE TABLE child (a int NOT NULL); CREATE TABLE top (a int NOT NULL);
        CREATE TABLE middle () INHERITS (top);
        ALTER TABLE child INHERIT middle; ALTER TABLE child ALTER a DROP NOT NULL; INSERT INTO child VALUES (NULL)""",
        "TABLE top",
    ),
    "children whose checks are valid while their parent's is not": (
        """CREATE TABLE parent (a int); CREATE TABLE own (CONSTRAINT c CHECK (a > 0)) INHERITS (parent);
        CREATE TABLE heir () INHERITS (parent); INSERT INTO parent VALUES (0);
        ALTER TABLE parent ADD CONSTRAINT c CHECK (a > 0) NOT VALID; ALTER TABLE heir VALIDATE CONSTRAINT c""",
        "SELECT conrelid::regclass, convalidated, conislocal FROM pg_constraint WHERE conname = 'c'",
    ),
    "checks that print otherwise once they are parsed again": (
        """CREATE TABLE t (v varchar(5) CHECK (v IN ('a', 'b')), n int CHECK (n BETWEEN 1 AND 5 AND n <> 3));
        CREATE VIEW w AS SELECT v FROM t WHERE v NOT IN ('c', 'd') AND n::float8 IN (1, 2.5)""",
        "INSERT INTO t VALUES ('c')",
    ),
    "functions named like built-in ones": (
        """CREATE SEQUENCE s; SELECT nextval('s'); CREATE TABLE t (a int[] CHECK (cardinality(a) = 1));
        INSERT INTO t VALUES ('{5}'); CREATE VIEW v AS SELECT cardinality(a) AS n FROM t;
        CREATE FUNCTION cardinality(int[]) RETURNS int IMMUTABLE RETURN -1;
        CREATE FUNCTION setval(text, int, bool) RETURNS int RETURN 0""",
        "SELECT n, nextval('s') FROM v",
    ),
    "functions whose bodies name no schema": (
        """CREATE FUNCTION inner_one(int) RETURNS int IMMUTABLE RETURN $1;
        CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN inner_one($1); END';
        CREATE TABLE t (k int CHECK (f(k) > 0), g int GENERATED ALWAYS AS (f(k)) STORED); CREATE INDEX ON t (f(k));
        INSERT INTO t VALUES (1); CREATE MATERIALIZED VIEW m AS SELECT f(g) FROM t""",
        "TABLE m",
    ),
    "an extension in a schema of its own": (
        """CREATE SCHEMA x; CREATE EXTENSION hstore SCHEMA x; CREATE EXTENSION citext; SET search_path = public, x;
        CREATE AGGREGATE without(text) (SFUNC = delete, STYPE = hstore, INITCOND = 'a=>1,b=>2');
        CREATE TABLE t (c citext CHECK (c = 'A'), h hstore); INSERT INTO t VALUES ('a', 'k=>v');
        CREATE VIEW v AS SELECT c = 'A' AS same, h -> 'k' AS found FROM t""",
        "SELECT without('a'), min(found), bool_and(same) FROM v",
    ),
    "awkward names and values": (
        """CREATE TABLE t (v text); INSERT INTO t VALUES (chr(65279) || 'a'), ('\\.');
        CREATE SEQUENCE "s'; --" INCREMENT -1 START -9223372036854775808 MAXVALUE -1;
        CREATE FUNCTION more(int8) RETURNS int8 RETURN $1 + 1;
        CREATE AGGREGATE "all(*)"(*) (SFUNC = more, STYPE = int8, INITCOND = '0');
        REVOKE ALL ON FUNCTION "all(*)"() FROM PUBLIC""",
        """SELECT v, "all(*)"(*) FROM t GROUP BY v""",
    ),
}


def outcome(server, statement):
    reply = server.connect().query(statement)
    return reply.sqlstate or sorted(reply.rows, key=repr)


@pytest.mark.parametrize("name", SCHEMAS)
def test_it_comes_back_and_replaces_itself(hyrax, postgres, tmp_path, name):
    schema, probe = SCHEMAS[name]
    hyrax.connect().must(schema)
    dump(hyrax, tmp_path / "full", "--verify")
    wanted = outcome(hyrax, probe)
    postgres.connect().must(schema)
    assert outcome(postgres, probe) == wanted
    with Hyrax() as target:
        for flags in [[], ["--clean"]]:
            restore(target, tmp_path / "full", *flags)
            assert outcome(target, probe) == wanted


def test_what_ends_with_a_session_is_left_out(hyrax, tmp_path):
    own = hyrax.connect()
    own.must(
        """CREATE TEMP TABLE scratch (n int); CREATE FUNCTION pg_temp.f(int) RETURNS int IMMUTABLE RETURN $1;
        CREATE DOMAIN d AS int CHECK (pg_temp.f(VALUE) > 0) CHECK (VALUE < 10);
        CREATE TABLE t (k d DEFAULT pg_temp.f(1) CHECK (pg_temp.f(k) > 0), s scratch UNIQUE CHECK (s IS NULL), v text);
        CREATE INDEX i ON t (pg_temp.f(k)); ALTER TABLE t CLUSTER ON i; CREATE POLICY p ON t USING (pg_temp.f(k) > 0);
        CREATE VIEW gone AS SELECT pg_temp.f(1); CREATE VIEW above AS TABLE gone; COMMENT ON COLUMN t.s IS 'Soon gone';
        INSERT INTO t VALUES (1, NULL, 'kept')"""
    )
    dump(hyrax, tmp_path / "full", "--verify")
    own.must("DISCARD TEMP")
    with Hyrax() as target:
        restore(target, tmp_path / "full")
        assert target.connect().must("TABLE t").rows == [["1", "kept"]]
        assert contents(target) == contents(hyrax)


def test_a_table_may_be_called_excluded(hyrax, tmp_path):
    own = hyrax.connect()
    own.must("CREATE TABLE excluded (k text PRIMARY KEY, v int); INSERT INTO excluded VALUES (chr(65279), 1)")
    dump(hyrax, tmp_path / "full")
    own.must("UPDATE excluded SET v = 2")
    restore(hyrax, tmp_path / "full", "--on-conflict", "update")
    assert own.must("TABLE excluded").rows == [["\ufeff", "1"]]


def test_a_new_check_is_tested_inside_the_values_of_a_new_table(hyrax):
    own = hyrax.connect()
    own.must("CREATE DOMAIN d AS int; CREATE TYPE pair AS (a int, b d[]); CREATE TYPE span AS RANGE (SUBTYPE = pair)")
    for value in ["'{1,10}'::d[]", "ARRAY[(1, '{10}')::pair]", "span(NULL, (1, '{10}')::pair)"]:
        check = f"CREATE TABLE t AS SELECT {value} AS v; ALTER DOMAIN d ADD CHECK (VALUE < %d)"
        assert own.query(check % 10).sqlstate == "23514"
        own.must(f"BEGIN; {check % 11}; ROLLBACK")
    own.must("CREATE TABLE t (v d[])")
    assert own.query("ALTER DOMAIN d ADD CHECK (VALUE < 10)").sqlstate == "0A000"


def test_a_copied_check_of_a_whole_row_comes_back_when_its_tables_have_grown_apart(hyrax, tmp_path):
    hyrax.connect().must(
        """CREATE TABLE model (a int, CHECK (model IS DISTINCT FROM ROW(0)::model));
        CREATE TABLE t (LIKE model INCLUDING ALL); ALTER TABLE model ADD b int; ALTER TABLE t ADD c int"""
    )
    dump(hyrax, tmp_path / "full", "--verify")
    with Hyrax() as target:
        restore(target, tmp_path / "full")
        target.connect().must("INSERT INTO t VALUES (1, 1)")
        assert target.connect().query("INSERT INTO t VALUES (0, 1)").sqlstate == "23514"
