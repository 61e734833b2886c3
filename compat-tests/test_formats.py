"""What release 1 wrote opens whole. `formats/make_1.py` tells what each sample holds.

PostgreSQL runs the scripts that the samples were made from, and so gives the right answers.
"""

import shutil
import socket
from pathlib import Path

import psycopg
import pytest
from conftest import client, command
from servers import Hyrax

FORMATS = Path(__file__).with_name("formats")
RELATIONS = """SELECT c.oid::regclass::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p', 'v', 'm') AND nspname IN ('public', 'shop')"""


def unpacked(name, *flags):
    server = Hyrax(durable=True, flags=flags)
    shutil.unpack_archive(FORMATS / f"1.{name}.tar.xz", server.data, filter="data")
    return server


def assert_undamaged(server):
    assert "No damage" in command("check", "--data", server.data)


def crash(server):
    server.kill()
    assert_undamaged(server)
    server.start()


def play(server, *scripts):
    client("psql", "-Xqv", "ON_ERROR_STOP=1", server.uri(), *(f"--file={FORMATS / script}" for script in scripts))


def outcome(connection, statement):
    reply = connection.query(statement)
    return reply.sqlstate or (
        reply.tags,
        reply.columns and [name for name, _ in reply.columns],
        sorted(reply.rows, key=repr),
    )


def contents(server):
    connection = server.connect()
    return {name: outcome(connection, f"TABLE {name}") for (name,) in connection.must(RELATIONS).rows}


def outcomes(server, script):
    connection, lines = server.connect(), (FORMATS / script).read_text().splitlines()
    return [(line, outcome(connection, line)) for line in lines if not line.startswith("--")]


def restore(server, *names):
    command("restore", "--url", server.uri(), *(FORMATS / f"1.{name}.dump" for name in names))


def assert_same_behaviour(ours, theirs, script):
    assert contents(ours) == contents(theirs)
    pairs = zip(outcomes(ours, script), outcomes(theirs, script), strict=True)
    assert [(own, other) for own, other in pairs if own != other] == []
    assert contents(ours) == contents(theirs)


def test_every_kind_of_object_opens(postgres):
    play(postgres, "1.objects.sql")
    server = unpacked("objects")
    assert_undamaged(server)
    with server:
        assert contents(server) == contents(postgres)
        crash(server)
        assert_same_behaviour(server, postgres, "1.checks.sql")
        crash(server)
        assert contents(server) == contents(postgres)
        # Its foreign key is switched off, which no dump records.
        server.connect().must("INSERT INTO loose VALUES (99)")


def test_faulty_definitions_spoil_nothing_else(postgres):
    play(postgres, "1.objects.sql", "1.faulty.sql")
    with unpacked("faulty") as server:
        assert contents(server) == contents(postgres)
        for name in ["v_from_aggregate", "v_from_window", "v_from_set", "v_from_nested", "v_from_common", "grown"]:
            statement = f"TABLE faulty.{name}"
            assert outcome(server.connect(), statement) == outcome(postgres.connect(), statement)


def test_faulty_definitions_are_corrected(hyrax, postgres, tmp_path):
    play(postgres, "1.objects.sql", "1.faulty.sql")
    with unpacked("faulty") as server:
        assert_same_behaviour(server, postgres, "1.corrected.sql")
        crash(server)
        own = server.connect()
        # It has let in rows without seeing their last column.
        assert own.value("SELECT convalidated FROM pg_constraint WHERE conname = 'clean_before'") == "f"
        # Bodies whose names had been taken from them are as they were.
        assert own.value("SELECT faulty.rate()") == "99"
        assert own.query("SELECT faulty.fee()").sqlstate == "42P01"
        command("dump", "--url", server.uri(), "--output", tmp_path / "dump")
        command("restore", "--url", hyrax.uri(), tmp_path / "dump")
        assert contents(hyrax) == contents(server)
        own.must("DROP FUNCTION faulty.fee, faulty.toll, faulty.on_base")


def test_every_kind_of_object_is_restored(hyrax, postgres):
    play(postgres, "1.objects.sql")
    restore(hyrax, "objects")
    assert_same_behaviour(hyrax, postgres, "1.checks.sql")


def test_a_clone_keeps_its_own_rows_and_settings():
    with unpacked("objects") as server:
        original, clone = server.connect(), server.connect(database="clone")
        # The session that had temporary tables was open when the sample was cloned, and when it was killed.
        for each in [original, clone]:
            assert each.must("SELECT relname FROM pg_class WHERE relpersistence = 't'").rows == []
        assert original.value("SELECT shelf FROM jars") == "top"
        assert clone.value("SELECT shelf FROM jars") == "cloned"
        assert clone.value("SELECT born FROM people WHERE id = 1") == "02.01.1990"
        assert server.connect(user="ann").value("SHOW work_mem") == "7MB"
        assert server.connect(user="ann", database="clone").value("SHOW work_mem") == "9MB"
        facts = "SELECT datdba::regrole, datconnlimit, datacl, shobj_description(oid, 'pg_database') FROM pg_database"
        assert original.must(f"{facts} WHERE datname = 'clone'").rows == [
            ["keeper", "9", "{=c/keeper,keeper=CTc/keeper}", "A copy"]
        ]


def test_passwords_hold(secrets):
    server = unpacked("objects", *map(str, secrets.password))
    server.probe = lambda: socket.create_connection(("127.0.0.1", server.port)).close()
    with server:
        psycopg.connect(server.uri(), user="ann", password="ann's secret").close()
        # That of bob has expired.
        for user, password in [("ann", "wrong"), ("bob", "bob's secret")]:
            with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
                psycopg.connect(server.uri(), user=user, password=password)


def test_a_spilled_load_is_redone_from_the_log():
    server = unpacked("unfinished")
    assert_undamaged(server)
    with server:
        for added in range(2):
            own = server.connect()
            assert own.must("SELECT count(*), sum(id) FROM loaded WHERE id >= 0").rows == [["4000", "7998000"]]
            assert own.value("SELECT count(*) FROM loaded WHERE word = 'word 3'") == str(571 + added)
            assert own.value("SELECT sum(n) FROM counted, pg_roles WHERE rolname = 'latecomer'") == "6"
            assert own.query("INSERT INTO loaded VALUES (2000, '')").sqlstate == "23505"
            own.must(f"INSERT INTO loaded VALUES ({-1 - added}, 'word 3')")
            crash(server)


@pytest.mark.parametrize("ending", ["COMMIT", "ROLLBACK"])
def test_prepared_transactions_keep_their_locks_and_end(ending):
    names = ["rows", "schema", "serializable", "spilled"]
    blocked = [
        "UPDATE accounts SET balance = 0 WHERE id = 1",
        "DELETE FROM accounts WHERE id = 3",
        "INSERT INTO accounts VALUES (5, 0)",
        "SELECT pg_advisory_xact_lock(7)",
        "SELECT pg_advisory_xact_lock(1, 2)",
        "TABLE altered",
        "CREATE SCHEMA fresh",
    ]
    # After a commit, and after a rollback.
    ends = {
        "SELECT array_agg((id, balance) ORDER BY id) FROM accounts": (
            '{"(1,90)","(3,100)","(4,100)","(5,50)"}',
            '{"(1,100)","(2,100)","(3,100)","(4,100)"}',
        ),
        "SELECT altered FROM altered": ("(1,4)", "(1)"),
        "SELECT n FROM dropped": ("42P01", "1"),
        "SELECT counted FROM fresh.counted": ("(s,1)", "42P01"),
        "SELECT fresh.count_items()": ("1", "3F000"),
        "INSERT INTO fresh.items (size) VALUES ('l')": ("23514", "42P01"),
        "SELECT count(*) FROM pg_roles WHERE rolname IN ('newcomer', 'latecomer')": ("2", "1"),
        "SELECT sum(n) FROM bulk": ("2001000", "42P01"),
        "SELECT count(*) FROM tallies": ("1", "0"),
    }
    with unpacked("unfinished") as server:
        crash(server)
        own = server.connect()
        assert own.must("SELECT gid, owner, database FROM pg_prepared_xacts ORDER BY 1").rows == [
            [name, "postgres", "postgres"] for name in names
        ]
        for statement in blocked:
            assert own.query(f"SET LOCAL lock_timeout = 1; {statement}").sqlstate == "55P03", statement
        for name in names:
            own.must(f"{ending} PREPARED '{name}'")
        for _ in range(2):
            own = server.connect()
            for statement, values in ends.items():
                reply = own.query(statement)
                assert (reply.sqlstate or reply.rows[0][0]) == values[ending == "ROLLBACK"], statement
            crash(server)


MEMOS = "SELECT count(*), sum(stars), count(*) FILTER (WHERE m = 'blue'), min(body) FROM memos"


def test_a_chain_of_increments_is_restored(hyrax):
    restore(hyrax, "chain-0", "chain-1", "chain-2")
    own = hyrax.connect()
    assert own.must(MEMOS).rows == [["52", "158", "51", "a\tb\n"]]
    assert own.must("SELECT count(*), to_regclass('gone') FROM twins").rows == [["2", None]]
    assert own.value("INSERT INTO memos DEFAULT VALUES RETURNING id") == "103"


def test_a_chain_of_increments_goes_on(hyrax, tmp_path):
    with unpacked("unfinished") as server:
        own = server.connect(database="chain")
        assert own.value("SELECT count(*) FROM hyrax_dumps") == "3"
        own.must("DELETE FROM memos WHERE id = 2; UPDATE memos SET stars = 0 WHERE id = 3")
        last = FORMATS / "1.chain-2.dump"
        command("dump", "--url", server.uri("chain"), "--output", tmp_path / "next", "--since", last)
    command("restore", "--url", hyrax.uri(), *sorted(FORMATS.glob("1.chain-*.dump")), tmp_path / "next")
    assert hyrax.connect().must(MEMOS).rows == [["51", "152", "50", "a\tb\n"]]


def test_a_follower_opens_and_outlives_its_primary():
    # The port is taken, but nothing listens there.
    absent = socket.socket()
    absent.bind(("127.0.0.1", 0))
    url = f"postgresql://postgres@127.0.0.1:{absent.getsockname()[1]}/postgres"
    flags = ("--follow", url, "--publication", "everything", "--follow-routing=off")
    server = unpacked("follower", *flags, "-c", "follow_freshness=applied")
    assert_undamaged(server)
    with absent, server:
        for _ in range(2):
            own = server.connect()
            assert own.must("TABLE keyed").rows == [["2", "Two", "glad", "2", "4"], ["3", "Three", "glad", "3", "6"]]
            assert own.must("TABLE shop.whole ORDER BY t").rows == [["1", "a"], ["1", "b"]]
            assert own.value("SELECT sum(k) FROM part") == "3"
            assert own.query("DELETE FROM keyed").sqlstate == "25006"
            crash(server)
        server.connect().must("SELECT hyrax_stop_following(force => true)")
        server.flags = ()
        crash(server)
        own = server.connect()
        assert own.query("INSERT INTO keyed (id, word) VALUES (4, 'TWO')").sqlstate == "23505"
        assert own.value("INSERT INTO keyed (id, word) VALUES (4, 'Four') RETURNING twice") == "8"
