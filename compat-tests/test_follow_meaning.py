"""A follower routes the queries that could mean something else to its primary, and only those."""

import subprocess

import pytest
from following import EVERYTHING, answer, assert_same, local_rows, pair
from servers import Follower, Primary
from wire import SYNC, bind, execute, parse

TEXTS = f"""
    CREATE TABLE t (id int PRIMARY KEY, v varchar, n name);
    INSERT INTO t VALUES (1, 'éa', 'é'), (2, 'Éb', 'É'), (3, 'ÿ', 'z'), (4, 'Z', 'a'), (5, 'š', 'a');
    CREATE TABLE g (v text, shouted text GENERATED ALWAYS AS (upper(v)) STORED);
    INSERT INTO g VALUES ('é');
    CREATE TABLE j (doc jsonb);
    INSERT INTO j VALUES ('{{"éé": 1, "abc": 2}}');
    {EVERYTHING}
"""
EXPRESSIONS = [
    *("upper(v)", "lower(v)", "initcap(v)", "v ILIKE 'é%'", "v ~* 'É'", r"v ~ '^\w+$'", "v SIMILAR TO '[[:alpha:]]+'"),
    *("regexp_replace(v, '[[:upper:]]', '')", "substring(v FROM '[[:lower:]]')", "substring(v FROM 'é|éa')"),
    *('upper(v COLLATE "C")', "upper(n)", "length(v)", "octet_length(v)", "md5(v)", "ascii(v)", "left(v, 1)"),
    *("v::varchar(1)", "v::bytea", "v = '日'", r"v = E'\u65e5'", "chr(138 + id)", "v < 'ÿ'", "greatest(v, 'ÿ')"),
    *("rank() OVER (ORDER BY v)", "(SELECT string_agg(DISTINCT v, '') FROM t)", "(SELECT shouted FROM g)"),
    *("(SELECT doc FROM j)", 'to_jsonb(v) @? \'$ ? (@ like_regex "é" flag "i")\''),
]


@pytest.fixture(scope="module")
def shared():
    with Primary() as server:
        yield server


@pytest.mark.parametrize(
    "options",
    [
        "",
        "LC_CTYPE 'C'",
        "LOCALE_PROVIDER icu ICU_LOCALE 'tr'",
        "ENCODING WIN1252 LOCALE 'C'",
        "ENCODING SQL_ASCII LOCALE 'C'",
    ],
)
def test_text_under_the_primarys_locale_and_encoding(shared, options, request):
    database = f"d{request.node.callspec.indices['options']}"
    shared.connect().must(f"CREATE DATABASE {database} TEMPLATE template0 {options}")
    theirs = shared.connect(database=database, client_encoding="UTF8")
    theirs.must(TEXTS)
    with Follower(shared, database=database) as follower:
        ours = follower.await_copies().connect(database=database, client_encoding="UTF8")
        assert_same(ours, theirs, [f"SELECT {expression} FROM t ORDER BY id" for expression in EXPRESSIONS])
        assert_same(ours, theirs, ["SELECT upper('é'), length('é')", "SELECT 'a' < 'B'"])
        assert local_rows(ours, "SELECT v, id + 1 FROM t WHERE id = 1 OR v = 'x'") == [["éa", "2"]]
        if not options:
            assert local_rows(ours, "SELECT upper(v), md5(v) > '' FROM t WHERE id = 1") == [["ÉA", "t"]]
        for encoding in ["SQL_ASCII", "WIN1252"]:
            both = [server.connect(database=database, client_encoding=encoding) for server in (follower, shared)]
            assert_same(*both, ["SELECT v FROM t ORDER BY id"])


def test_formats_under_the_primarys_locale(monkeypatch):
    with Primary() as primary:
        locales = primary.folder / "locales"
        locales.mkdir()
        for name, source in [("de_DE.UTF-8", "de_DE"), ("C.UTF-8", "C")]:
            if subprocess.run(["localedef", "-i", source, "-f", "UTF-8", locales / name]).returncode:
                pytest.skip("needs the sources of locales")
        monkeypatch.setenv("LOCPATH", str(locales))
        primary.kill()
        primary.flags = ("lc_time=de_DE.UTF-8", "lc_numeric=de_DE.UTF-8")
        primary.start()
        primary.connect().must(f"CREATE TABLE t AS SELECT date '2001-03-01' AS d, 1.5 AS n; {EVERYTHING}")
        with Follower(primary) as follower:
            ours = follower.await_copies().connect()
            assert ours.value("SELECT to_char(d, 'TMMonth') FROM t") == "März"
            assert ours.value("SELECT to_char(n, 'FM9D9') FROM t") == "1,5"
            assert local_rows(ours, "SELECT to_char(d, 'DD Mon'), to_char(n, 'FM9.9') FROM t") == [["01 Mar", "1.5"]]


def test_the_primarys_own_objects():
    setup = f"""
        CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE EXTENSION pg_trgm; CREATE EXTENSION ltree;
        CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE DOMAIN positive AS int NOT NULL CHECK (VALUE > 0);
        CREATE TABLE t (id int PRIMARY KEY, v varchar, m mood, p positive, c citext, h hstore, n text);
        INSERT INTO t VALUES (1, 'a', 'sad', 1, 'aXb', 'a=>1', '7');
        {EVERYTHING}
    """
    cases = [
        ("", "SELECT (-id)::positive FROM t"),
        ("", "SELECT NULL::positive"),
        ("", "SELECT '{0}'::positive[]::text"),
        ("", """SELECT (json_populate_record(t, '{"p": 0}')).id FROM t"""),
        ("", """SELECT p + 0 FROM json_to_record('{"p": 0}') AS x (p positive)"""),
        ("", "SELECT c, h, ARRAY[c] FROM t"),
        ("", "SELECT split_part(c, 'x', 1) FROM t"),
        ("", "SELECT relname[0] FROM pg_class WHERE relname = 'pg_stat_activity' OR relname ~ '^hyrax_'"),
        ("CREATE FUNCTION upper(varchar) RETURNS text RETURN 'mine'", "SELECT upper(v) FROM t"),
        ("CREATE FUNCTION lower(varchar) RETURNS text RETURN 'mine'", "SELECT lower('A'::varchar)"),
        ("CREATE FUNCTION concat(int) RETURNS text RETURN 'mine'", "SELECT concat(id) FROM t"),
        ("CREATE FUNCTION date(varchar) RETURNS date RETURN date '2001-01-01'", "SELECT date(v) FROM t"),
        ("CREATE AGGREGATE max(varchar) (SFUNC = textcat, STYPE = text, INITCOND = '>')", "SELECT max(v) FROM t"),
        (
            "CREATE FUNCTION never(varchar, varchar) RETURNS bool RETURN false;"
            "CREATE OPERATOR = (FUNCTION = never, LEFTARG = varchar, RIGHTARG = varchar)",
            "SELECT count(*) FROM t JOIN t u USING (v)",
        ),
        ("", "SELECT count(*) FROM t WHERE v IN ('a', 'b')"),
        (
            "CREATE SCHEMA postgres; CREATE TYPE postgres.mood AS ENUM ('glad', 'sad')",
            "SELECT 'sad'::mood < 'glad'",
        ),
        (
            "CREATE FUNCTION face(public.mood) RETURNS json RETURN '\":(\"'::json;"
            "CREATE CAST (public.mood AS json) WITH FUNCTION face",
            "SELECT to_json(m) FROM t",
        ),
    ]
    with pair(setup) as (primary, follower):
        ours, theirs = follower.await_copies().connect(), primary.connect()
        ours.send(parse("SELECT upper(v) FROM t", "early"), bind(statement="early"), execute(), SYNC)
        assert ours.reply().rows == [["A"]]
        for change, query in cases:
            theirs.must(change)
            assert answer(ours, query) == answer(theirs, query), query
        ours.send(bind(statement="early"), execute(), SYNC)
        assert ours.reply().rows == [["mine"]]
        # The extensions and the overloads define these names too, for other types.
        query = "SELECT id % 2, upper(n), p + 1, h -> 'a' AS mood_of FROM t WHERE id = 1 AND n = '7' AND c = 'AXB'"
        assert local_rows(follower.await_copies().connect(), query) == [["1", "7", "2", "1"]]
