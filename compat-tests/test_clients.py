"""Real clients, unchanged."""

import datetime
import subprocess
import uuid
from decimal import Decimal
from pathlib import Path

import psycopg
import pytest
from servers import pg_config

PSQL_SCRIPT = r"""
\set VERBOSITY default
CREATE TABLE pets (id serial PRIMARY KEY, name text NOT NULL UNIQUE, weight numeric(5, 2) CHECK (weight > 0));
INSERT INTO pets (name, weight) VALUES ('Ada', 4.256), ('Bo', NULL) RETURNING *;
INSERT INTO pets (name) VALUES ('Bo');
INSERT INTO pets (name, weight) VALUES ('Cy', -1);
SELECT 'é', wieght FROM pets;
\copy pets (name) FROM STDIN
Di
\.
SELECT count(*) AS total FROM pets \gset
\echo :total
DROP TABLE IF EXISTS absent;
"""

VALUES = [
    True, -7, 2**40, 1.5e-7, Decimal("-12345678901234567890.0012300"), Decimal("0.00"), "żółw 🐢", b"\0\xff",
    datetime.date(1999, 12, 31), datetime.datetime(2024, 2, 29, 1, 2, 3, 400), datetime.time(23, 59),
    datetime.datetime(1969, 7, 20, 20, 17, tzinfo=datetime.UTC), datetime.timedelta(-3, 5), uuid.UUID(int=5), [1, None],
]  # fmt: skip


def test_psql_prints_what_it_does_for_postgres(hyrax, postgres):
    def transcript(server):
        command = [pg_config("bindir") / "psql", "-X", server.uri()]
        output = subprocess.run(command, input=PSQL_SCRIPT, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        return [line for line in output.stdout.splitlines() if not line.startswith("HINT")]

    assert transcript(hyrax) == transcript(postgres)


@pytest.mark.parametrize("binary", [False, True])
def test_psycopg_values_round_trip(binary, hyrax):
    with psycopg.connect(hyrax.uri()) as connection:
        for value in VALUES:
            (back,) = connection.execute("SELECT %b" if binary else "SELECT %t", [value], binary=binary).fetchone()
            assert (back, str(back)[:26]) == (value, str(value)[:26])


def test_psycopg_batches_prepares_cursors_and_copy(hyrax):
    with psycopg.connect(hyrax.uri()) as connection, connection.cursor() as cursor:
        cursor.execute("CREATE TABLE t (k int PRIMARY KEY, v text)")
        cursor.executemany("INSERT INTO t VALUES (%s, %s)", [(k, str(k)) for k in range(200)])
        with cursor.copy("COPY t FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(["int4", "text"])
            copy.write_row((200, "200"))
        for k in range(190, 201):
            assert cursor.execute("SELECT v FROM t WHERE k = %s", [k], prepare=True).fetchall() == [(str(k),)]
        with pytest.raises(psycopg.errors.UniqueViolation) as raised, connection.transaction():
            cursor.execute("INSERT INTO t VALUES (1)")
        assert (raised.value.diag.constraint_name, raised.value.diag.table_name) == ("t_pkey", "t")
        with connection.cursor("named") as named:
            assert [k for (k,) in named.execute("SELECT k FROM t WHERE k > %s ORDER BY k", [49])] == [*range(50, 201)]
        connection.rollback()
        assert cursor.execute("SELECT to_regclass('t')").fetchone() == (None,)


def test_an_idle_listener_hears_of_commits_only(hyrax):
    with psycopg.connect(hyrax.uri(), autocommit=True) as listener, psycopg.connect(hyrax.uri()) as sender:
        listener.execute("LISTEN news")
        sender.execute("NOTIFY news, 'rolled back'")
        sender.rollback()
        sender.execute("NOTIFY other; NOTIFY news, 'a'; NOTIFY news, 'a'; SELECT pg_notify('news', 'b')")
        sender.commit()
        assert [heard.payload for heard in listener.notifies(timeout=20, stop_after=2)] == ["a", "b"]


def test_jdbc(hyrax):
    source = Path(__file__).with_name("JdbcClient.java")
    url = f"jdbc:postgresql://127.0.0.1:{hyrax.port}/postgres?user=postgres&prepareThreshold=2"
    result = subprocess.run(["java", "-ea", "-cp", "/usr/share/java/postgresql.jar", source, url], capture_output=True)
    assert (result.returncode, result.stdout) == (0, b"done\n"), result.stderr.decode()
