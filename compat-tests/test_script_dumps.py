"""The database of each script in `tests/slt/` comes back from `hyrax dump` and from `pg_dump`.

Scripts drop and change what they make, so the end of one shows little. A first run finds the moments at which a copy
has to be taken so that every object is in one. With `--slow`, every state of every definition is.
"""

import re
import subprocess

import pytest
import slt
from conftest import client, command
from servers import Hyrax, Postgres, hyrax_binary

TABLES = """SELECT oid::regclass FROM pg_class
    WHERE oid >= 16384 AND relpersistence <> 't' AND relkind IN ('r', 'S') ORDER BY oid::regclass::text"""
OBJECTS = "SELECT step::json ->> 'whole' FROM hyrax_script() step"
DEFINITIONS = "SELECT step::json -> 'action' -> 'Define' ->> 'create' FROM hyrax_script() step"


def play(script, server):
    """Runs the script, and yields the number of each record after which no transaction is open."""
    connection = server.connect(120)
    for number, record in enumerate(slt.read(script)):
        # These take most of the time, and make no object.
        if record.is_query and record.sql.startswith("SELECT"):
            continue
        is_left_out = record.only_hyrax and isinstance(server, Postgres)
        if (connection.query("") if is_left_out else record.send(connection)).status == "I":
            yield number
    connection.close()


def moments(script, query):
    """The last moment of each thing that the query lists and that is in no earlier copy."""
    with Hyrax() as server:
        watcher = server.connect()
        copied, chosen = {row[0] for row in watcher.must(query).rows}, []
        before, present = None, set()
        for number in play(script, server):
            now = {row[0] for row in watcher.must(query).rows}
            if present - now - copied:
                chosen.append(before)
                copied |= present
            before, present = number, now
    return [*chosen, before] if present - copied else chosen


def schema(server, database="postgres"):
    """As in PostgreSQL, the cast of an IN list moves to its items when it is parsed again, so it is left out."""
    text = re.sub(r"\\(un)?restrict .*", "", client("pg_dump", "--schema-only", server.uri(database)))
    return re.sub(r"(?<=ANY|ALL) \(+ARRAY\[.*", lambda rest: re.sub(r"::text(\[])?|[()]", "", rest[0]), text)


def schema_lines(server, database="postgres"):
    """In no order and without the commas between columns, since a child's columns may change their order."""
    return sorted(line.removesuffix(",") for line in schema(server, database).splitlines())


def rows(server, database="postgres"):
    """By the names of the columns, since a child's may change their order."""
    connection, found = server.connect(database=database), {}
    for (table,) in connection.must(TABLES).rows:
        reply = connection.must(f"SELECT * FROM ONLY {table}")
        names = [name for name, _ in reply.columns]
        named = [
            {name: value for name, value in zip(names, row, strict=True) if name != "log_cnt"} for row in reply.rows
        ]
        found[table] = sorted(repr(sorted(row.items())) for row in named)
    connection.close()
    return found


def copy_with_pg_dump(source_uri, target, folder):
    """Into the database `other`. Returns the errors."""
    target.connect().must("CREATE DATABASE other TEMPLATE template0")
    client("pg_dump", "--file", folder / "script", source_uri)
    return re.findall("ERROR: .*", client("psql", "-Xq", "--file", folder / "script", target.uri("other")))


def postgres_can_copy(script, moment, folder):
    """It cannot if, say, a check fails for anyone but the role that inserted the rows."""
    with Postgres() as server:
        assert moment in play(script, server)
        return not copy_with_pg_dump(server.uri(), server, folder)


def assert_comes_back(server, script, moment, folder):
    wanted = schema_lines(server, "lasting"), rows(server, "lasting")
    command("dump", "--url", server.uri(), "--output", folder / "dump")
    with Hyrax() as target:
        # This also makes the roles, which `pg_dump` leaves out.
        restore = [hyrax_binary(), "restore", "--url", target.uri(), folder / "dump"]
        if (result := subprocess.run(restore, capture_output=True, text=True)).returncode:
            assert not postgres_can_copy(script, moment, folder), result.stderr
            assert "is committed" in command(*restore[1:], "--skip-errors", fails=True)
            assert rows(target).keys() == wanted[1].keys()
            return
        assert (schema_lines(target), rows(target)) == wanted
        if errors := copy_with_pg_dump(server.uri("lasting"), target, folder):
            assert not postgres_can_copy(script, moment, folder), errors
            return
        assert (schema_lines(target, "other"), rows(target, "other")) == wanted


@pytest.mark.parametrize(
    "query", [pytest.param(OBJECTS, id="objects"), pytest.param(DEFINITIONS, id="definitions", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("script", slt.SCRIPTS, ids=slt.name)
def test_the_database_of_a_script_comes_back(script, query, tmp_path):
    chosen = moments(script, query)
    with Hyrax() as server:
        for number in play(script, server):
            if number in chosen:
                print(f"After record {number} of {script.name}")
                # A clone lacks what ends with the script's session, and no dump can have that.
                admin = server.connect()
                admin.must("CREATE DATABASE lasting TEMPLATE postgres")
                assert_comes_back(server, script, number, tmp_path)
                admin.must("DROP DATABASE lasting WITH (FORCE)")
                admin.close()
