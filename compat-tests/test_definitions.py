"""Printed views mean what they meant, also after their tables have changed."""

import itertools

import pytest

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
