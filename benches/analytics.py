"""Queries over many rows. Every server has to give the same answers."""

from __future__ import annotations

import re
import statistics
import subprocess

from harness import ROOT, Bench, Run, Server, client, timed
from transactions import settle

FILES = ROOT / "target/tpch"
KEYS = {
    "region": "r_regionkey",
    "nation": "n_nationkey",
    "part": "p_partkey",
    "supplier": "s_suppkey",
    "partsupp": "ps_partkey, ps_suppkey",
    "customer": "c_custkey",
    "orders": "o_orderkey",
    "lineitem": "l_orderkey, l_linenumber",
}
# The specification's values for validating each query.
VALUES = """90
15|BRASS|EUROPE
BUILDING|1995-03-15
1993-07-01
ASIA|1994-01-01
1994-01-01|0.06|24
FRANCE|GERMANY
BRAZIL|AMERICA|ECONOMY ANODIZED STEEL
green
1993-10-01
GERMANY|0.0001
MAIL|SHIP|1994-01-01
special|requests
1995-09-01
1996-01-01
Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9
Brand#23|MED BOX
300
Brand#12|Brand#23|Brand#34|1|10|20
forest|1994-01-01|CANADA
SAUDI ARABIA
13|31|23|29|30|18|17""".splitlines()


def compare(bench: Bench, name: str, servers: list[Server], query: str) -> float:
    answers = set()

    def run(server: Server) -> Run:
        connection = server.connect(timeout=600)
        if "create view" in query:
            before, middle, after = query.rstrip("; \n").split(";")
        else:
            before, middle, after = "", query, ""
        connection.must(before)
        replies = []
        took = timed(lambda: replies.append(connection.must(middle)))
        connection.must(after)
        connection.close()
        answers.add(str(sorted(map(str, replies[0].rows))))
        return took

    ours, theirs = bench.compare(name, "ms", servers, run)
    if len(answers) != 1:
        raise SystemExit(f"the answers to {name} differ")
    return theirs / ours


def grouping(bench: Bench) -> None:
    with bench.servers() as servers:
        for server in servers:
            rows = "SELECT n, n % 1000 AS shop, n * 37 % 500 AS amount, md5(n::text) AS note"
            server.connect(timeout=600).must(f"CREATE TABLE sales AS {rows} FROM generate_series(1, 1000000) n")
            settle(server)
        query = "SELECT shop, count(*), sum(amount) FROM sales WHERE amount > 100 GROUP BY shop"
        compare(bench, "A filtered GROUP BY over 1 million rows", servers, query)


def tpch_query(number: int) -> str:
    values = VALUES[number - 1].split("|")
    text = (FILES / f"{number}.sql").read_text().replace("revenue:s", "revenue").replace("day (3)", "day")
    return re.sub(r":(\d+)", lambda found: values[int(found[1]) - 1], text)


def load_tpch(server: Server) -> None:
    if not (FILES / "22.sql").exists():
        FILES.mkdir(parents=True, exist_ok=True)
        manifest = ROOT / "benches/tpch/Cargo.toml"
        subprocess.run(
            ["cargo", "run", "-q", "--release", "--target-dir=build", "--manifest-path", manifest],
            cwd=FILES,
            check=True,
        )
    steps = [f"--file={ROOT}/benches/tpch/schema.sql"]
    for table, key in KEYS.items():
        steps += [
            f"-c\\copy {table} FROM '{FILES}/{table}.tbl' (DELIMITER '|')",
            f"-cALTER TABLE {table} ADD PRIMARY KEY ({key})",
        ]
    # Without this PostgreSQL takes hours for queries 17 and 20.
    client("psql", "-Xv", "ON_ERROR_STOP=1", *steps, "-cCREATE INDEX ON lineitem (l_partkey, l_suppkey)", server.uri())
    settle(server)


def tpch(bench: Bench) -> None:
    with bench.servers() as servers:
        for server in servers:
            load_tpch(server)
        ratios = [compare(bench, f"TPC-H query {number}", servers, tpch_query(number)) for number in range(1, 23)]
        print(f"| TPC-H, geometric mean | | | | {statistics.geometric_mean(ratios):.2f} |")
