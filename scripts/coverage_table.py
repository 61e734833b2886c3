#!/usr/bin/env python3
"""Prints the line coverage of `src/` by folder, for `scripts/coverage`.

It takes two LCOV files. The first says which lines count, and the second how often the tests ran each.
"""

import sys
from collections import Counter
from pathlib import Path

SOURCE = Path(__file__).resolve().parent.parent / "src"
Line = tuple[Path, int]


def read_counts(path: str) -> dict[Line, int]:
    counts, file = {}, None
    for line in Path(path).read_text().splitlines():
        kind, _, rest = line.partition(":")
        if kind == "SF":
            source = Path(rest).resolve()
            file = source.relative_to(SOURCE) if source.is_relative_to(SOURCE) else None
        elif kind == "DA" and file:
            number, count = rest.split(",")[:2]
            counts[file, int(number)] = int(count)
    return counts


def main() -> None:
    product, runs = map(read_counts, sys.argv[1:])
    lines: Counter[str] = Counter()
    covered: Counter[str] = Counter()
    for file, number in product:
        lines[file.parts[0]] += 1
        covered[file.parts[0]] += runs.get((file, number), 0) > 0

    rows = [(folder, lines[folder], covered[folder]) for folder in sorted(lines)]
    print("| Folder | Lines | Run | Share |\n|---|---|---|---|")
    for name, count, run in [*rows, ("all", lines.total(), covered.total())]:
        print(f"| {name} | {count:,} | {run:,} | {run / count:.1%} |")


if __name__ == "__main__":
    main()
