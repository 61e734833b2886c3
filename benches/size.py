"""Data that is larger than memory, disk use, and clones."""

from __future__ import annotations

from functools import partial

from harness import Bench, Hyrax, Run, Server, client, memory_kilobytes, timed
from transactions import initialize

STEPS = {
    "An UPDATE of every row": "UPDATE pgbench_accounts SET abalance = aid % 1000",
    "A full scan": "SELECT sum(abalance) FROM pgbench_accounts",
    "A full sort": "SELECT * FROM pgbench_accounts ORDER BY abalance, aid DESC OFFSET 19999999",
}


def disk_megabytes(server: Server) -> float:
    return sum(path.stat().st_blocks for path in server.data.iterdir()) * 512 / 1e6


def large(_: Bench) -> None:
    with Hyrax(durable=True, flags=("--cache-size", "256MB")) as server:

        def report(name: str, run: Run) -> None:
            peak = memory_kilobytes(server, "VmHWM") / 1000
            used = f"at most {peak:,.0f} MB of memory so far, {disk_megabytes(server):,.0f} MB of disk"
            print(f"| {name} | {run.value / 1000:.2f} s, {used} | | | |", flush=True)

        report("`pgbench -i -s 200` with its index", initialize(200, server))
        for name, statement in STEPS.items():
            report(name, timed(partial(client, "psql", "-Xc", statement, server.uri())))
        server.kill()
        report("A restart after `kill -9`", timed(server.start))


def churn(bench: Bench) -> None:
    with Hyrax(durable=True, flags=("--checkpoint-size", "4MB")) as server:
        updated, replaced = [], []
        initialize(10, server)
        for _ in range(6):
            client("pgbench", "-n", "-c16", "-T", bench.seconds, server.uri())
            server.connect().must("TRUNCATE pgbench_history")
            updated.append(f"{disk_megabytes(server):.0f}")
        for _ in range(6):
            initialize(10, server)
            replaced.append(f"{disk_megabytes(server):.0f}")
        print(f"| Disk after each of six runs of updates, MB | {', '.join(updated)} | | | |")
        print(f"| After dropping and loading the tables six times, MB | {', '.join(replaced)} | | | |")


def clones(bench: Bench) -> None:
    def clone(server: Server) -> Run:
        admin = server.connect(timeout=600, database="template1")
        admin.must("DROP DATABASE IF EXISTS copy")
        return timed(lambda: admin.must("CREATE DATABASE copy TEMPLATE postgres"))

    with bench.servers() as servers:
        for server in servers:
            initialize(10, server)
        before = disk_megabytes(servers[0])
        bench.compare("Cloning 1 million rows", "ms", servers, clone)
        servers[0].connect().must("CHECKPOINT")
        print(f"| The disk that a clone takes, MB | {disk_megabytes(servers[0]) - before:.1f} | | | |")
