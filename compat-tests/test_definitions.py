"""Stored definitions and their printed forms mean what they meant, also after their tables have changed."""

import itertools

import pytest
from conftest import command
from servers import Hyrax

TABLES = """CREATE TABLE t (a int, b int, spare int); CREATE TABLE u (a int, c int);
    INSERT INTO t VALUES (1, 1), (2, 5), (3, 3); INSERT INTO u VALUES (1, 2), (2, 4), (9, 9)"""
QUERIES = [
    "SELECT a FROM t WHERE (a, b) <= ANY (SELECT a, c FROM u)",
    "SELECT a FROM t WHERE (a, b, 1) < ALL (SELECT a, c, 2 FROM u)",
    "SELECT a FROM t WHERE (a, b) > (SELECT a, c FROM u ORDER BY a LIMIT 1)",
    "SELECT a FROM t WHERE NOT (a, b) >= (2, 5) OR b = 3",
    "SELECT (s).b FROM (SELECT a, b FROM t) s",
    "SELECT (r).* FROM (SELECT s AS r FROM (SELECT a, b FROM t) s) q",
    "SELECT j.a, j.b, j.c FROM (t JOIN u USING (a)) j",
    "SELECT x, y, z FROM (t FULL JOIN u USING (a)) j (x, y, s, z)",
    "SELECT x, w, c FROM (t CROSS JOIN u) j (x, y, s, w)",
    "SELECT a, b, c FROM t NATURAL FULL JOIN u",
    "SELECT a, b, c FROM t RIGHT JOIN u USING (a) LEFT JOIN (SELECT 1 AS b) w USING (b)",
    "SELECT b, c FROM (t JOIN u USING (a)) j JOIN (SELECT 5 AS b) w USING (b)",
    "SELECT p, b FROM t x (p)",
]
CHANGES = [
    "",
    "ALTER TABLE t ADD c int DEFAULT 7, ADD p int DEFAULT 8",
    "ALTER TABLE u ADD b int DEFAULT 7",
    "ALTER TABLE t DROP spare",
    "ALTER TABLE t RENAME a TO z; ALTER TABLE t RENAME b TO a",
    "ALTER TABLE u RENAME c TO b",
]


@pytest.mark.parametrize("query", QUERIES)
def test_a_printed_view_gives_its_rows(hyrax, query):
    own = hyrax.connect()
    for change, is_pretty in itertools.product(CHANGES, [False, True]):
        own.must(f"BEGIN; {TABLES}")
        rows = sorted(map(str, own.must(query).rows))
        own.must(f"CREATE VIEW v AS {query}; {change}")
        printed = own.value(f"SELECT pg_get_viewdef('v', {is_pretty})")
        assert rows and sorted(map(str, own.must(printed).rows)) == rows, (change, printed)
        own.must("ROLLBACK")


STORED = """CREATE TABLE t (a int, v varchar(5) CHECK (v IN ('x', 'y')), n numeric DEFAULT -1.5::numeric);
    CREATE FUNCTION is_fine(t) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1::text !~ ''bad''; END';
    ALTER TABLE t ADD CHECK (is_fine(t));
    CREATE UNIQUE INDEX ON t ((t.*));
    CREATE FUNCTION add(a int) RETURNS text BEGIN ATOMIC INSERT INTO t VALUES (a, 'x') RETURNING t::text; END;
    CREATE VIEW whole AS SELECT to_jsonb(t) AS j, (SELECT -7) AS n FROM t UNION ALL SELECT NULL, NULL;
    CREATE VIEW named (n, word) AS VALUES (1, 'one');
    CREATE VIEW merged AS SELECT to_jsonb(m), to_jsonb(k) AS other
        FROM t JOIN t u USING (a) AS m, (SELECT 1 x, 2 y) v JOIN (SELECT 1 x, 2 y) fields USING (x, y) AS k"""


def test_stored_definitions_survive_a_restart_a_clone_and_a_dump(tmp_path):
    with Hyrax(durable=True) as server:
        server.connect().must(STORED)
        server.kill()
        server.start()
        server.connect(database="template1").must("CREATE DATABASE clone TEMPLATE postgres")
        command("dump", "--url", server.uri(), "--output", tmp_path / "dump", "--verify")
        server.connect().must("CREATE DATABASE restored")
        command("restore", "--url", server.uri("restored"), tmp_path / "dump")
        for database in ["postgres", "clone", "restored"]:
            own = server.connect(database=database)
            own.must("ALTER TABLE t ADD late text DEFAULT 'good'; ALTER TABLE t RENAME TO renamed")
            assert own.value("SELECT add(1)") == "(1,x,-1.5,good)"
            assert own.value("SELECT max(j ->> 'late') FROM whole") == "good"
            assert own.value("SELECT to_jsonb || other FROM merged") == '{"a": 1, "x": 1, "y": 2}'
            assert own.value("SELECT word FROM named") == "one"
            assert own.query("SELECT add(1)").sqlstate == "23505"
            assert own.query("INSERT INTO renamed (late) VALUES ('bad')").sqlstate == "23514"


def test_an_index_keeps_the_default_argument_that_it_was_built_with(hyrax):
    own = hyrax.connect()
    function = "FUNCTION f(a int, b int DEFAULT {}) RETURNS int IMMUTABLE RETURN a * b"
    own.must(f"CREATE {function.format(2)}; CREATE TABLE t (a int); CREATE UNIQUE INDEX i ON t (f(a))")
    own.must(f"INSERT INTO t VALUES (3); CREATE OR REPLACE {function.format(3)}; INSERT INTO t VALUES (2)")
    assert own.query("INSERT INTO t VALUES (3)").sqlstate == "23505"
    assert "f(a, 2)" in own.value("SELECT pg_get_indexdef('i'::regclass)")


@pytest.mark.parametrize(
    "strategy, bound, change",
    [("HASH", "WITH (MODULUS 1, REMAINDER 0)", "ADD ATTRIBUTE c int"), ("LIST", "IN ('(1,2)')", "DROP ATTRIBUTE b")],
)
def test_a_type_cannot_change_so_that_rows_belong_in_other_partitions(hyrax, strategy, bound, change):
    own = hyrax.connect()
    own.must(f"CREATE TYPE pair AS (a int, b int); CREATE TABLE t (p pair) PARTITION BY {strategy} (p)")
    own.must(f"CREATE TABLE part PARTITION OF t FOR VALUES {bound}")
    assert own.query(f"ALTER TYPE pair {change}").sqlstate == "0A000"
    own.must(f"ALTER TYPE pair RENAME ATTRIBUTE a TO first; DROP TABLE part; ALTER TYPE pair {change}")
