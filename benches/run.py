#!/usr/bin/env python3
"""Runs benchmarks on Hyrax and on PostgreSQL in turn, all durable, and prints a table."""

from __future__ import annotations

import argparse
import os
import subprocess
from pathlib import Path

import analytics
import follower
import size
import transactions
from harness import ROOT, Bench

SPEED = [
    transactions.reads,
    transactions.writes,
    transactions.sysbench,
    transactions.start,
    transactions.idle,
    transactions.larger,
    analytics.grouping,
    analytics.tpch,
]
ALL = {work.__name__: work for work in [*SPEED, size.large, size.churn, size.clones, follower.follow]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {' '.join(ALL)}", default=[work.__name__ for work in SPEED])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=5)
    parser.add_argument(
        "--peers",
        nargs="*",
        type=lambda text: Path(text).resolve(),
        help="folders with PostgreSQL's programs",
        default=[Path("/usr/lib/postgresql/15/bin"), ROOT / ".venv/postgres18/bin"],
    )
    options = parser.parse_args()
    os.chdir(ROOT)
    if "HYRAX_BIN" not in os.environ:
        subprocess.run(["cargo", "build", "--release"], check=True)
    for missing in (peer for peer in options.peers if not peer.exists()):
        raise SystemExit(f"there is no {missing}: run `scripts/setup --bench`, or give --peers")
    print("| Work | Hyrax | The faster PostgreSQL | Its version | Ratio |\n|---|--:|--:|--:|--:|")
    for name in options.names:
        ALL[name](Bench(options.rounds, options.seconds, options.peers))


if __name__ == "__main__":
    main()
