"""Dumps that are wrong or cannot be restored whole: digests, `--skip-errors`, `--verify`, and those of release 1."""

import hashlib
import json
import shutil
import struct
import subprocess
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import command
from servers import Hyrax, hyrax_binary
from test_dumps import FORMATS, dump, restore


def sections(path):
    """Those of an uncompressed dump, read as docs/backup.md describes them."""
    data, found = path.read_bytes()[12:], []
    while data:
        kind, _, table, length, _ = struct.unpack("<cBIQI", data[:18])
        found.append((kind, table, data[18 : 18 + length]))
        data = data[18 + length :]
    return found


def forge(path, change, version=2):
    """Changes the bodies of the sections, and makes all checksums right again."""

    def framed(kind, table, body):
        return struct.pack("<cBIQI", kind, 0, table, len(body), zlib.crc32(body)) + body

    *rest, (_, _, footer) = [(kind, table, change(kind, body)) for kind, table, body in sections(path)]
    footer = json.loads(footer)
    if version == 1:
        header = json.loads(rest[0][2])
        del header["server"], footer["tables"]
        rest[0] = (b"H", 0, json.dumps(header).encode())
    data = b"HYRAXDMP" + struct.pack("<I", version) + b"".join(framed(*section) for section in rest)
    path.write_bytes(data + framed(b"F", 0, json.dumps(footer | {"crc32": zlib.crc32(data)}).encode()))


def plain_dump(server, path, *flags):
    return dump(server, path, "--compression", "none", *flags)


def warnings_of_restore(server, *files):
    result = subprocess.run([hyrax_binary(), "restore", "--url", server.uri(), *files], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stderr


def test_the_footer_has_the_documented_digest(hyrax, tmp_path):
    hyrax.connect().must("CREATE TABLE t (k int, v text); INSERT INTO t VALUES (1, E'a\\tb'), (1, E'a\\tb'), (2, NULL)")
    plain_dump(hyrax, tmp_path / "full")
    lines = [b"1\ta\\tb", b"1\ta\\tb", b"2\t\\N"]
    total = sum(int.from_bytes(hashlib.sha256(line).digest()[:16], "little") for line in lines) % 2**128
    [table] = json.loads(sections(tmp_path / "full")[-1][2])["tables"]
    assert (table["rows"], table["digest"]) == (3, f"{total:032x}")


def test_increments_under_load_miss_no_commit(tmp_path):
    files = [tmp_path / str(number) for number in range(12)]

    def write(server, own):
        connection, count = server.connect(), 0
        while not files[-2].exists():
            count += 1
            connection.must(
                f"INSERT INTO t VALUES ({own}, {count}); UPDATE t SET n = -n WHERE w = {own} AND n = {count - 1}"
            )
            connection.must(f"DELETE FROM t WHERE w = {own} AND n = {-count // 3}")

    with Hyrax(durable=True) as server, Hyrax() as target, ThreadPoolExecutor() as pool:
        server.connect().must("CREATE TABLE t (w int, n int, PRIMARY KEY (w, n))")
        writers = [pool.submit(write, server, own) for own in range(3)]
        try:
            for earlier, path in zip([None, *files[:-2]], files[:-1], strict=True):
                dump(server, path, *(["--since", earlier] if earlier else []))
        finally:
            files[-2].touch()
        [writer.result() for writer in writers]
        dump(server, files[-1], "--since", files[-2])
        for count in [len(files) // 2, len(files)]:
            restore(target, "--clean", *files[:count])
        rows = server.connect().must("TABLE t ORDER BY 1, 2").rows
        assert rows and target.connect().must("TABLE t ORDER BY 1, 2").rows == rows


def chain_without_a_commit(server, tmp_path, change, version):
    own, files = server.connect(), [tmp_path / "0", tmp_path / "1"]
    own.must("DROP TABLE IF EXISTS t; CREATE TABLE t AS SELECT 'old' AS v")
    plain_dump(server, files[0])
    own.must(change)
    plain_dump(server, files[1], "--since", files[0])
    forge(files[0], lambda _, body: body, version)
    forge(files[1], lambda kind, body: b"" if kind == b"R" else body, version)
    return files


def test_a_chain_that_lacks_a_commit_is_found_out(hyrax, tmp_path):
    for change, complaint in [("UPDATE t SET v = 'new'", "are not those"), ("INSERT INTO t VALUES ('new')", "had 2")]:
        files = chain_without_a_commit(hyrax, tmp_path, change, 2)
        with Hyrax() as target:
            assert complaint in restore(target, *files, fails=True)
            assert target.connect().value("SELECT to_regclass('t')") is None
            assert complaint in restore(target, *files, "--skip-errors", fails=True)
            assert target.connect().must("TABLE t").rows == [["old"]]


def test_a_chain_of_release_1_warns_and_is_healed_by_the_next_increment(hyrax, tmp_path):
    warning = "may have left out commits"
    with Hyrax() as target:
        assert warning not in warnings_of_restore(target, FORMATS / "1.dump")
    with Hyrax() as target:
        assert warning in warnings_of_restore(target, *sorted(FORMATS.glob("1.chain-*.dump")))
        files = chain_without_a_commit(hyrax, tmp_path, "INSERT INTO t VALUES ('new')", 1)
        assert warning in restore(target, *files, fails=True)
        dump(hyrax, tmp_path / "2", "--since", files[1])
        assert warnings_of_restore(target, *files, tmp_path / "2") == ""
        assert target.connect().must("TABLE t").rows == [["old"], ["new"]]


def test_added_columns_have_the_digest_of_their_old_rows(hyrax, tmp_path):
    own, folders = hyrax.connect(), [tmp_path / "full", tmp_path / "moved", tmp_path / "moved"]
    own.must("CREATE TABLE t AS SELECT 1 AS k")
    [folder.mkdir(exist_ok=True) for folder in folders]
    dump(hyrax, folders[0] / "0")
    own.must("ALTER TABLE t ADD v text DEFAULT E'\\b\\f\\013\\r\\\\', ADD c char(3) DEFAULT 'a', DROP k")
    dump(hyrax, tmp_path / "1", "--since", folders[0] / "0")
    shutil.move(tmp_path / "1", folders[1])
    report = dump(hyrax, folders[2] / "2", "--since", folders[1] / "1", "--verify")
    assert ": 0 rows" in report and "Verified by a restore of 3 files" in report
    (folders[0] / "0").unlink()
    assert "was not found" in dump(hyrax, folders[2] / "3", "--since", folders[2] / "2", "--verify", fails=True)
    assert sorted(path.name for path in folders[2].iterdir()) == ["1", "2", "3"]


SPOILT = """CREATE TABLE limits AS SELECT 100 AS most;
    CREATE FUNCTION fits(int) RETURNS bool LANGUAGE sql AS 'SELECT $1 <= most FROM limits';
    CREATE TABLE t (k int PRIMARY KEY CONSTRAINT small CHECK (fits(k))); INSERT INTO t SELECT generate_series(1, 50);
    CREATE MATERIALIZED VIEW "line\nbreak" AS SELECT 1 / most FROM limits; CREATE VIEW v AS TABLE t;
    UPDATE limits SET most = 0"""


def test_what_fails_is_listed_and_the_rest_is_restored(hyrax, tmp_path):
    hyrax.connect().must(SPOILT)
    listed = dump(hyrax, tmp_path / "full", "--verify", fails=True)
    assert [path.name for path in tmp_path.iterdir()] == ["full"]
    with Hyrax() as target:
        assert "--skip-errors" in restore(target, tmp_path / "full", fails=True)
        for text in [listed, restore(target, tmp_path / "full", "--skip-errors", fails=True)]:
            keys = [line.split(": ")[1] for line in text.splitlines()[:-1]]
            assert keys == ["CONSTRAINT small ON public.t", 'CONTENTS OF public."line\\nbreak"']
        assert target.connect().value("SELECT count(*) FROM v") == "50"
        assert target.connect().query("INSERT INTO t VALUES (1)").sqlstate == "23505"
    hyrax.connect().must("UPDATE limits SET most = 100")
    assert "Verified" in dump(hyrax, tmp_path / "full", "--verify")
    with Hyrax() as target:
        restore(target, tmp_path / "full", "--skip-errors")


def test_verify_compares_rows(hyrax, tmp_path):
    hyrax.connect().must("CREATE TABLE t (k int); INSERT INTO t VALUES (1)")
    hyrax.connect().must("CREATE ROLE boss SUPERUSER")
    # The scratch server has no such role yet, so the variable must not reach it.
    dump(hyrax, tmp_path / "full", "--verify", env={"PGOPTIONS": "-c role=boss"})
    # While it is restored, the check changes the table.
    hyrax.connect().must(
        """CREATE FUNCTION meddle() RETURNS bool LANGUAGE sql AS 'UPDATE t SET k = k + 1 RETURNING true';
        CREATE TABLE u (k int CHECK (meddle())); INSERT INTO u VALUES (1)"""
    )
    assert "CONTENTS OF public.t: its 1 rows are not those" in dump(hyrax, tmp_path / "full", "--verify", fails=True)


def test_verify_compares_definitions(hyrax, tmp_path):
    hyrax.connect().must(
        """CREATE TABLE t (k int); CREATE ROLE ann;
        CREATE FUNCTION meddle() RETURNS bool LANGUAGE sql
            AS 'GRANT SELECT ON t TO ann; ALTER TABLE t ADD v int; SELECT true';
        CREATE TABLE u (k int CHECK (meddle())); INSERT INTO u VALUES (1);
        REVOKE ALL ON t FROM ann; ALTER TABLE t DROP v"""
    )
    listed = dump(hyrax, tmp_path / "full", "--verify", fails=True)
    assert "TABLE public.t: it is not restored as" in listed and "TO ann: it is restored, but was not" in listed


def test_a_verification_that_is_terminated_leaves_only_the_dump(hyrax, tmp_path):
    hyrax.connect().must(
        """CREATE FUNCTION stall() RETURNS bool LANGUAGE sql AS 'SELECT true'; CREATE TABLE t (k int CHECK (stall()));
        INSERT INTO t VALUES (1);
        CREATE OR REPLACE FUNCTION stall() RETURNS bool LANGUAGE sql AS 'SELECT true FROM pg_sleep(60)'"""
    )
    arguments = [hyrax_binary(), "dump", "--url", hyrax.uri(), "--output", tmp_path / "full", "--verify"]
    with subprocess.Popen(arguments) as process:
        while process.poll() is None and not any(tmp_path.glob(".hyrax-scratch-*/data")):
            time.sleep(0.01)
        process.terminate()
    assert (process.returncode, [path.name for path in tmp_path.iterdir()]) == (1, ["full"])


def test_an_owner_who_is_no_superuser_verifies_and_restores(hyrax, tmp_path):
    admin = hyrax.connect()
    admin.must("CREATE ROLE ann LOGIN PASSWORD 'secret'; CREATE ROLE bob")
    for database in ["own", "again"]:
        admin.must(f"CREATE DATABASE {database} OWNER ann")
    hyrax.connect(user="ann", database="own").must(
        """CREATE SCHEMA s; GRANT USAGE ON SCHEMA s TO bob; CREATE DOMAIN s.d AS int CHECK (VALUE > 0);
        CREATE TABLE s.t (k serial PRIMARY KEY, v s.d[]); INSERT INTO s.t (v) VALUES ('{1}');
        CREATE FUNCTION s.f() RETURNS bigint RETURN (SELECT count(*) FROM s.t); REVOKE INSERT ON s.t FROM ann"""
    )
    command("dump", "--url", hyrax.uri("own?user=ann"), "--output", tmp_path / "full", "--verify")
    command("restore", "--url", hyrax.uri("again?user=ann"), tmp_path / "full")
    assert hyrax.connect(user="ann", database="again").value("SELECT s.f()") == "1"


def test_only_the_rows_that_are_refused_are_left_out(hyrax, tmp_path):
    hyrax.connect().must("CREATE TABLE t AS SELECT chr(65279) || n AS v, n FROM generate_series(1, 300) n")
    hyrax.connect().must("CREATE TABLE u AS SELECT 1 AS gone")
    dump(hyrax, tmp_path / "full")
    with Hyrax() as target:
        there = target.connect()
        there.must("CREATE TABLE t (v text, n int CHECK (n % 10 <> 0)); CREATE TABLE u ()")
        listed = restore(target, tmp_path / "full", "--skip-errors", fails=True)
        assert "the row (\ufeff10, 10): " in listed and "10 more rows were refused" in listed
        assert listed.count("CONTENTS OF public.u") == 1
        assert there.value("SELECT count(*) FROM t WHERE v = chr(65279) || n") == "270"


def test_no_key_of_the_database_is_given_up_for_the_rows(hyrax, tmp_path):
    hyrax.connect().must("CREATE TABLE t AS SELECT 1 AS k")
    dump(hyrax, tmp_path / "full")
    with Hyrax(flags=("-c", "ddl_transaction_mode=deferred")) as target:
        target.connect().must("CREATE TABLE u (k int PRIMARY KEY); CREATE TABLE t (k int REFERENCES u)")
        assert "nothing was restored" in restore(target, tmp_path / "full", "--skip-errors", fails=True)
        assert target.connect().query("INSERT INTO t VALUES (1)").sqlstate == "23503"
        target.connect().must("DROP TABLE t")
        restore(target, tmp_path / "full")


def test_the_sound_parts_of_a_damaged_file_are_restored(hyrax, tmp_path):
    hyrax.connect().must("CREATE TABLE a AS SELECT 'first' AS v; CREATE TABLE b AS SELECT 'second' AS v")
    plain_dump(hyrax, tmp_path / "full")
    whole = (tmp_path / "full").read_bytes()
    for content, kept in [(whole.replace(b"first", b"fir?t"), "second"), (whole[: whole.index(b"second")], "first")]:
        (tmp_path / "bad").write_bytes(content)
        with Hyrax() as target:
            assert "damaged" in restore(target, tmp_path / "bad", fails=True)
            assert "CONTENTS OF" in restore(target, tmp_path / "bad", "--skip-errors", fails=True)
            assert target.connect().must("TABLE a UNION ALL TABLE b").rows == [[kept]]


def test_what_release_1_printed_wrongly_locks_up_nothing_else(hyrax):
    listed = restore(hyrax, FORMATS / "1.faulty.dump", "--skip-errors", fails=True)
    assert "VIEW faulty.v_from_aggregate: " in listed and "digit" not in listed and "reshelve" not in listed
    assert hyrax.connect().value("TABLE faulty.digits") == "{1,2}"
    assert hyrax.connect().value("SELECT faulty.reshelve(77, 'top')") == "top"


@pytest.mark.parametrize("version", [1, 2])
def test_storage_parameters_of_release_1_stay_text(hyrax, tmp_path, version):
    name = "fillfactor=10); CREATE ROLE intruder; --"
    hyrax.connect().must(
        f"""SET check_function_bodies = off; CREATE TABLE t WITH ("{name}" = 5, autovacuum_bogus) AS SELECT 1 AS k;
        CREATE MATERIALIZED VIEW m WITH ("{name}" = 5) AS SELECT 1"""
    )
    plain_dump(hyrax, tmp_path / "full", "--verify")
    forge(tmp_path / "full", lambda _, body: body.replace(f'\\"{name}\\"'.encode(), name.encode()), version)
    with Hyrax() as target:
        listed = restore(target, tmp_path / "full", "--skip-errors", fails=True)
        assert "TABLE public.t has lost its storage parameters" in listed and "VIEW public.m: " in listed
        assert target.connect().must("SELECT k, to_regrole('intruder') FROM t").rows == [["1", None]]
