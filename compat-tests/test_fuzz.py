"""Mutated SQL, values and COPY data get an answer or an error, and never a panic. FUZZ_ROUNDS makes the run longer."""

import os
import random
import re

import psycopg
import pytest
import slt
from conftest import furnish

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "3000"))
ODD = [
    "NULL",
    "0",
    "-1",
    "2147483647",
    "9223372036854775807",
    "1e308",
    "''",
    "'é'",
    "'{}'",
    "*",
    "(",
    ")",
    ",",
    "$1",
    "DEFAULT",
    "ROW()",
    "ARRAY[]",
]
VALUES = {
    "numeric": "-12.50e3", "float8": "1.5e-7", "date": "2020-02-29 BC",
    "timestamptz": "2020-02-29 12:00:01.5 Europe/Paris",
    "timetz": "12:00:01+05:30", "interval": "1 year -2 mons 3 days 04:05:06.7", "interval day": "P1Y2M3DT4H",
    "jsonb": '{"a": [1e3, "\\u00e9", null]}', "jsonpath": '$.a[1 to last] ? (@ > 1).size()',
    "int[]": "[0:1][1:1]={{1},{NULL}}",
    "numrange": "[1.5,2)", "inet": "::ffff:1.2.3.4/100", "varbit": "X1F", "bytea": "\\x00ff",
    "regtype": "numeric(3,1)[]",
    "uuid": "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "regprocedure": "abs(int)", "pg_lsn": "1/F", "pg_am": "(1,a,-,i)",
}  # fmt: skip


def mutated(chance, items, extras):
    items = list(items)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(items) + 1)
        items[at : at + chance.choice([0, 1, 1, 1, 3])] = chance.choices(extras, k=chance.choice([0, 1, 1, 1, 2]))
    return items


def mutated_bytes(chance, data):
    return bytes(mutated(chance, data, [0, 1, 127, 128, 255, *data]))


@pytest.fixture
def attempt(hyrax):
    own = psycopg.connect(
        furnish(hyrax).uri(), autocommit=True, options="-c statement_time_limit=1s -c session_memory_limit=200MB"
    )

    def attempt(work, *arguments):
        try:
            work(own, *arguments)
        except psycopg.Error as error:
            assert error.sqlstate != "XX000" and not own.broken, (arguments, error, hyrax.log()[-500:])
        own.rollback() if own.pgconn.transaction_status else None

    return attempt


def run(own, text):
    result = own.pgconn.exec_(text.encode())
    if result.error_field(ord("C")) == b"XX000" or own.broken:
        raise psycopg.errors.InternalError_(result.error_message)


def test_sql(attempt):
    chance = random.Random(ROUNDS)
    texts = [record.sql for script in slt.SCRIPTS for record in slt.read(script)]
    statements = [
        re.findall(r"'[^']*'|\w+|::|[^\w\s]+?", text)
        for text in texts
        if "generate_series" not in text and "COPY" not in text
    ]
    for words in statements:
        attempt(run, " ".join(words))
        attempt(run, "RESET SESSION AUTHORIZATION")
    for _ in range(ROUNDS):
        words = chance.choice(statements)
        attempt(run, "BEGIN; " + " ".join(mutated(chance, words, ODD + words + chance.choice(statements)[:9])))


def test_values(attempt):
    def feed(own, name, text):
        cast = f"SELECT $1::{name}".encode()
        sent = own.pgconn.exec_params(cast, [text.encode()], result_format=1).get_value(0, 0)
        for _ in range(ROUNDS // 20):
            changed = "".join(mutated(chance, text, [*text, "é", "9" * 19, "-"])).encode()
            for binary, value in enumerate([changed, mutated_bytes(chance, sent or b"x")]):
                result = own.pgconn.exec_params(cast, [value], param_formats=[binary])
                assert result.error_field(ord("C")) != b"XX000" and not own.broken, (name, value)

    chance = random.Random(ROUNDS)
    for name, text in VALUES.items():
        attempt(feed, name, text)


@pytest.mark.parametrize("form", ["text", "csv", "binary"])
def test_copy(attempt, form):
    def feed(own, data):
        with own.cursor().copy(f"COPY fed FROM STDIN (FORMAT {form})") as copy:
            copy.write(data)

    def fetch(own):
        own.execute(
            r"""CREATE TABLE fed AS SELECT n, E'a"\\,\n' AS t, '{1,NULL}'::numeric[] FROM generate_series(1, 2) n"""
        )
        with own.cursor().copy(f"COPY (TABLE fed) TO STDOUT (FORMAT {form})") as copy:
            sound.extend(b"".join(copy))

    chance, sound = random.Random(ROUNDS), bytearray()
    attempt(fetch)
    assert sound
    for _ in range(ROUNDS // 10):
        attempt(feed, mutated_bytes(chance, sound))
