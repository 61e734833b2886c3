"""Damaged files and full disks never give wrong rows."""

import random
import resource
import shutil

import pytest
from conftest import command
from servers import Hyrax

SUM = "SELECT count(*), sum(length(v)), (SELECT count(*) FROM t WHERE k > 0) FROM t"


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("word", [b"first", b"last"])
def test_damage_in_the_log_stops_the_start(word):
    with Hyrax(durable=True) as server:
        connection = server.connect()
        for statement in ["CREATE TABLE t (v text)", "INSERT INTO t VALUES ('first')", "INSERT INTO t VALUES ('last')"]:
            connection.must(statement)
        connection.must("SELECT pg_sleep(0.2)")
        server.kill()
        log = max(server.data.glob("*.log"))
        flip(log, log.read_bytes().rindex(word))
        assert log.name in command("check", "--data", server.data, fails=True)
        with pytest.raises(RuntimeError, match=f'{log.name}" is damaged'):
            server.start()


def test_damage_in_the_blocks_is_named():
    with Hyrax(durable=True) as server:
        server.connect().must("CREATE TABLE t (k int PRIMARY KEY, v text)")
        server.connect().must("INSERT INTO t SELECT n, 'marker' FROM generate_series(1, 3000) n")
        server.process.terminate()
        server.process.wait()
        sound, blocks, chance = server.folder / "sound", server.data / "blocks.redb", random.Random(2)
        shutil.copytree(server.data, sound)
        content = blocks.read_bytes()
        heads = [page for page in range(0, len(content), 4096) if any(content[page : page + 8])]
        in_row = content.index(b"marker")
        for place in [in_row, *(chance.choice(heads) + chance.randrange(40) for _ in range(40))]:
            shutil.rmtree(server.data)
            shutil.copytree(sound, server.data)
            flip(blocks, place)
            if place == in_row:
                assert "blocks.redb" in command("check", "--data", server.data, fails=True)
            try:
                server.start()
                result = server.connect().query(SUM)
            except RuntimeError as refusal:
                assert "blocks.redb" in str(refusal)
            else:
                assert result.sqlstate == "XX001" or place != in_row and result.rows == [["3000", "18000", "3000"]]
            server.kill()


@pytest.mark.parametrize("batch", [100, 100_000])
def test_reads_go_on_when_the_disk_is_full(batch):
    with Hyrax(durable=True, flags=("-c", "checkpoint_size=200kB", "-c", "cache_size=100kB")) as server:
        connection, count = server.connect(), 5000
        connection.must("CREATE TABLE t AS SELECT repeat('x', 500) FROM generate_series(1, 5000)")
        limit = (server.data / "blocks.redb").stat().st_size
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (limit, limit))
        insert = f"INSERT INTO t SELECT repeat('x', 500) FROM generate_series(1, {batch})"
        while not (state := connection.query(insert).sqlstate):
            count += batch
        assert state == "53100"
        assert server.connect().value("SELECT count(*) FROM t") == str(count)
        server.kill()
        server.start()
        assert server.connect().value("SELECT count(*) FROM t") == str(count)
