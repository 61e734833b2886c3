"""Short transactions and connections: pgbench and sysbench."""

from __future__ import annotations

import re
import resource
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from urllib.parse import quote

from harness import Bench, Run, Server, client, memory_kilobytes, timed

IDLE_CONNECTIONS = 10_000


def settle(server: Server) -> None:
    """Leaves no background work for the next server's turn."""
    for statement in ["VACUUM ANALYZE", "CHECKPOINT"]:
        client("psql", "-Xc", statement, server.uri())


def number(pattern: str, report: str) -> float:
    found = re.search(pattern, report, re.S)
    if not found:
        raise SystemExit(report)
    return float(found[1])


def initialize(scale: int, server: Server) -> Run:
    run = timed(lambda: client("pgbench", "-i", "-q", "-s", scale, server.uri()))
    settle(server)
    return run


def pgbench(bench: Bench, flags: str, server: Server, options: str = "") -> Run:
    uri = server.uri() + (f"?options={quote(options)}" if options else "")
    with tempfile.TemporaryDirectory() as folder:
        log = ["-l", "--sampling-rate=0.05", f"--log-prefix={folder}/log"]
        report = client("pgbench", "-n", "-j2", "-T", bench.seconds, *log, *flags.split(), uri)
        times = [line.split()[2] for path in Path(folder).iterdir() for line in path.read_text().splitlines()]
    micros = sorted(int(time) for time in times if time.isdigit())
    if "-S" not in flags:
        settle(server)
    return Run(number(r"tps = ([\d.]+)", report), micros[len(micros) * 99 // 100] / 1000)


def reads(bench: Bench) -> None:
    with bench.servers() as servers:
        bench.compare("`pgbench -i -s 10`", "ms", servers, partial(initialize, 10))
        for flags in ["-S -c16", "-S -c16 -M prepared", "-S -c128", "-S -c16 -C"]:
            bench.compare(f"`pgbench {flags}`", "tps", servers, partial(pgbench, bench, flags))


def writes(bench: Bench) -> None:
    with bench.servers() as servers:
        for server in servers:
            initialize(10, server)
        bench.compare("`pgbench -c16`", "tps", servers, partial(pgbench, bench, "-c16"))
        level = "-cdefault_transaction_isolation=serializable"
        # PostgreSQL would rather scan the small tables, and then every two transactions conflict.
        for name, options in {
            "The same at SERIALIZABLE with retries": level,
            "That with `enable_seqscan` off": f"{level} -cenable_seqscan=off",
        }.items():
            bench.compare(name, "tps", servers, partial(pgbench, bench, "-c16 --max-tries=0", options=options))


def larger(bench: Bench) -> None:
    with bench.servers() as servers:
        medians = []
        for scale in [10, 100]:
            for server in servers:
                initialize(scale, server)
                client("psql", "-Xc", "SELECT sum(abalance) FROM pgbench_accounts", server.uri())
            medians.append(
                bench.compare(f"`pgbench -S -c16` at scale {scale}", "tps", servers, partial(pgbench, bench, "-S -c16"))
            )
        ours, theirs = (large / small for small, large in zip(*medians, strict=True))
        print(f"| The share that remains at scale 100 | {ours:.0%} | {theirs:.0%} | | |")


def sysbench(bench: Bench) -> None:
    def command(server: Server, step: str) -> str:
        flags = f"--db-driver=pgsql --pgsql-host=127.0.0.1 --pgsql-port={server.port}"
        flags += " --pgsql-user=postgres --pgsql-db=postgres"
        flags += f" --tables=4 --table-size=100000 --threads=16 --time={bench.seconds} --percentile=99"
        report = subprocess.check_output(["sysbench", "oltp_read_write", *flags.split(), step], text=True)
        settle(server)
        return report

    def run(server: Server) -> Run:
        report = command(server, "run")
        return Run(number(r"transactions:.*?\(([\d.]+)", report), number(r"99th percentile: *([\d.]+)", report))

    with bench.servers() as servers:
        for server in servers:
            command(server, "prepare")
        bench.compare("sysbench `oltp_read_write`, 16 threads", "tps", servers, run)


def start(bench: Bench) -> None:
    servers = bench.unstarted()

    def run(server: Server) -> Run:
        server.folder.mkdir(exist_ok=True)
        try:
            return timed(lambda: server.__enter__().connect().must("SELECT 1"))
        finally:
            server.__exit__()

    bench.compare("From no data folder to the first answer", "ms", servers, run)


def idle(bench: Bench) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with bench.unstarted()[0] as server:
        connections, before = [], memory_kilobytes(server)
        for _ in range(IDLE_CONNECTIONS):
            connections.append(server.connect())
            connections[-1].must("SELECT count(*) FROM pg_am")
        each_kilobytes = (memory_kilobytes(server) - before) / IDLE_CONNECTIONS
        print(f"| Memory for each of 10,000 idle connections, kB | {each_kilobytes:.1f} | | | |")
        with bench.unstarted()[0] as alone:
            for each in [server, alone]:
                initialize(10, each)
            bench.compare(
                "`pgbench -S -c16` beside them, against without",
                "tps",
                [server, alone],
                partial(pgbench, bench, "-S -c16"),
            )
