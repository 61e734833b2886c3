"""Properties of every type, on seeded random values: they round-trip, and index keys sort as PostgreSQL sorts."""

import random
import struct

import pytest
from wire import SYNC, execute, parse

COUNT = 120


def number(r, bits):
    return r.choice(
        [-(2 ** (bits - 1)), 2 ** (bits - 1) - 1, *[r.getrandbits(r.randrange(bits)) * r.choice([1, -1])] * 8]
    )


def decimal(r):
    return f"{number(r, r.choice([8, 64, 130]))}e{r.randint(-25, 12)}"


def date(r):
    return f"{r.choice([r.randint(1, 4000), 2024]):04}-{r.randint(1, 12):02}-{r.randint(1, 28):02}"


def time(r):
    return f"{r.randrange(24)}:{r.randrange(60)}:{r.randrange(60)}.{r.randrange(10 ** r.randint(1, 6))}"


def text(r):
    return "".join(r.choices("ab B\1,é🐢{", k=r.randrange(5)))


def json(r, depth=2):
    if not depth or r.random() < 0.4:
        return r.choice(["null", "true", "false", decimal(r), f'"{"".join(r.choices("abé", k=r.randrange(3)))}"'])
    parts = [json(r, depth - 1) for _ in range(r.randrange(3))]
    pairs = [f'"{"k" * r.randint(0, 2)}{r.randrange(2)}": {part}' for part in parts]
    return r.choice([f"[{', '.join(parts)}]", f"{{{', '.join(pairs)}}}"])


def or_else(make, *specials):
    return lambda r: r.choice(specials) if r.random() < 0.1 else make(r)


def span(make):
    def bounds(r):
        low, high = (r.choice([bound, bound, ""]) for bound in sorted([make(r), make(r)]))
        return f"{r.choice('[(')}{low},{high}{r.choice(')]')}"

    return or_else(bounds, "empty")


TYPES = {
    "bool": lambda r: r.choice("tf"),
    "int2": lambda r: number(r, 16),
    "int4": lambda r: number(r, 32),
    "int8": lambda r: number(r, 64),
    "oid": lambda r: r.getrandbits(32),
    "float4": or_else(lambda r: f"{r.randint(-9999, 9999)}e{r.randint(-30, 3)}", "NaN", "-inf", "inf", "-0"),
    "float8": or_else(lambda r: r.uniform(-1, 1) * 10.0 ** r.randint(-300, 15), "NaN", "-inf", "inf", "-0", "0"),
    "numeric": or_else(decimal, "NaN", "-inf", "inf", "0.00"),
    "text": text,
    "varchar": text,
    "bpchar": text,
    "name": text,
    "bytea": lambda r: "\\x" + bytes(r.choices([0, 1, 2, 255], k=r.randrange(4))).hex(),
    "uuid": lambda r: r.randbytes(16).hex(),
    "date": or_else(lambda r: date(r) + r.choice(["", " BC"]), "infinity", "-infinity"),
    "time": or_else(time, "24:00"),
    "timetz": lambda r: f"{time(r)}{r.randint(-12, 12):+03}:{r.choice(['00', '30'])}",
    "timestamp": or_else(lambda r: f"{date(r)} {time(r)}", "infinity", "-infinity"),
    "timestamptz": lambda r: f"{date(r)} {time(r)} {r.choice(['UTC', '+05:45', 'PST'])}",
    "interval": lambda r: f"{r.randint(-30, 30)} mon {r.randint(-900, 900):+} days {r.choice('+-')}{time(r)}",
    "inet": lambda r: r.choice(["10.{}.0.{}/{}", "{}::1:0:0:{}/{}"]).format(*map(r.randrange, [256, 3, 33])),
    "cidr": lambda r: f"{r.randrange(256)}.0.0.0/{r.randint(8, 32)}",
    "varbit": lambda r: "".join(r.choices("01", k=r.randrange(12))),
    "jsonb": json,
    "int4range": span(lambda r: r.randint(-5, 5)),
    "numrange": span(lambda r: r.randint(-5, 5) / 2),
    "daterange": span(date),
    "tstzrange": span(date),
    "int4[]": or_else(lambda r: "{" + ",".join(r.choices(["1", "NULL"], k=r.randrange(4))) + "}", "[0:0]={1}", "{{1}}"),
    "text[]": lambda r: "{" + ",".join(f'"{text(r)}"' for _ in range(r.randrange(3))) + "}",
}  # fmt: skip


def binary_values(connection, sql):
    connection.send(parse(sql), ("B", b"\0\0" + struct.pack("!hhhh", 0, 0, 1, 1)), execute(), SYNC)
    values = []
    while (head := connection.reader.read(5))[:1] != b"Z":
        body = connection.reader.read(int.from_bytes(head[1:], "big") - 4)
        values += [body[6:]] if head[:1] == b"D" else []
    connection.reader.read(1)
    return values


@pytest.mark.parametrize("name", TYPES)
def test_round_trips_and_order(name, hyrax, postgres):
    generator, ours, theirs = random.Random(name), hyrax.connect(), postgres.connect()
    rows = ", ".join(f"({k}, '{TYPES[name](generator)}')" for k in range(COUNT))
    for connection in (ours, theirs):
        connection.must(f"CREATE TABLE t (k int, v {name}); INSERT INTO t VALUES {rows}; CHECKPOINT")
    by_key = "SELECT v FROM t ORDER BY k"
    texts, binaries = theirs.must(by_key).rows, binary_values(theirs, by_key)
    assert ours.must(by_key).rows == texts
    assert (
        ours.must(f"SELECT v::text::{name}::text FROM t ORDER BY k").rows
        == theirs.must("SELECT v::text FROM t ORDER BY k").rows
    )
    assert binary_values(ours, by_key) == binaries and len(binaries) == COUNT

    ours.send(parse(f"SELECT $1::{name}"))
    for value in binaries:
        ours.send(("B", b"\0\0" + struct.pack("!hhhi", 1, 1, 1, len(value)) + value + b"\0\0"), execute())
    ours.send(SYNC)
    assert ours.reply().rows == texts

    smaller = "SELECT count(*) FILTER (WHERE b.v < a.v) FROM t a, t b GROUP BY a.k ORDER BY a.k"
    assert ours.must(smaller).rows == theirs.must(smaller).rows
    for order in ("v, k", "v DESC, k"):
        ordered = f"SELECT k FROM t ORDER BY {order} LIMIT {COUNT}"
        ours.must(f"CREATE INDEX ON t ({order})")
        assert "Index Scan" in str(ours.must(f"EXPLAIN {ordered}").rows)
        assert ours.must(ordered).rows == theirs.must(ordered).rows
    theirs.close()
