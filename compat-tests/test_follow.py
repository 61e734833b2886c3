"""Following a real PostgreSQL: exact reads, recovery, routing, changes of schema, and stopping."""

import itertools
import random
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest
from conftest import client, command
from following import EVERYTHING, eventually, local_rows, pair, routed
from servers import Follower, Guarded, Postgres, Primary

TABLES = """
    CREATE TABLE keyed (id int PRIMARY KEY, n int, big text);
    ALTER TABLE keyed ALTER big SET STORAGE EXTERNAL;
    CREATE TABLE whole (id int, n int, big text);
    ALTER TABLE whole REPLICA IDENTITY FULL;
    CREATE TABLE indexed (id int NOT NULL, n int, big text);
    CREATE UNIQUE INDEX by_id ON indexed (id);
    ALTER TABLE indexed REPLICA IDENTITY USING INDEX by_id;
    CREATE TABLE idle AS SELECT 1 AS one;
    INSERT INTO keyed VALUES (1, 1, 'first');
"""
NAMES = ["keyed", "whole", "indexed"]
DIGEST = "SELECT " + ", ".join(
    f"(SELECT (count(*), sum(id * 31 + n * (id + one)), sum(length(big)))::text FROM {name}, idle)" for name in NAMES
)


@pytest.fixture
def primary():
    with Primary(flags=("logical_decoding_work_mem=64kB",)) as server:
        server.connect().must(TABLES + "CREATE PUBLICATION everything FOR ALL TABLES")
        yield server


@pytest.fixture
def follower(primary):
    with Follower(primary) as server:
        yield server.await_copies()


@pytest.fixture
def unrouted(primary):
    """Whatever it answers comes from its copy."""
    with Follower(primary, "--follow-routing=off", "-c", "follow_max_wait=30s") as server:
        yield server.await_copies()


def change(dice):
    table, key, other = dice.choice(NAMES), dice.randrange(40), dice.randrange(40)
    size = dice.choice([1, 3000])
    return dice.choices(
        [
            f"INSERT INTO {table} VALUES ({key}, {other}, repeat('x', {size})) ON CONFLICT DO NOTHING",
            f"UPDATE {table} SET n = n + {other} WHERE id = {key}",
            f"UPDATE {table} SET id = {other} WHERE id = {key}",
            f"DELETE FROM {table} WHERE id = {key}",
            # Too large for the primary to hold back until it commits.
            f"INSERT INTO keyed SELECT g, g, '' FROM generate_series({key + 1}000, {key + 1}600) g;"
            f"DELETE FROM keyed WHERE id >= 1000 AND id <> {key + 1}001",
            "DELETE FROM keyed WHERE id >= 1000",
        ],
        [40, 40, 10, 15, 0.3, 3],
    )[0]


def write(server, seed, is_done):
    dice, connection = random.Random(seed), None
    while not is_done.wait(0.02):
        try:
            connection = connection or server.connect()
            connection.query("BEGIN; SET LOCAL lock_timeout = '20ms'")
            for _ in range(dice.randint(1, 4)):
                undone = dice.random() < 0.2
                connection.query(f"SAVEPOINT s; {change(dice)}; {'ROLLBACK TO' if undone else 'RELEASE'} s")
            ending, name = dice.choice(["COMMIT"] * 4 + ["ROLLBACK"]), f"'{seed} {dice.random()}'"
            if dice.random() < 0.2:
                connection.query(f"PREPARE TRANSACTION {name}")
                ending += f" PREPARED {name}"
            connection.query(ending)
        except OSError:
            connection = None


@contextmanager
def writers(server):
    is_done = threading.Event()
    with ThreadPoolExecutor() as pool:
        running = [pool.submit(write, server, seed, is_done) for seed in range(3)]
        try:
            yield
        finally:
            is_done.set()
    for writer in running:
        writer.result()


def assert_equal_tables(primary, follower):
    ours, theirs = follower.await_copies().connect(), primary.connect()
    for name in NAMES:
        query = f"SELECT * FROM {name} ORDER BY 1, 2, 3"
        assert local_rows(ours, query) == theirs.must(query).rows


@pytest.mark.parametrize("count", [400, pytest.param(10_000, marks=pytest.mark.slow)])
def test_reads_equal_the_primary_under_the_same_snapshot(primary, count):
    # The first copy is taken under load too.
    with writers(primary), Follower(primary) as follower:
        ours, theirs, states = follower.await_copies().connect(), primary.connect(), []
        for attempts in itertools.count():
            assert attempts < 20 + 2 * len(states), "too many reads are routed"
            if len(states) == count:
                break
            before = routed(ours)
            ours.must("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            rows = ours.must(DIGEST).rows
            assert ours.must(DIGEST).rows == rows
            if routed(ours) == before:
                states.append(tuple(rows[0]))
            snapshot = ours.value("SELECT pg_export_snapshot()")
            theirs.must(f"BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'")
            assert theirs.must(DIGEST).rows == rows
            theirs.must("COMMIT")
            ours.must("COMMIT")
        assert len(set(states)) > count // 10
        assert "copied again" not in follower.log()
        if count > 400:
            assert int(theirs.value("SELECT stream_txns FROM pg_stat_replication_slots")) > 0


def test_a_write_is_read_at_once(primary, unrouted):
    ours, theirs = unrouted.connect(), primary.connect()
    with writers(primary):
        for number in range(200):
            theirs.must(f"INSERT INTO idle VALUES ({number})")
            while (reply := ours.query("SELECT count(*) FROM idle")).sqlstate == "40001":
                pass
            assert reply.rows == [[str(number + 2)]], reply


def test_a_commit_that_is_flushed_and_not_yet_visible(primary, unrouted):
    ours, theirs, held = unrouted.connect(), primary.connect(), primary.connect()
    theirs.must("ALTER SYSTEM SET synchronous_standby_names = 'absent'")
    theirs.must("SELECT pg_reload_conf(), pg_sleep(0.3); SET synchronous_commit = local")
    held.send(("Q", b"UPDATE keyed SET n = 2\0"))
    applied = unrouted.connect(follow_freshness="applied")
    eventually(lambda: applied.value("SELECT n FROM keyed") == "2")
    time.sleep(1)
    assert ours.value("SELECT n FROM keyed") == theirs.value("SELECT n FROM keyed") == "1"
    # Now the primary shows a later commit without the earlier one, and no point in its log equals that.
    theirs.must("INSERT INTO idle VALUES (2)")
    both = "SELECT n, (SELECT count(*) FROM idle) FROM keyed"
    assert ours.query(both).sqlstate == "40001"
    unrouted.kill()
    unrouted.flags = tuple(flag for flag in unrouted.flags if "routing" not in flag)
    unrouted.start()
    ours = unrouted.connect()
    assert ours.must(both).rows == [["1", "2"]]
    theirs.must("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
    held.reply()
    assert local_rows(ours, both) == [["2", "2"]]


def test_killing_either_side(primary, follower):
    with writers(primary):
        for victim in [follower, primary, follower, follower, primary]:
            time.sleep(0.8)
            victim.kill()
            victim.start()
    assert_equal_tables(primary, follower)
    assert "copied again" not in follower.log()


def test_while_the_primary_is_down(primary, follower):
    ours = follower.connect()
    primary.kill()
    assert "could not connect" in ours.query("SELECT n FROM keyed").message
    ours.must("SET follow_freshness = 'applied'")
    assert ours.value("SELECT n FROM keyed") == "1"
    eventually(lambda: ours.value("SELECT bool_or(connected) FROM hyrax_follow") == "f")
    follower.kill()
    follower.start()
    assert follower.connect(follow_freshness="applied").value("SELECT n FROM keyed") == "1"


@pytest.mark.parametrize(
    "statement",
    [
        "TRUNCATE keyed; INSERT INTO keyed VALUES (5, 5)",
        "ALTER TABLE keyed ADD extra float8 DEFAULT random()",
        "ALTER TABLE keyed ALTER n TYPE int USING n + 7",
        "ALTER TABLE keyed DROP big; UPDATE keyed SET n = 3",
        "ALTER TABLE keyed RENAME TO old; ALTER TABLE whole RENAME TO keyed",
        "CREATE TYPE mood AS ENUM ('b', 'a'); ALTER TABLE keyed ADD m mood DEFAULT 'a'",
        "ALTER TABLE keyed ADD g int GENERATED ALWAYS AS (n * 2) STORED",
        "DROP TABLE keyed; CREATE TABLE keyed (id int, n jsonb); INSERT INTO keyed VALUES (1, '[1.50]')",
    ],
)
def test_a_change_of_schema(primary, follower, statement):
    ours, theirs, query = follower.connect(), primary.connect(), "SELECT to_json(k)::text FROM keyed k"
    ours.must(query)
    theirs.must(statement)
    assert ours.must(query).rows == theirs.must(query).rows
    follower.await_copies()
    theirs.must("INSERT INTO keyed (id, n) VALUES (9, '9')")
    assert sorted(local_rows(ours, query)) == sorted(theirs.must(query).rows)


def test_routing(primary, follower):
    with psycopg.connect(follower.uri(), autocommit=True) as ours:
        for number in range(2, 12):
            assert ours.execute("INSERT INTO keyed VALUES (%s, 0) RETURNING id", [number]).fetchall() == [(number,)]
            assert ours.execute("SELECT count(*) FROM keyed WHERE id <= %s", [number]).fetchall() == [(number,)]
        with ours.transaction(force_rollback=True):
            with ours.cursor().copy("COPY keyed (id) FROM STDIN") as copy:
                copy.write_row([50])
            assert ours.execute("SELECT id FROM keyed WHERE id = 50 FOR UPDATE").fetchall() == [(50,)]
        with pytest.raises(psycopg.errors.UniqueViolation):
            ours.execute("INSERT INTO keyed VALUES (1)")
        ours.execute("CREATE TEMP TABLE keyed AS SELECT 0 AS id")
        assert ours.execute("SELECT id FROM keyed").fetchall() == [(0,)]
        threading.Timer(0.3, ours.cancel).start()
        with pytest.raises(psycopg.errors.QueryCanceled):
            ours.execute("SELECT pg_sleep(30)")
    ours = follower.connect()
    ours.must("SET TimeZone = 'Asia/Tokyo'")
    assert local_rows(ours, "SELECT to_timestamp(0), count(*) FROM keyed") == [["1970-01-01 09:00:00+09", "11"]]
    client("pgbench", "-iq", follower.uri())
    for mode in ["simple", "extended", "prepared"]:
        client("pgbench", "-n", "-c2", "-t20", "-M", mode, "-b", "tpcb", "-b", "select", follower.uri())
    query = "SELECT sum(abalance), count(*) FROM pgbench_accounts"
    assert local_rows(follower.await_copies().connect(), query) == primary.connect().must(query).rows


def test_without_routing(unrouted):
    ours = unrouted.connect()
    for statement in ["DELETE FROM keyed", "CREATE TABLE t ()", "SELECT FROM keyed FOR UPDATE", "TRUNCATE keyed"]:
        assert ours.query(statement).sqlstate == "25006", statement
    assert ours.query("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT FROM keyed").sqlstate == "0A000"


def test_a_role_has_the_rights_that_it_has_on_the_primary(primary, follower):
    theirs = primary.connect()
    theirs.must("CREATE ROLE ann LOGIN; GRANT SELECT ON keyed TO ann")
    ann = follower.connect(user="ann")
    assert local_rows(ann, "SELECT n FROM keyed") == [["1"]]
    for statement in ["SELECT * FROM whole", "DELETE FROM keyed", "SELECT hyrax_stop_following()"]:
        assert ann.query(statement).sqlstate == "42501", statement
    theirs.must("ALTER TABLE keyed ENABLE ROW LEVEL SECURITY")
    assert ann.must("SELECT n FROM keyed").rows == []
    theirs.must("ALTER TABLE keyed DISABLE ROW LEVEL SECURITY; REVOKE SELECT ON keyed FROM ann")
    assert ann.query("SELECT n FROM keyed").sqlstate == "42501"
    theirs.must("CREATE ROLE bob LOGIN PASSWORD 'secret'")
    rules = primary.data / "pg_hba.conf"
    rules.write_text("host all bob all scram-sha-256\n" + rules.read_text())
    theirs.must("SELECT pg_reload_conf(), pg_sleep(0.3)")
    with psycopg.connect(follower.uri(), user="bob", password="secret") as bob:
        assert bob.execute("SELECT current_user").fetchall() == [("bob",)]
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        psycopg.connect(follower.uri(), user="bob", password="wrong")


def test_stopping_leaves_a_writable_database(primary, follower):
    ours, theirs = follower.connect(), primary.connect()
    theirs.must(
        "CREATE TABLE child (id serial PRIMARY KEY, parent int REFERENCES keyed); INSERT INTO child DEFAULT VALUES"
    )
    ours.must("SELECT hyrax_stop_following()")
    assert theirs.value("SELECT count(*) FROM pg_replication_slots") == "0"
    assert ours.value("INSERT INTO child (parent) VALUES (1) RETURNING id") == "2"
    follower.kill()
    follower.flags = ()
    follower.start()
    assert follower.connect().query("INSERT INTO child (parent) VALUES (7)").sqlstate == "23503"
    assert theirs.value("SELECT count(*) FROM child") == "1"


def test_what_is_wrong_is_explained(primary, follower):
    def complaint(url, publication="everything"):
        return command("serve", "--memory", "--port=0", "--follow", url, "--publication", publication, fails=True)

    theirs = primary.connect()
    theirs.must("CREATE ROLE ann LOGIN")
    assert "REPLICATION" in complaint(primary.uri().replace("postgres@", "ann@"))
    assert "no publication" in complaint(primary.uri(), "other")
    with Postgres() as plain:
        assert "wal_level" in complaint(plain.uri())
    follower.kill()
    assert "--follow" in command("serve", "--data", follower.data, "--port=0", fails=True)
    drop = "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots"
    eventually(lambda: not theirs.query(drop).sqlstate)
    theirs.must("UPDATE keyed SET n = 2")
    follower.start()
    ours = follower.connect()
    eventually(lambda: "is lost" in (ours.value("SELECT max(problem) FROM hyrax_follow") or ""))
    assert ours.value("SELECT n FROM keyed") == "2"


def test_metrics(primary):
    with Guarded("--follow", primary.uri(), "--publication", "everything") as server:
        sample = b'hyrax_follow_safe_lsn{table="public.keyed"}'
        eventually(lambda: sample in urllib.request.urlopen(f"http://{server.http}/metrics").read())


def test_commits_that_are_not_flushed_yet():
    setup = f"CREATE TABLE t (id int PRIMARY KEY); {EVERYTHING}"
    flags = ("--follow-routing=off", "-c", "follow_max_wait=5s")
    with pair(setup, *flags, flags=("wal_writer_delay=10s",)) as (primary, follower):
        ours, theirs = follower.await_copies().connect(), primary.connect(synchronous_commit="off")
        for count in range(1, 30):
            theirs.must(f"INSERT INTO t VALUES ({count})")
            assert ours.value("SELECT count(*) FROM t") == str(count)
        # Reads alone write nothing there, even beside an open transaction.
        theirs.must("BEGIN; INSERT INTO t VALUES (0)")
        for _ in range(20):
            assert ours.value("SELECT count(*) FROM t") == "29"
        assert int(primary.connect().value("SELECT txid_current()")) == int(theirs.value("SELECT txid_current()")) + 1
        theirs.must("COMMIT")
        ours.must("SELECT hyrax_stop_following()")
        assert ours.value("SELECT count(*) FROM t") == "30"
