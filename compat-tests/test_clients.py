"""Real clients, unchanged."""

import datetime
import io
import os
import subprocess
import sys
import uuid
from decimal import Decimal
from pathlib import Path

import pexpect
import psycopg
import psycopg2.extras
import pytest
from conftest import client
from psycopg.types.composite import CompositeInfo, register_composite
from psycopg.types.enum import EnumInfo
from servers import PgBouncer, pg_config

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


def test_jdbc_metadata_is_that_of_postgres(furnished):
    def described(server):
        url = f"jdbc:postgresql://127.0.0.1:{server.port}/postgres?user=postgres"
        source = Path(__file__).with_name("JdbcMetadata.java")
        result = subprocess.run(["java", "-cp", "/usr/share/java/postgresql.jar", source, url], capture_output=True)
        assert result.returncode == 0, result.stderr.decode()
        return sorted(result.stdout.decode().splitlines())

    assert described(furnished[0]) == described(furnished[1])


def test_psycopg_pipeline_and_two_phase_commit(hyrax):
    with psycopg.connect(hyrax.uri()) as connection, psycopg.connect(hyrax.uri(), autocommit=True) as other:
        other.execute("CREATE TABLE t (k int PRIMARY KEY)")
        with pytest.raises(psycopg.errors.UniqueViolation), connection.pipeline():
            for k in (1, 1, 2):
                connection.execute("INSERT INTO t VALUES (%s)", [k])
        connection.rollback()
        connection.tpc_begin(connection.xid(1, "payment", "bank"))
        with connection.pipeline():
            cursors = [connection.execute("INSERT INTO t VALUES (%s) RETURNING k", [k]) for k in range(3)]
        assert [cursor.fetchone() for cursor in cursors] == [(0,), (1,), (2,)]
        connection.tpc_prepare()
        (waiting,) = other.tpc_recover()
        assert (waiting.gtrid, other.execute("SELECT count(*) FROM t").fetchone()) == ("payment", (0,))
        connection.tpc_commit()
        assert other.execute("SELECT count(*) FROM t").fetchone() == (3,)


def test_psycopg_learns_defined_types(furnished):
    with psycopg.connect(furnished[0].uri()) as connection:
        register_composite(CompositeInfo.fetch(connection, "shop.address"), connection)
        assert EnumInfo.fetch(connection, "mood").labels == ["sad", "so-so", "fine", "it's great"]
        assert connection.execute("SELECT home FROM customers WHERE id = 1", binary=True).fetchone()[0].floors == [1, 2]


def test_psycopg2(hyrax):
    connection = psycopg2.connect(hyrax.uri())
    with connection, connection.cursor() as cursor:
        for value in VALUES[:6]:
            cursor.execute("SELECT %s", [value])
            assert str(cursor.fetchone()[0]) == str(value if value != 1.5e-7 else Decimal("1.5e-7"))
        cursor.execute("CREATE TABLE t (k int, v jsonb)")
        psycopg2.extras.execute_values(cursor, "INSERT INTO t VALUES %s", [(1, psycopg2.extras.Json({"a": [1]}))])
        cursor.copy_from(io.StringIO("2\t\\N\n"), "t")
        with connection.cursor("named") as named:
            named.execute("SELECT * FROM t ORDER BY k")
            assert [*named] == [(1, {"a": [1]}), (2, None)]
    connection.close()


def test_node_postgres(hyrax):
    modules = {**os.environ, "NODE_PATH": str(Path(sys.prefix) / "node/node_modules")}
    result = subprocess.run(
        ["node", Path(__file__).with_name("node_client.js"), hyrax.uri()], capture_output=True, env=modules
    )
    assert (result.returncode, result.stdout) == (0, b"done\n"), result.stderr.decode()


def test_pgbouncer_in_transaction_mode(hyrax):
    with PgBouncer(hyrax) as pooler:
        client("pgbench", "-i", pooler.uri())
        assert "processed: 400/400" in client("pgbench", "-c8", "-t50", pooler.uri())
        first, second = (pooler.connect(application_name=name) for name in ("first", "second"))
        assert [own.must("SHOW application_name").rows for own in (first, second)] == [[["first"]], [["second"]]]
        assert first.must("SELECT count(*) FROM pgbench_history").rows == [["400"]]


def test_pgcli(furnished, tmp_path):
    home = {**os.environ, "HOME": str(tmp_path), "PAGER": "cat", "PROMPT_TOOLKIT_NO_CPR": "1"}
    pgcli = pexpect.spawn(f"{sys.prefix}/bin/pgcli", [furnished[0].uri()], env=home, timeout=60, dimensions=(99, 200))
    for typed, shown in [(r"\dt", "events_other"), (r"\d customers", "known_state"), (r"\df add", "DEFAULT 1")]:
        pgcli.expect("postgres>")
        pgcli.sendline(typed)
        pgcli.expect(shown)
    # pgcli loads its completions in the background, and offers nothing until then.
    for _ in range(60):
        pgcli.send("\x15SELECT * FROM scr\t")
        if pgcli.expect(["atch", pexpect.TIMEOUT], timeout=2) == 0:
            break
    else:
        pytest.fail("no table name was completed")
    pgcli.close()
    assert "Traceback" not in (tmp_path / ".config/pgcli/log").read_text()
