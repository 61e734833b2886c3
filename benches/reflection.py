#!/usr/bin/env python3
"""Times pg_dump and SQLAlchemy's reflection on a schema of 2,000 tables, on Hyrax and on PostgreSQL."""

from __future__ import annotations

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import sqlalchemy

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "compat-tests"))

from servers import Hyrax, Postgres, Server, pg_config  # noqa: E402

TABLES = 2000


def reflect(server: Server) -> None:
    engine = sqlalchemy.create_engine(server.uri().replace("postgresql", "postgresql+psycopg"))
    inspector = sqlalchemy.inspect(engine)
    for kind in "columns pk_constraint foreign_keys indexes unique_constraints check_constraints table_comment".split():
        assert len(getattr(inspector, f"get_multi_{kind}")()) == TABLES
    engine.dispose()


def dump(server: Server) -> None:
    subprocess.run([pg_config("bindir") / "pg_dump", "-s", server.uri()], check=True, stdout=subprocess.DEVNULL)


def seconds(work: Callable[[Server], None], server: Server) -> float:
    # A change of the schema empties Hyrax's cache of catalog rows, so every run starts cold.
    server.connect().must("COMMENT ON TABLE t0 IS 'first'")
    start = time.monotonic()
    work(server)
    return time.monotonic() - start


def main() -> None:
    with Hyrax() as hyrax, Postgres() as postgres:
        for server in (hyrax, postgres):
            connection = server.connect(timeout=600)
            for n in range(TABLES):
                columns = "id serial PRIMARY KEY, name text UNIQUE, cost numeric CHECK (cost > 0), at timestamptz"
                connection.must(
                    f"CREATE TABLE t{n} ({columns}, up int REFERENCES t{n // 2}); CREATE INDEX ON t{n} (at)"
                )
            connection.must("ANALYZE")
        print("| Client | Hyrax, s | PostgreSQL, s | Ratio |\n|---|--:|--:|--:|")
        for name, work in {"SQLAlchemy's inspector": reflect, "`pg_dump -s`": dump}.items():
            rounds = [[seconds(work, server) for server in (hyrax, postgres)] for _ in range(3)]
            ours, theirs = (statistics.median(results) for results in zip(*rounds, strict=True))
            print(f"| {name} | {ours:.2f} | {theirs:.2f} | {theirs / ours:.2f} |", flush=True)


if __name__ == "__main__":
    main()
