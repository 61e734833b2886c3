"""COPY skips a byte-order mark in a file, and yet loses no value that begins like one."""

import psycopg
import pytest
from conftest import client

# In LATIN1 the last two have the bytes of the marks of UTF-8 and UTF-16.
CASES = [("\ufeffa", "UTF8"), ("\ufeff", "UTF8"), ("ï»¿a", "LATIN1"), ("ÿþa", "LATIN1")]


@pytest.mark.parametrize("options", ["FORMAT text", "FORMAT csv", "FORMAT csv, HEADER"])
def test_what_copy_writes_is_read_back_by_both_servers(hyrax, postgres, options):
    with psycopg.connect(hyrax.uri()) as ours, psycopg.connect(postgres.uri()) as theirs:
        for value, encoding in CASES:
            query = f"""SELECT '{value}' AS "{value}" FROM generate_series(1, 2)"""
            with ours.cursor().copy(f"COPY ({query}) TO STDOUT ({options}, ENCODING '{encoding}')") as copy:
                data = b"".join(copy)
            reading = options.replace("HEADER", "HEADER MATCH")
            for each in [ours, theirs]:
                each.execute(f'CREATE TABLE back ("{value}" text)')
                with each.cursor().copy(f"COPY back FROM STDIN ({reading}, ENCODING '{encoding}')") as copy:
                    copy.write(data)
                assert each.execute("TABLE back").fetchall() == [(value,), (value,)]
                each.rollback()


def test_a_mark_in_a_file_is_skipped_and_one_in_a_value_survives_pg_dump(hyrax):
    own = hyrax.connect()
    own.must("CREATE DATABASE back")
    own.must("CREATE TABLE marked AS SELECT chr(65279) || 'a' AS v")
    assert own.query("COPY marked FROM STDIN", "\ufeffb\n").sqlstate is None
    client("psql", "-Xv", "ON_ERROR_STOP=1", hyrax.uri("back"), input=client("pg_dump", hyrax.uri()))
    assert hyrax.connect(database="back").must("TABLE marked").rows == [["\ufeffa"], ["b"]]
