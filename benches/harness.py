"""What the benchmarks share: durable servers side by side, runs in turn, and rows of a table."""

from __future__ import annotations

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "compat-tests"))

from servers import Follower, Hyrax, Postgres, Primary, Server, pg_config  # noqa: E402

__all__ = [
    "ROOT",
    "Bench",
    "Follower",
    "Hyrax",
    "Postgres",
    "Primary",
    "Run",
    "Server",
    "client",
    "memory_kilobytes",
    "timed",
]


@dataclass
class Run:
    value: float
    p99_ms: float | None = None


def client(program: str, *arguments: object) -> str:
    command = [str(pg_config("bindir") / program), *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def timed(work: Callable[[], object]) -> Run:
    start = time.perf_counter()
    work()
    return Run((time.perf_counter() - start) * 1000)


def memory_kilobytes(server: Server, field: str = "VmRSS") -> int:
    assert server.process
    return int(Path(f"/proc/{server.process.pid}/status").read_text().split(f"{field}:")[1].split()[0])


def median(runs: list[Run]) -> float:
    return statistics.median(run.value for run in runs)


def cell(runs: list[Run]) -> str:
    middle, values = median(runs), [run.value for run in runs]
    text = f"{middle:,.{0 if middle >= 100 else 1}f} ±{(max(values) - min(values)) / 2 / middle:.0%}"
    latencies = [run.p99_ms for run in runs if run.p99_ms is not None]
    return text + (f", p99 {statistics.median(latencies):.2f} ms" if latencies else "")


@dataclass
class Bench:
    rounds: int
    seconds: int
    peers: list[Path]

    def unstarted(self) -> list[Server]:
        settings = ("work_mem=64MB", "max_connections=200")
        peers = [Postgres(durable=True, flags=settings, programs=programs) for programs in self.peers]
        return [Hyrax(durable=True, flags=("--cache-size", "2GB")), *peers]

    @contextmanager
    def servers(self) -> Iterator[list[Server]]:
        with ExitStack() as stack:
            yield [stack.enter_context(server) for server in self.unstarted()]

    def compare(self, name: str, unit: str, servers: list[Server], work: Callable[[Server], Run]) -> list[float]:
        """Prints a row, with the ratio to the faster peer. Returns the medians of Hyrax and of that peer."""
        runs = [
            list(own) for own in zip(*([work(server) for server in servers] for _ in range(self.rounds)), strict=True)
        ]
        best = (min if unit == "ms" else max)(runs[1:] or runs, key=median)
        ours, theirs = median(runs[0]), median(best)
        version = servers[runs.index(best)].version
        ratio = theirs / ours if unit == "ms" else ours / theirs
        print(f"| {name}, {unit} | {cell(runs[0])} | {cell(best)} | {version} | {ratio:.2f} |", flush=True)
        return [ours, theirs]
