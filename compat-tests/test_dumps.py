"""`hyrax dump`, `hyrax restore` and `hyrax check`. Two databases count as equal if `pg_dump` prints them alike."""

import random
import re
import shutil
from pathlib import Path

import pytest
from conftest import client, command, furnish
from servers import Hyrax
from test_crash import SUMS, pgbench

FORMATS = Path(__file__).with_name("formats")


def dump(server, path, *flags, **options):
    return command("dump", "--url", server.uri(), "--output", path, *flags, **options)


def restore(server, *arguments, **options):
    return command("restore", "--url", server.uri(), *arguments, **options)


def contents(server):
    return sorted(re.sub(r"\\(un)?restrict .*", "", client("pg_dump", server.uri())).splitlines())


@pytest.fixture
def target():
    with Hyrax() as server:
        yield server


@pytest.mark.parametrize("compression", ["zstd", "lz4", "none"])
def test_a_rich_schema_comes_back_and_replaces_itself(hyrax, target, tmp_path, compression):
    dump(furnish(hyrax), tmp_path / "full", "--compression", compression)
    restore(target, tmp_path / "full")
    assert contents(target) == contents(hyrax)
    restore(target, tmp_path / "full", "--clean")
    assert contents(target) == contents(hyrax)
    restore(target, tmp_path / "full", "--on-conflict", "skip")
    assert [path.name for path in tmp_path.iterdir()] == ["full"]


def test_increments_follow_rows_and_schema(hyrax, target, tmp_path):
    source = hyrax.connect()
    source.must(
        """CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE TABLE big (k serial PRIMARY KEY, v text, old int);
        INSERT INTO big (v) SELECT md5(n::text) FROM generate_series(1, 20000) n;
        CREATE TABLE moods AS SELECT 'sad'::mood AS m; CREATE TABLE twins AS SELECT 1 FROM generate_series(1, 3);
        CREATE TABLE gone (); INSERT INTO gone DEFAULT VALUES; CREATE TABLE retyped AS SELECT 1.5 AS n"""
    )
    changes = [
        ("SELECT", 20006),
        (
            "UPDATE big SET v = E'a\\tb\\n\\\\.' WHERE k < 3; DELETE FROM big WHERE k > 10000;"
            "INSERT INTO big (v) VALUES ('')",
            3,
        ),
        ("ALTER TABLE big ADD added text DEFAULT E'x\\ty', DROP old; ALTER TABLE big RENAME TO large", 0),
        ("ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'; ALTER TABLE retyped ALTER n TYPE int; DROP TABLE gone", 2),
        ("DELETE FROM twins WHERE ctid = (SELECT min(ctid) FROM twins); TRUNCATE moods", 0),
    ]
    files = []
    for change, count in changes:
        source.must(change)
        assert source.value("SELECT bool_and(changed_since) FROM hyrax_dumps") in ("t", None)
        path = tmp_path / str(len(files))
        assert f": {count} rows" in dump(hyrax, path, *(["--since", files[-1]] if files else []))
        assert source.value("SELECT changed_since FROM hyrax_dumps ORDER BY finished_at DESC LIMIT 1") == "f"
        files.append(path)
        with Hyrax() as fresh:
            restore(fresh, *files)
            assert contents(fresh) == contents(hyrax)
    assert "must come right before" in restore(target, files[0], files[2], fails=True)
    assert "must come right before" in restore(target, files[1], fails=True)
    assert "Take a full dump" in dump(target, tmp_path / "other", "--since", files[0], fails=True)


def test_an_increment_is_as_of_its_snapshot(hyrax):
    reader, writer = hyrax.connect(), hyrax.connect()
    writer.must("CREATE TABLE t AS SELECT 1 AS k UNION ALL SELECT 2")
    facts = "SELECT hyrax_snapshot_lsn(), hyrax_row_lsn(tableoid, ctid) FROM t"
    reader.must("BEGIN ISOLATION LEVEL REPEATABLE READ")
    before = reader.must(facts).rows
    writer.must("DELETE FROM t WHERE k = 1; UPDATE t SET k = 3")
    assert reader.must(facts).rows == before
    assert int(writer.value("SELECT hyrax_row_lsn(tableoid, ctid) FROM t")) > int(before[0][0])


def test_conflicts_and_all_or_nothing(hyrax, target, tmp_path):
    tables = "CREATE TABLE t (k int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, v text)"
    hyrax.connect().must(f"CREATE TABLE a AS SELECT 1; {tables}; INSERT INTO t (v) VALUES ('new'), ('new')")
    dump(hyrax, tmp_path / "full")
    there = target.connect()
    there.must(f"{tables}; INSERT INTO t (v) VALUES ('old'); CREATE VIEW mine AS TABLE t")
    assert "duplicate key" in restore(target, tmp_path / "full", fails=True)
    assert "view mine depends" in restore(target, tmp_path / "full", "--clean", fails=True)
    assert there.value("SELECT to_regclass('a')") is None
    for choice, values in [("skip", "{old,new}"), ("update", "{new,new}")]:
        restore(target, tmp_path / "full", "--on-conflict", choice)
        assert there.value("SELECT array_agg(v ORDER BY k) FROM t") == values
    assert there.value("INSERT INTO t DEFAULT VALUES RETURNING k") == "3"


def test_a_dump_is_one_snapshot_of_a_busy_database(hyrax, target, tmp_path):
    assert pgbench(hyrax, "-i", "-q").wait() == 0
    with pgbench(hyrax, "-n", "-c", "4", "-T", "100") as load:
        dump(hyrax, tmp_path / "0")
        dump(hyrax, tmp_path / "1", "--since", tmp_path / "0")
        load.terminate()
    restore(target, tmp_path / "0", tmp_path / "1")
    sums = set(target.connect().must(SUMS).rows[0])
    assert len(sums) == 1 and sums != {"0"}


def test_any_damage_to_a_dump_is_refused(target, tmp_path):
    whole, path, chance = (FORMATS / "1.dump").read_bytes(), tmp_path / "bad", random.Random(1)
    for place in [*range(40), *chance.sample(range(len(whole)), 40), len(whole) - 1]:
        for content in [whole[:place], whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :]]:
            path.write_bytes(content)
            assert str(path) in restore(target, path, fails=True)
    path.write_bytes(whole[:8] + b"\x03" + whole[9:])
    assert "format version 3" in restore(target, path, fails=True)


def test_a_server_in_memory_warns_of_what_no_dump_has(tmp_path):
    for last, warns in [("SELECT", False), ("SELECT nextval('s')", True)]:
        with Hyrax() as server:
            server.connect().must("CREATE SEQUENCE s; SELECT nextval('s')")
            dump(server, tmp_path / "full")
            server.connect().must(last)
            server.process.terminate()
            server.process.wait()
            assert ("no dump has" in (server.folder / "log").read_text()) == warns


def stored(version):
    server = Hyrax(durable=True)
    shutil.unpack_archive(FORMATS / f"{version}.tar.xz", server.data)
    return server


def test_format_1_opens(target):
    restore(target, FORMATS / "1.dump")
    server = stored(1)
    assert "No damage" in command("check", "--data", server.data)
    with server:
        for each in [server, target]:
            assert client("psql", "-XAt", each.uri(), "-f", FORMATS / "read.sql") == (FORMATS / "read.out").read_text()


def test_a_later_format_is_refused():
    server = stored(1)
    log = max(server.data.glob("*.log"))
    log.write_bytes(log.read_bytes().replace(b"HYRAXLOG\x01", b"HYRAXLOG\x02"))
    with pytest.raises(RuntimeError, match="has format version 2"), server:
        pass
