"""How the samples `1.*` were written, all but `1.dump` and `1.tar.xz`, which hold `make.sql`.

It needs release 1 (commit 4cba727) as HYRAX_BIN. The samples are never made again, so it refuses to replace one:

    PYTHONPATH=compat-tests python compat-tests/formats/make_1.py FOLDER
"""

import subprocess
import sys
import tarfile
from pathlib import Path

from servers import Follower, Hyrax, Primary, Server, hyrax_binary, pg_config

SCRIPTS = Path(__file__).parent

CHAIN = [
    (
        "zstd",
        """CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TABLE gone (n int); INSERT INTO gone VALUES (1);
        CREATE TABLE notes (id serial PRIMARY KEY, body text, old int, m mood DEFAULT 'sad');
        INSERT INTO notes (body) SELECT 'note ' || n FROM generate_series(1, 100) n;
        CREATE TABLE twins AS SELECT 1 AS n FROM generate_series(1, 3)""",
    ),
    (
        "lz4",
        """UPDATE notes SET body = E'a\\tb\\n' WHERE id = 1; DELETE FROM notes WHERE id > 50; DROP TABLE gone;
        INSERT INTO notes (body, m) VALUES ('second', 'glad');
        DELETE FROM twins WHERE ctid = (SELECT min(ctid) FROM twins)""",
    ),
    (
        "none",
        """ALTER TABLE notes DROP old, ADD stars int DEFAULT 3; ALTER TABLE notes RENAME TO memos;
        ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'; INSERT INTO memos (body, stars) VALUES ('third', 5)""",
    ),
]

# Each is left prepared. Between them they hold every kind of lock.
PREPARED = {
    "rows": """BEGIN; UPDATE accounts SET balance = balance - 10 WHERE id = 1; DELETE FROM accounts WHERE id = 2;
        INSERT INTO accounts VALUES (5, 50); SELECT FROM accounts WHERE id = 3 FOR SHARE;
        SELECT pg_advisory_xact_lock(7), pg_advisory_xact_lock_shared(1, 2)""",
    "schema": """BEGIN; CREATE SCHEMA fresh; CREATE TYPE fresh.size AS ENUM ('s', 'l'); CREATE ROLE newcomer;
        CREATE TABLE fresh.items (id serial PRIMARY KEY, size fresh.size CHECK (size < 'l'));
        INSERT INTO fresh.items (size) VALUES ('s'); ALTER TABLE altered ADD added int DEFAULT 4;
        CREATE INDEX ON altered (added) WHERE n > 0; DROP TABLE dropped;
        CREATE VIEW fresh.counted AS SELECT size, count(*) FROM fresh.items GROUP BY size;
        CREATE FUNCTION fresh.count_items() RETURNS bigint RETURN (SELECT count(*) FROM fresh.items)""",
    "spilled": "BEGIN; CREATE TABLE bulk AS SELECT n, repeat('x', 200) FROM generate_series(1, 2000) n",
    "serializable": "BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO tallies SELECT count(*) FROM tallies",
}

FOLLOWED = """
    CREATE EXTENSION citext; CREATE SCHEMA shop; CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN;
    CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN small AS int CHECK (VALUE < 1000);
    CREATE TABLE keyed (id serial PRIMARY KEY, word citext UNIQUE, m mood, s small,
        twice int GENERATED ALWAYS AS (id * 2) STORED);
    CREATE INDEX ON keyed (s) WHERE m = 'glad'; GRANT SELECT ON keyed TO ann;
    CREATE TABLE shop.whole (n int, t text); ALTER TABLE shop.whole REPLICA IDENTITY FULL;
    CREATE TABLE parts (k int PRIMARY KEY) PARTITION BY LIST (k); CREATE TABLE part PARTITION OF parts DEFAULT;
    CREATE TABLE inexact (r regclass);
    INSERT INTO keyed (word, m, s) VALUES ('One', 'sad', 1), ('Two', 'glad', 2);
    INSERT INTO shop.whole VALUES (1, 'a'), (1, 'a'); INSERT INTO parts VALUES (1);
    CREATE PUBLICATION everything FOR ALL TABLES"""
STREAMED = """INSERT INTO keyed (word, m, s) VALUES ('Three', 'glad', 3); DELETE FROM keyed WHERE id = 1;
    UPDATE shop.whole SET t = 'b' WHERE ctid = '(0,1)'; INSERT INTO parts VALUES (2)"""


def play(server: Server, script: str) -> None:
    command = [str(pg_config("bindir") / "psql"), "-Xqv", "ON_ERROR_STOP=1", server.uri(), "-f", str(SCRIPTS / script)]
    subprocess.run(command, check=True)


def dump(server: Server, database: str, name: str, *flags: str) -> None:
    command = [hyrax_binary(), "dump", "--url", server.uri(database), "--output", name, *flags]
    subprocess.run(command, check=True, cwd=OUTPUT)


def pack(server: Server, name: str) -> None:
    def anonymous(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    server.kill()
    with tarfile.open(OUTPUT / name, "x:xz") as archive:
        archive.add(server.data, ".", filter=anonymous)


def make_objects() -> None:
    """The objects are in blocks. A clone, and the temporary tables that it was wrongly given, are only in the log."""
    with Hyrax(durable=True) as server:
        play(server, "1.objects.sql")
        dump(server, "postgres", "1.objects.dump")
        admin = server.connect()
        admin.must("CHECKPOINT")
        admin.must(
            """CREATE TEMP TABLE kept (id serial PRIMARY KEY); INSERT INTO kept DEFAULT VALUES;
            CREATE TEMP TABLE cleared (n int) ON COMMIT DELETE ROWS; CREATE TEMP VIEW passing AS TABLE kept"""
        )
        admin.must("CREATE DATABASE clone TEMPLATE postgres OWNER keeper CONNECTION LIMIT 9")
        admin.must(
            """ALTER DATABASE clone SET datestyle = 'German'; ALTER ROLE ann IN DATABASE clone SET work_mem = '9MB';
            COMMENT ON DATABASE clone IS 'A copy'; REVOKE TEMPORARY ON DATABASE clone FROM PUBLIC"""
        )
        server.connect(database="clone").must("UPDATE shelves SET shelf = 'cloned' WHERE shelf = 'top'")
        pack(server, "1.objects.tar.xz")


def make_faulty() -> None:
    """All is only in the log. Release 1 cannot restore this dump, and its `check` finds an index wrong."""
    with Hyrax(durable=True) as server:
        play(server, "1.objects.sql")
        play(server, "1.faulty.sql")
        # PostgreSQL refuses this name, which release 1 printed unquoted.
        server.connect().must('CREATE TABLE faulty.odd_option (n int) WITH ("fillfactor) ; --" = 5)')
        dump(server, "postgres", "1.faulty.dump")
        pack(server, "1.faulty.tar.xz")


def make_unfinished() -> None:
    """A chain of dumps, then prepared transactions and a load that is too large for a transaction's memory."""
    with Hyrax(durable=True, flags=("--checkpoint-size", "1MB")) as server:
        admin = server.connect()
        admin.must("CREATE DATABASE chain")
        for place, (compression, change) in enumerate(CHAIN):
            server.connect(database="chain").must(change)
            since = ["--since", f"1.chain-{place - 1}.dump"] if place else []
            dump(server, "chain", f"1.chain-{place}.dump", "--compression", compression, *since)
        admin.must(
            """CREATE TABLE accounts (id int PRIMARY KEY, balance int); CREATE TABLE tallies (n bigint);
            INSERT INTO accounts SELECT n, 100 FROM generate_series(1, 4) n;
            CREATE TABLE altered AS SELECT 1 AS n; CREATE TABLE dropped AS SELECT 1 AS n;
            CREATE TABLE loaded (id int PRIMARY KEY, word text); CREATE INDEX ON loaded (word);
            INSERT INTO loaded VALUES (0, 'before')"""
        )
        for name, statements in PREPARED.items():
            admin.must(f"{statements}; PREPARE TRANSACTION '{name}'")
            if name == "rows":
                admin.must("CHECKPOINT")
        admin.must(
            """BEGIN; CREATE TABLE counted AS SELECT generate_series(1, 3) AS n; CREATE ROLE latecomer;
            INSERT INTO loaded SELECT n, 'word ' || n % 7 FROM generate_series(1, 4000) n; COMMIT"""
        )
        admin.must("DELETE FROM loaded WHERE id = 4000")
        pack(server, "1.unfinished.tar.xz")


def make_follower() -> None:
    with Primary() as primary:
        primary.connect().must(FOLLOWED)
        with Follower(primary) as follower:
            reader = follower.connect()
            while reader.value("SELECT count(*) FROM hyrax_follow WHERE state = 'following'") != "3":
                pass
            primary.connect().must(STREAMED)
            # The primary is told of a position only once that is on the follower's disk.
            end = primary.connect().value("SELECT pg_current_wal_lsn()")
            watcher = primary.connect()
            while watcher.value(f"SELECT bool_and(confirmed_flush_lsn >= '{end}') FROM pg_replication_slots") != "t":
                pass
            pack(follower, "1.follower.tar.xz")


if __name__ == "__main__":
    OUTPUT = Path(sys.argv[1])
    OUTPUT.mkdir()
    make_objects()
    make_faulty()
    make_unfinished()
    make_follower()
