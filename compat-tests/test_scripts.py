"""The results that `tests/slt/` expects of Hyrax are those of PostgreSQL."""

from pathlib import Path

import pytest

SCRIPTS = sorted((Path(__file__).parent.parent / "tests/slt").glob("*.slt"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_postgres_agrees(script, postgres):
    connection = postgres.connect()
    for record in script.read_text().strip().split("\n\n"):
        head, _, rest = record.partition("\n")
        sql, _, expected = rest.partition("\n----")
        reply = connection.query(sql)
        assert reply.sqlstate == (head.split()[2] if head.startswith("statement error") else None), sql
        if head.startswith("query"):
            values = " ".join("NULL" if value is None else value for row in reply.rows for value in row)
            assert values.split() == expected.split(), sql
