#!/usr/bin/env python3
"""Runs pgbench against Hyrax and PostgreSQL in turn, both durable, and prints the median of each and their ratio."""

from __future__ import annotations

import argparse
import os
import re
import statistics
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "compat-tests"))

from servers import Hyrax, Postgres, Server, pg_config  # noqa: E402

SCRIPTS = {"select-only": ["-S"], "default": []}


def pgbench(server: Server, *arguments: str) -> str:
    command = [str(pg_config("bindir") / "pgbench"), *arguments, server.uri()]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def throughput(server: Server, arguments: list[str]) -> float:
    report = pgbench(server, "-n", *arguments)
    found = re.search(r"failed transactions: 0 .*^tps = ([\d.]+)", report, re.S | re.M)
    if not found:
        raise SystemExit(report)
    return float(found[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", default="10")
    parser.add_argument("--clients", default="16")
    parser.add_argument("--seconds", default="5")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--modes", nargs="+", default=["simple", "prepared"])
    options = parser.parse_args()
    os.chdir(ROOT)
    if "HYRAX_BIN" not in os.environ:
        subprocess.run(["cargo", "build", "--release"], check=True)
    with Hyrax(durable=True) as hyrax, Postgres(durable=True) as postgres:
        for server in (hyrax, postgres):
            pgbench(server, "-i", "-s", options.scale)
            server.connect(timeout=600).must("CHECKPOINT")
        print("| Script | Protocol | Hyrax, tps | PostgreSQL, tps | Ratio |\n|---|---|--:|--:|--:|")
        for script, flags in SCRIPTS.items():
            for mode in options.modes:
                arguments = [*flags, "-M", mode, "-c", options.clients, "-j", "2", "-T", options.seconds]
                rounds = [
                    [throughput(server, arguments) for server in (hyrax, postgres)] for _ in range(options.rounds)
                ]
                ours, theirs = (statistics.median(results) for results in zip(*rounds, strict=True))
                print(f"| {script} | {mode} | {ours:,.0f} | {theirs:,.0f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
