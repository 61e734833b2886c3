"""What the tests of a follower share."""

import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from servers import Follower, Primary

EVERYTHING = "CREATE PUBLICATION everything FOR ALL TABLES"
# `scripts/setup --bench` installs it.
POSTGRES_18 = Path(".venv/postgres18/bin").resolve()
needs_18 = pytest.mark.skipif(not POSTGRES_18.exists(), reason="needs PostgreSQL 18")


def routed(connection):
    return int(connection.value("SELECT max(routed) FROM hyrax_follow"))


def local_rows(connection, sql):
    before = routed(connection)
    rows = connection.must(sql).rows
    assert routed(connection) == before, sql
    return rows


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def answer(connection, sql):
    reply = connection.query(sql)
    return reply.sqlstate, reply.columns, reply.rows


def assert_same(ours, theirs, queries):
    assert {sql: answer(ours, sql) for sql in queries} == {sql: answer(theirs, sql) for sql in queries}


def await_state(connection, table, state="following"):
    query = f"SELECT state FROM hyrax_follow WHERE table_name = 'public.{table}' AND connected"
    eventually(lambda: connection.must(query).rows == [[state]])


def set_rule(primary, rule):
    """Puts a line first in `pg_hba.conf`."""
    rules, admin = primary.data / "pg_hba.conf", primary.connect()
    loaded = admin.value("SELECT pg_conf_load_time()")
    rules.write_text(f"{rule}\n{rules.read_text()}")
    admin.must("SELECT pg_reload_conf()")
    eventually(lambda: admin.value("SELECT pg_conf_load_time()") != loaded)
    admin.close()


@contextmanager
def pair(setup, *flags, **options):
    with Primary(**options) as primary:
        primary.connect().must(setup)
        with Follower(primary, *flags) as follower:
            yield primary, follower


@contextmanager
def away(follower):
    """The follower sees none of the catalog's states in between."""
    follower.kill()
    yield
    follower.start()
