"""Quotas, large statements, and files as people save them."""

import psycopg
import pytest


def test_a_role_cannot_raise_its_quotas(hyrax):
    admin = hyrax.connect()
    admin.must("CREATE ROLE ann LOGIN CONNECTION LIMIT 1; ALTER ROLE ann SET session_memory_limit = '8MB'")
    admin.must("ALTER ROLE ann SET statement_time_limit = '5s'")
    ann = hyrax.connect(user="ann")
    with pytest.raises(psycopg.OperationalError, match="too many connections"):
        psycopg.connect(hyrax.uri(), user="ann")
    for statement in [
        "SET session_memory_limit = 0",
        "ALTER ROLE ann RESET statement_time_limit",
        "ALTER ROLE ann CONNECTION LIMIT 9",
    ]:
        assert ann.query(statement).sqlstate == "42501"
    ann.must("SET work_mem = '1GB'; SET statement_timeout = 0")
    many = "FROM generate_series(1, 200000) n"
    for statement in [
        "SELECT repeat('x', 10000000)",
        f"SELECT array_agg(n::text), array_agg(n) {many}",
        f"SELECT sum(n) OVER () {many}",
        "SELECT " + "1+" * 100000 + "1",
    ]:
        assert ann.query(statement).sqlstate == "53200"
    assert ann.value(f"SELECT n {many} ORDER BY -n OFFSET 199999") == "1"
    assert ann.query("SELECT pg_sleep(60)").sqlstate == "57014"
    assert admin.value("SELECT memory_bytes FROM hyrax_sessions WHERE usename = 'ann'") == "0"


def test_sessions_count_their_work(hyrax):
    own = hyrax.connect()
    for statement in ["CREATE TABLE t (k int)", "INSERT INTO t VALUES (1), (2)", "TABLE t", "UPDATE t SET k = 1 / 0"]:
        own.query(statement)
    counts = own.must(
        "SELECT commits, rollbacks, queries, rows_read, rows_written FROM hyrax_sessions WHERE pid = pg_backend_pid()"
    )
    assert counts.rows == [["3", "1", "4", "2", "2"]]


def test_long_lists(hyrax):
    own, numbers = hyrax.connect(), list(map(str, range(100_000)))
    own.must(f"CREATE TABLE t (k int); INSERT INTO t VALUES ({'), ('.join(numbers)})")
    assert own.value(f"SELECT count(*) FROM t WHERE k IN ({', '.join(numbers)})") == "100000"


@pytest.mark.parametrize(
    "content, options, wanted",
    [
        (b"\xef\xbb\xbf1,\xc3\xa9\r\n", "", "é"),
        (b"1,\xa4\n", ", ENCODING 'LATIN9'", "€"),
        (b"1,\xe0\n", ", ENCODING 'WIN1251'", "а"),
        ("1,é\n".encode("utf-16"), "", "UTF-16"),
        (b"1;x\n", "", "separated by ';'"),
    ],
)
def test_csv_as_people_save_it(hyrax, content, options, wanted):
    own = psycopg.connect(hyrax.uri())
    own.execute("CREATE TABLE t (k int, v text)")
    try:
        with own.cursor().copy(f"COPY t FROM STDIN (FORMAT csv{options})") as copy:
            copy.write(content)
        assert own.execute("TABLE t").fetchall() == [(1, wanted)]
    except psycopg.DataError as error:
        assert len(wanted) > 1 and wanted in str(error)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_large_copy_names_its_first_bad_line(hyrax, workers):
    def load(changes):
        lines = [changes.get(n, f"{n},{n % 7},today") for n in range(1, 60_001)]
        with own.cursor().copy("COPY t FROM STDIN (FORMAT csv, HEADER)") as copy:
            copy.write("\n".join(["k,v,day", *lines]))

    with psycopg.connect(hyrax.uri(), autocommit=True) as own:
        own.execute(f"SET max_parallel_workers_per_gather = {workers}")
        own.execute("CREATE TABLE t (k int, v int CHECK (v < 7), day date)")
        for changes, place in [
            ({30_000: "1,x,", 30_001: "1,7,"}, "line 30001, column v"),
            ({29_999: "1,7,", 30_000: "1,x,"}, "line 30000"),
            ({60_000: "1"}, "line 60001"),
        ]:
            with pytest.raises(psycopg.DatabaseError) as failure:
                load(changes)
            assert failure.value.diag.context == f"COPY t, {place}"
        with own.transaction():
            load({})
            totals = own.execute("SELECT count(*), sum(k), bool_and(day = current_date) FROM t").fetchone()
        assert totals == (60_000, 60_000 * 60_001 // 2, True)
