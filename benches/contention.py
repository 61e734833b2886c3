#!/usr/bin/env python3
"""Measures Hyrax with many waiters on one row, and under endless updates of one row with an old snapshot open."""

from __future__ import annotations

import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "compat-tests"))

from servers import Hyrax, Server  # noqa: E402
from wire import Connection, cstring  # noqa: E402

WAITERS = 1000
ENDLESS = "WITH RECURSIVE r (n) AS (VALUES (1) UNION ALL SELECT n FROM r) SELECT count(*) FROM r"
TABLE = "CREATE TABLE t (k int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0), (2, 0)"
UPDATE = "UPDATE t SET v = v + 1 WHERE k = 1"


def latency(connection: Connection) -> str:
    times = []
    for _ in range(2000):
        start = time.perf_counter()
        connection.must("SELECT v FROM t WHERE k = 1")
        times.append((time.perf_counter() - start) * 1000)
    return f"reads take {statistics.median(times):.3f} ms at the median and {max(times):.1f} ms at most"


def waiters(server: Server) -> None:
    holder, other = server.connect(), server.connect()
    holder.must(f"{TABLE}; COMMIT; BEGIN; SELECT FROM t WHERE k = 1 FOR UPDATE")
    connections = [server.connect(timeout=120) for _ in range(WAITERS + 4)]
    for index, connection in enumerate(connections):
        connection.send(("Q", cstring(UPDATE if index < WAITERS else ENDLESS)))
    while other.value("SELECT count(*) FROM pg_locks WHERE NOT granted") != str(WAITERS):
        time.sleep(0.05)
    print(f"With {WAITERS} waiters and 4 endless queries, {latency(other)}")
    holder.must("COMMIT")
    acknowledged = sum(connection.reply().tags == ["UPDATE 1"] for connection in connections[:WAITERS])
    print(f"{acknowledged} updates were acknowledged, and the row counts {other.value('SELECT max(v) FROM t')}")


def versions(server: Server) -> None:
    assert server.process
    writer, old = server.connect(), server.connect()
    writer.must(TABLE)
    old.must("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t")
    for millions in range(0, 10, 2):
        status = Path(f"/proc/{server.process.pid}/status").read_text()
        print(f"After {millions}M updates: {int(status.split('VmRSS:')[1].split()[0]) >> 10} MB, {latency(writer)}")
        for _ in range(4000 if millions < 8 else 0):
            writer.must(f"BEGIN; {UPDATE}; END;" * 500)
    print(f"The old snapshot still reads {old.value('SELECT max(v) FROM t')}")
    old.must("COMMIT; CHECKPOINT")
    print(f"With that snapshot closed, {latency(writer)}")


def main() -> None:
    os.chdir(ROOT)
    if "HYRAX_BIN" not in os.environ:
        subprocess.run(["cargo", "build", "--release"], check=True)
    resource.setrlimit(resource.RLIMIT_NOFILE, (2 * WAITERS, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    for measure in (waiters, versions):
        with Hyrax() as server:
            measure(server)


if __name__ == "__main__":
    main()
