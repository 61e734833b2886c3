"""Who gets into a follower, with which rights, and how a session keeps up with its twin on the primary."""

import shutil
import subprocess
import time

import psycopg
import pytest
from following import (
    EVERYTHING,
    POSTGRES_18,
    assert_same,
    await_state,
    away,
    eventually,
    local_rows,
    needs_18,
    pair,
    set_rule,
)
from servers import Follower, Primary

SETUP = f"""
    CREATE TABLE t AS SELECT 1 AS id;
    CREATE ROLE bob LOGIN PASSWORD 'secret'; CREATE ROLE ann LOGIN; GRANT SELECT ON t TO bob, ann;
    {EVERYTHING}
"""


def log_in(server, user="bob", password="secret", **options):
    return psycopg.connect(server.uri(), user=user, password=password, autocommit=True, **options)


def test_trust_does_not_stand_in_for_a_password():
    with pair(SETUP, flags=("max_connections=12", "superuser_reserved_connections=0")) as (primary, follower):
        set_rule(primary, "host all bob all scram-sha-256")
        primary.connect().must("ALTER ROLE ann SET TimeZone = 'Asia/Tokyo'")
        log_in(follower.await_copies()).close()
        log_in(follower, "ann").close()
        held = []
        with pytest.raises(ConnectionError, match="53300"):
            while True:
                held.append(primary.connect())
        with pytest.raises(psycopg.OperationalError, match="too many clients"):
            log_in(follower, password="wrong")
        primary.kill()
        for _ in range(2):
            with pytest.raises(psycopg.OperationalError, match="primary is needed"):
                log_in(follower, password="wrong")
            assert follower.connect(user="ann", follow_freshness="applied").value("TABLE t") == "1"
            follower.kill()
            follower.start()
        # A session that began without the primary takes on its role's settings before any exact read.
        ann = follower.connect(user="ann")
        primary.start()
        query = "SELECT to_timestamp(id) FROM t"
        assert ann.value(query) == "1970-01-01 09:00:01+09"
        follower.await_copies()
        assert local_rows(ann, query) == [["1970-01-01 09:00:01+09"]]


@pytest.mark.parametrize("routing", ["on", "off"])
def test_a_plain_role_does_not_get_its_namesakes_powers(routing):
    setup = SETUP + "; CREATE SCHEMA ann; CREATE TABLE ann.own AS SELECT 2; GRANT USAGE ON SCHEMA ann TO ann"
    with pair(setup + "; GRANT SELECT ON ann.own TO ann", f"--follow-routing={routing}") as (primary, follower):
        follower.await_copies().connect(database="template1").must("CREATE ROLE ann SUPERUSER LOGIN")

        def assert_plain(ann):
            assert ann.must("SELECT * FROM t, own").rows == [["1", "2"]]
            for statement in [
                "SELECT hyrax_stop_following(force => true)",
                "SELECT rolpassword FROM pg_authid, hyrax_follow",
                "TABLE hyrax_follow_left_behind",
            ]:
                assert ann.query(statement).sqlstate == "42501", statement

        ann = follower.connect(user="ann")
        assert_plain(ann)
        if routing == "on":
            assert local_rows(ann, "TABLE own") == [["2"]]
            assert ann.value("SELECT current_user") == "ann"
        with log_in(follower, "ann") as other:
            assert other.info.parameter_status("is_superuser") == "off"
        with away(follower):
            primary.kill()
        ann = follower.connect(user="ann", follow_freshness="applied")
        assert_plain(ann)
        follower.connect().must("SELECT hyrax_stop_following(force => true)")
        assert ann.query("CREATE ROLE eve").sqlstate == "42501"


def test_tls_on_both_legs(secrets):
    with Primary() as primary:
        primary.connect().must(SETUP)
        set_rule(primary, "host all bob all scram-sha-256")
        primary.kill()
        for source, target in [("cert", "server.crt"), ("key", "server.key")]:
            shutil.copy(secrets.folder / source, primary.data / target)
            (primary.data / target).chmod(0o600)
            if primary.run_as:
                shutil.chown(primary.data / target, primary.run_as)
        primary.flags = ("ssl=on",)
        primary.start()
        with Follower(primary, *map(str, secrets.tls)) as follower:
            for mode in ["require", "disable"]:
                with log_in(follower, sslmode=mode) as bob:
                    query = "SELECT current_user, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
                    assert bob.execute(query).fetchall() == [("bob", True)]
                with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
                    log_in(follower, password="wrong", sslmode=mode)


def test_a_session_that_reads_here_is_not_idle_there():
    with pair(SETUP + "; ALTER ROLE bob SET idle_session_timeout = '1s'") as (primary, follower):
        set_rule(primary, "host all bob all scram-sha-256")
        with log_in(follower.await_copies()) as bob:
            end = time.monotonic() + 1.5
            while time.monotonic() < end:
                assert bob.execute("TABLE t").fetchall() == [(1,)]
                time.sleep(0.02)
            theirs = primary.connect()
            eventually(lambda: not theirs.must("SELECT FROM pg_stat_activity WHERE usename = 'bob'").rows)
            with pytest.raises(psycopg.OperationalError):
                bob.execute("SELECT version()")


def test_what_a_function_does_to_the_session():
    setup = f"""
        CREATE TABLE t (id int PRIMARY KEY, at timestamptz DEFAULT '2001-01-01 00:00+00');
        INSERT INTO t VALUES (1), (2);
        CREATE ROLE tenant; GRANT SELECT ON t TO tenant;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY one ON t USING (id = 1);
        CREATE FUNCTION run(text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE $1; END';
        CREATE TABLE log (statement text);
        CREATE FUNCTION obey() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN EXECUTE new.statement; RETURN new; END';
        CREATE TRIGGER obey AFTER INSERT ON log FOR EACH ROW EXECUTE FUNCTION obey();
        {EVERYTHING}
    """
    with pair(setup) as (primary, follower):
        follower.await_copies()
        for statement in [
            "SET ROLE tenant",
            "SET SESSION AUTHORIZATION tenant",
            "CREATE TEMP TABLE t AS SELECT 7",
            "SET search_path = pg_catalog",
            "SET TimeZone = 9",
            "SET quote_all_identifiers = on",
        ]:
            for call in [f"SELECT run('{statement}')", f"BEGIN; INSERT INTO log VALUES ('{statement}'); COMMIT"]:
                ours, theirs = follower.connect(), primary.connect()
                assert_same(ours, theirs, [call, "TABLE t", "SELECT quote_ident('a'), session_user"])
        ours = follower.connect()
        ours.must("SELECT run('SET ROLE tenant')")
        ours.must("SELECT run('RESET ROLE')")
        assert local_rows(ours, "SELECT count(*) FROM t") == [["2"]]
        # The questions about the session lose no notification.
        with psycopg.connect(follower.uri(), autocommit=True) as listener:
            heard = []
            listener.add_notify_handler(heard.append)
            listener.execute("LISTEN news")
            loop = "FOR n IN 1..300 LOOP NOTIFY news; COMMIT; PERFORM pg_sleep(0.001); END LOOP"
            theirs.send(("Q", f"DO $$ BEGIN {loop}; END $$\0".encode()))
            for _ in range(200):
                listener.execute("SELECT run('')")
            theirs.reply()
            listener.execute("SELECT pg_sleep(0.1)")
            assert len(heard) == 300


@needs_18
def test_the_psql_of_a_newer_primary():
    with pair(f"CREATE TABLE t (id int NOT NULL); {EVERYTHING}", programs=POSTGRES_18) as (primary, follower):
        await_state(follower.connect(transaction_timeout="1h"), "t")

        def psql(server):
            words = [POSTGRES_18 / "psql", "-X", server.uri(), r"-c\l", r"-c\d+ t", r"-c\dRp", r"-c\dO"]
            return subprocess.run(words, check=True, capture_output=True).stdout

        assert psql(follower) == psql(primary)
