"""Following a primary: whether ingest keeps up, and what an exact read costs."""

from __future__ import annotations

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from harness import Bench, Follower, Primary, client
from transactions import initialize, pgbench


def follow(bench: Bench) -> None:
    with Primary(durable=True) as primary:
        initialize(10, primary)
        primary.connect().must("CREATE PUBLICATION everything FOR ALL TABLES")
        # With routing off, every answer is from the copy.
        with Follower(primary, "--follow-routing=off") as follower, ThreadPoolExecutor() as pool:
            watcher = follower.await_copies().connect()

            def read_ms(freshness: str) -> float:
                reader, times = follower.connect(follow_freshness=freshness), []
                deadline = time.monotonic() + bench.seconds / 2
                while (start := time.monotonic()) < deadline:
                    if not reader.query("SELECT abalance FROM pgbench_accounts WHERE aid = 1").sqlstate:
                        times.append((time.monotonic() - start) * 1000)
                    time.sleep(0.002)
                return statistics.median(times)

            def compare_reads(state: str) -> None:
                exact, applied = read_ms("exact"), read_ms("applied")
                print(
                    f"| An exact read, and an applied one, of {state} primary, ms | {exact:.2f}, {applied:.2f} | | | |"
                )

            compare_reads("an idle")
            load, lags = pool.submit(pgbench, Bench(1, 4 * bench.seconds, []), "-c16", primary), []
            while not load.done():
                lags.append(float(watcher.value("SELECT max(lag_seconds) FROM hyrax_follow") or 0))
                time.sleep(0.05)
            print(f"| The longest lag behind {load.result().value:,.0f} tps, ms | {max(lags) * 1000:.0f} | | | |")
            busy = pool.submit(client, "pgbench", "-n", "-c16", "-j2", "-T", bench.seconds + 1, primary.uri())
            compare_reads("a saturated")
            busy.result()
