"""Random schemas, data and queries, answered by Hyrax and by PostgreSQL. HYRAX_SEEDS sets how many are tried."""

import os
import random

import pytest

TABLES = ["a", "b", "c"]
COLUMNS = {"i": "int", "j": "int", "n": "numeric", "s": "text"}


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.alias_count = 0

    def pick(self, *choices):
        choice = self.random.choice(choices)
        return choice() if callable(choice) else choice

    def constant(self, kind):
        if self.random.random() < 0.12:
            return f"NULL::{kind}"
        number = self.random.randint(-3, 9)
        text = "abc"[number % 3] * (number % 4)
        return {"int": f"({number})", "numeric": f"({number / 2:.1f})", "text": f"'{text}'::text"}[kind]

    def value(self, kind, scope, depth=2):
        names = [name for name, own in COLUMNS.items() if own == kind]

        def column():
            return f"{self.pick(*scope)}.{self.pick(*names)}"

        def part():
            return self.value(kind, scope, depth - 1)

        if depth == 0 or self.random.random() < 0.6:
            return self.pick(column, column, column, lambda: self.constant(kind))
        return self.pick(
            lambda: f"({part()} {'||' if kind == 'text' else self.pick('+', '-')} {part()})",
            lambda: f"{self.pick('coalesce', 'nullif', 'greatest')}({part()}, {part()})",
            lambda: f"CASE WHEN {self.condition(scope, depth - 1)} THEN {part()} ELSE {part()} END",
            lambda: self.subquery(scope, depth - 1, lambda alias: f"max({alias}.{self.pick(*names)})"),
        )

    def subquery(self, scope, depth, target):
        alias = self.alias()
        inner = [*self.pick(scope, scope, []), alias]
        return f"(SELECT {target(alias)} FROM {self.pick(*TABLES)} {alias} WHERE {self.condition(inner, depth)})"

    def condition(self, scope, depth=2):
        kind = self.pick(*COLUMNS.values())

        def value():
            return self.value(kind, scope, min(depth, 1))

        def part():
            return self.condition(scope, depth - 1)

        simple = [
            lambda: f"{value()} {self.pick('=', '=', '<', '<=', '>', '>=', '<>')} {value()}",
            lambda: f"{self.pick(*scope)}.{self.pick('i', 'j')} = {scope[-1]}.{self.pick('i', 'j')}",
            lambda: f"{value()} {self.pick('=', '<', '>=')} {self.constant(kind)}",
            lambda: f"{value()} {self.pick('IN', 'NOT IN')} ({self.constant(kind)}, {self.constant(kind)})",
            lambda: f"{value()} BETWEEN {self.constant(kind)} AND {self.constant(kind)}",
            lambda: f"{value()} IS {self.pick('NULL', 'NOT NULL', lambda: f'DISTINCT FROM {value()}')}",
            lambda: f"{self.pick(*scope)}.s LIKE '{self.pick('a%', 'bb%', '_', 'c')}'",
        ]
        nested = [
            lambda: f"({part()} {self.pick('AND', 'AND', 'OR')} {part()})",
            lambda: f"({part()} {self.pick('AND', 'OR')} {part()})",
            lambda: f"NOT ({part()})",
            lambda: f"{self.pick('', 'NOT ')}EXISTS {self.subquery(scope, depth - 1, lambda _: '1')}",
            lambda: (
                f"{value()} {self.pick('IN', 'NOT IN', '> ALL')} "
                + self.subquery(scope, depth - 1, lambda alias: self.value(kind, [alias], 0))
            ),
        ]
        return f"({self.pick(*simple, *(nested if depth else []))})"

    def alias(self):
        self.alias_count += 1
        return f"t{self.alias_count}"

    def source(self, scope, depth):
        if depth == 0 or self.random.random() < 0.7:
            return self.pick(*TABLES)
        return f"{'LATERAL ' if scope else ''}({self.select(scope, depth - 1)})"

    def select(self, outer, depth):
        """Its columns are those of a table, so that it can stand for one."""
        scope = [self.alias()]
        text = f"{self.source([], depth)} {scope[0]}"
        for _ in range(self.pick(0, 0, 1, 1, 2)):
            kind = self.pick("JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN")
            right = self.source(scope if kind in ("JOIN", "LEFT JOIN") else [], depth)
            scope = [*scope, self.alias()]
            on = f"{scope[0]}.i = {scope[-1]}.j" if kind == "FULL JOIN" else self.condition(scope, 1)
            text += f" {kind} {right} {scope[-1]} ON {on}"
        text += f" WHERE {self.pick('true', lambda: self.condition([*outer, *scope]), lambda: self.condition(scope))}"
        i, j, n, s = (self.value(kind, scope) for kind in COLUMNS.values())
        own = self.pick(*scope)
        text = self.pick(
            f"SELECT {i} i, {j} j, {n} n, {s} s FROM {text}",
            f"SELECT {own}.* FROM {text}",
            f"SELECT DISTINCT {i} i, 1 j, {n} n, {s} s FROM {text}",
            f"SELECT {own}.i, count({j})::int j, sum({own}.n) n, min({own}.s) s FROM {text} GROUP BY 1",
            f"SELECT min({own}.i) i, 0 j, 0.5 n, ''::text s FROM {text}",
            f"SELECT {own}.i, (rank() OVER w)::int j, sum({own}.n) OVER w n, {s} s FROM {text}"
            f" WINDOW w AS (PARTITION BY {own}.i ORDER BY {own}.j DESC)",
        )
        order = ", ".join(f"{name} {self.pick('', 'DESC', 'NULLS FIRST')}" for name in self.random.sample("ijns", 4))
        return self.pick(
            text,
            text,
            f"{text} ORDER BY {order} LIMIT {self.random.randint(0, 9)}",
            lambda: f"{text} {self.pick('UNION', 'UNION ALL', 'EXCEPT ALL', 'INTERSECT')} TABLE {self.pick(*TABLES)}",
        )

    def writes(self):
        for table in TABLES:
            rows = (", ".join(map(self.constant, COLUMNS.values())) for _ in range(6))
            yield f"INSERT INTO {table} VALUES ({'), ('.join(rows)})"
            yield f"UPDATE {table} t SET j = {self.value('int', ['t'])} WHERE {self.condition(['t'], 1)}"
            yield f"DELETE FROM {table} t WHERE {self.condition(['t'], 1)} AND i = {self.constant('int')}"

    def index(self):
        keys = [f"{key} {self.pick('', 'DESC', 'NULLS FIRST')}" for key in self.random.sample([*COLUMNS, "(i + j)"], 2)]
        predicate = self.pick("", "", "", " WHERE i > 2", " WHERE s IS NOT NULL")
        return f"CREATE INDEX ON {self.pick(*TABLES)} ({', '.join(keys[: self.pick(1, 2)])}){predicate}"


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYRAX_SEEDS", "6"))))
def test_same_answers_as_postgres(seed, hyrax, postgres):
    generator, ours, theirs = Generator(seed), hyrax.connect(), postgres.connect()
    theirs.must("SET jit = off")

    def compare(sql):
        got, wanted = ours.query(sql), theirs.must(sql)
        assert (got.message, got.tags, got.columns) == ("", wanted.tags, wanted.columns), sql
        assert sorted(got.rows, key=repr) == sorted(wanted.rows, key=repr), sql

    for table in TABLES:
        compare(f"CREATE TABLE {table} ({', '.join(f'{name} {kind}' for name, kind in COLUMNS.items())})")
    for _ in range(8 if seed % 3 else 0):
        compare(generator.index())
    # The rows end up in blocks, then in recent versions, then in the transaction's buffer.
    for step in ["CHECKPOINT", "BEGIN", "SELECT 1"]:
        for sql in [*generator.writes(), step, *(generator.select([], 1) for _ in range(60))]:
            compare(sql)
    theirs.close()
