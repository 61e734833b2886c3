"""Message-level conversations, played against Hyrax and PostgreSQL and compared."""

import socket
import struct
import time

import pytest
from wire import SYNC, bind, cstring, describe, execute, parse

SETUP = "CREATE TABLE t (k int PRIMARY KEY, v varchar(5)); INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'c')"
INSERT = "INSERT INTO t VALUES (9, 'z')"
FAIL = "INSERT INTO t VALUES (1, 'dup')"


def run(sql):
    return [parse(sql), bind(), execute()]


def binary_bind(value):
    return "B", b"\0\0" + struct.pack("!hhhi", 1, 1, 1, len(value)) + value + struct.pack("!hh", 1, 1)


# A string is a simple query. A list is extended messages, to which Sync is added.
CONVERSATIONS = {
    "lone statements": [INSERT, FAIL, "", ";;", "SELEC 1", "SELECT nope FROM t", "SELECT"],
    "implicit block commits": [f"{INSERT}; SELECT count(*) FROM t"],
    "implicit block rolls back": [f"{INSERT}; {FAIL}; SELECT 1"],
    "syntax error runs nothing": [f"{INSERT}; SELEC"],
    "commit inside an implicit block": [f"{INSERT}; COMMIT; DELETE FROM t; {INSERT}; {INSERT}"],
    "begin adopts an implicit block": [f"{INSERT}; BEGIN", "ROLLBACK"],
    "explicit block": ["BEGIN", INSERT, "BEGIN", "COMMIT", "COMMIT", "ROLLBACK"],
    "failed block": ["BEGIN", INSERT, FAIL, "SELECT 1", run("SELECT 1"), "", "COMMIT"],
    "syntax error fails a block": ["BEGIN", "SELEC", "SELECT 1", "ROLLBACK"],
    "savepoints": ["SAVEPOINT s", "BEGIN", INSERT, "SAVEPOINT s", FAIL, "RELEASE s", "ROLLBACK TO s", "COMMIT"],
    "chain": ["BEGIN READ ONLY", "COMMIT AND CHAIN", INSERT, "ROLLBACK", "COMMIT AND CHAIN"],
    "set is transactional": ["BEGIN", "SET TimeZone = 'Asia/Tokyo'", "ROLLBACK", "SHOW TimeZone",
                             "BEGIN", "SET LOCAL DateStyle = German", "COMMIT", "SHOW DateStyle"],
    "ddl is transactional": ["BEGIN", "CREATE TABLE u (a int)", "INSERT INTO u VALUES (1)", "DROP TABLE t", "TABLE u",
                             "ROLLBACK", "TABLE u"],
    "refused in an implicit block": ["SELECT 1; VACUUM", "VACUUM; SELECT 1"],
    "refused after other work": ["BEGIN", "SELECT 1", "CREATE DATABASE d", "COMMIT"],
    "pipeline commits at sync": [run(INSERT) + run("UPDATE t SET v = 'y'")],
    "pipeline skips to sync": [run(INSERT) + run(FAIL) + run("DELETE FROM t")],
    "begin in a pipeline": [run(INSERT) + run("BEGIN"), run("ROLLBACK")],
    "deferred failure at sync": ["CREATE TABLE u (k int REFERENCES t INITIALLY DEFERRED)",
                                 run("INSERT INTO u VALUES (7)"), "INSERT INTO u VALUES (7)"],
    "inferred parameters": [[parse("SELECT v, $2 + 1.5 FROM t WHERE k = $1", "s"), describe("S", "s")],
                            [bind("2", "1", statement="s"), describe("P"), execute()], [bind("2", statement="s")],
                            [bind("x", "1", statement="s")], [parse("SELECT 1", "s")], [parse("SELECT $2::int")]],
    "missing names": [[bind(statement="no")], [execute("no")], [describe("P", "no")], [("C", b"S" + cstring("no"))]],
    "empty and double statements": [[parse(""), bind(), describe("P"), execute()], [parse("SELECT 1; SELECT 2")]],
    "suspended portals": ["BEGIN", [parse("SELECT k FROM t ORDER BY k"), bind(portal="a"), bind(portal="b"),
                                    execute("a", 2), execute("b", 1)], INSERT,
                          [execute("a", 1), execute("a", 1), execute("b"), execute("b")], "COMMIT", [execute("a")]],
    "returning with a row limit": [[parse("UPDATE t SET v = 'x' RETURNING v"), bind(), execute("", 1)]],
    "binary values": [[parse("SELECT $1::int8 + 1"), binary_bind(struct.pack("!q", 64)), execute()],
                      [binary_bind(bytes(9))]],
    "plans follow ddl": [[parse("TABLE t", "s"), parse("SELECT k FROM t", "k")], "ALTER TABLE t ADD w int",
                         [bind(statement="s")], [bind(statement="k"), execute()]],
    "invalid text": ["SELECT '\udcff'", [parse("SELECT 1 -- \udcc3")]],
    "copy": [("COPY t FROM STDIN", "7\ta\\tb\n8\t\\N\n"), ("COPY t FROM STDIN (FORMAT csv)", '10,"x,""y"\n11,\n12,""'),
             ("COPY t FROM STDIN", "13\n"), ("COPY t FROM STDIN", "1\tdup\n"), "COPY t TO STDOUT",
             "COPY t TO STDOUT (FORMAT csv, HEADER)", "COPY t TO STDOUT (FORMAT binary)"],
}  # fmt: skip


def play(server, steps):
    connection = server.connect()
    connection.must(SETUP)
    replies = []
    for step in [*steps, "SELECT * FROM t ORDER BY k"]:
        if isinstance(step, list):
            connection.send(*step, SYNC)
            reply = connection.reply()
        else:
            reply = connection.query(*step) if isinstance(step, tuple) else connection.query(step)
        replies.append((step, reply))
    connection.close()
    return replies


@pytest.mark.parametrize("name", CONVERSATIONS)
def test_same_as_postgres(name, hyrax, postgres):
    assert play(hyrax, CONVERSATIONS[name]) == play(postgres, CONVERSATIONS[name])


DATABASES = "SELECT count(*) FROM pg_database WHERE NOT datistemplate"
DEFER = "SET ddl_transaction_mode = deferred"


@pytest.mark.parametrize(
    ("script", "outcome"),
    [
        (["BEGIN", "SET work_mem = '8MB'", "CREATE DATABASE d", "SHOW work_mem", "COMMIT", DATABASES],
         "BEGIN:T SET:T CREATE DATABASE:T 8MB:T COMMIT:I 2:I"),
        (["BEGIN", "CREATE DATABASE d", "ROLLBACK", DATABASES], "BEGIN:T CREATE DATABASE:T ROLLBACK:I 1:I"),
        (["BEGIN", "CREATE DATABASE d", "SELECT 1", "COMMIT", DATABASES],
         "BEGIN:T CREATE DATABASE:T 25001:E ROLLBACK:I 1:I"),
        (["BEGIN", "CREATE DATABASE postgres", "COMMIT"], "BEGIN:T CREATE DATABASE:T 42P04:I"),
        ([DEFER, "BEGIN", "DROP TABLE t", "COMMIT", "CREATE TABLE t ()"],
         "SET:I BEGIN:T DROP TABLE:T COMMIT:I CREATE TABLE:I"),
        ([DEFER, "BEGIN", "SELECT 1", "DROP TABLE t", "ROLLBACK"], "SET:I BEGIN:T 1:T 25001:E ROLLBACK:I"),
    ],
)  # fmt: skip
def test_single_statement_transactions(script, outcome, hyrax):
    replies = [reply for _, reply in play(hyrax, script)[:-1]]
    shown = [reply.sqlstate or (reply.rows[0][0] if reply.rows else reply.tags[0]) for reply in replies]
    assert " ".join(f"{text}:{reply.status}" for text, reply in zip(shown, replies, strict=True)) == outcome


def test_deferred_ddl_holds_no_lock(hyrax):
    tool, other = hyrax.connect(options="-c ddl_transaction_mode=deferred"), hyrax.connect(timeout=5)
    other.must(SETUP)
    tool.must("BEGIN; DROP TABLE t")
    assert other.value("SELECT count(*) FROM t") == "3"


def test_a_dropped_connection_rolls_back_and_frees_its_locks(hyrax):
    dropped, other = hyrax.connect(), hyrax.connect()
    other.must(SETUP)
    dropped.must("BEGIN; DELETE FROM t")
    dropped.close()
    assert other.must("UPDATE t SET v = 'x'").tags == ["UPDATE 3"]


def test_cancel_request(hyrax):
    sleeper, watcher = hyrax.connect(), hyrax.connect()
    sleeper.send(("Q", cstring("SELECT pg_sleep(600)")))
    while watcher.value("SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'SELECT pg_sleep%'") == "0":
        time.sleep(0.01)
    with socket.create_connection(("127.0.0.1", hyrax.port)) as request:
        request.sendall(struct.pack("!ii", 16, 80877102) + sleeper.cancel_key)
    assert sleeper.reply().sqlstate == "57014"


@pytest.mark.parametrize(
    "sql", ["SELECT " + "(" * 200_000, "SELECT 1" + "+1" * 200_000, "SELECT 1" + " UNION SELECT 1" * 9000], ids=len
)
def test_deep_input_is_refused(sql, hyrax):
    connection = hyrax.connect()
    assert connection.query(sql).sqlstate == "54001"
    assert connection.value("SELECT 1") == "1"
