"""No setting of the primary breaks a follower."""

import pytest
from following import EVERYTHING, POSTGRES_18, await_state, local_rows, needs_18, pair

HOSTILE = {
    "statement_timeout": "1ms",
    "idle_session_timeout": "20ms",
    "idle_in_transaction_session_timeout": "1ms",
    "wal_sender_timeout": "5ms",
    "default_transaction_read_only": "on",
    "default_transaction_isolation": "serializable",
    "exit_on_error": "on",
    "quote_all_identifiers": "on",
    "extra_float_digits": "-10",
    "DateStyle": "German",
    "client_encoding": "LATIN1",
    "search_path": "nowhere",
}


@pytest.mark.parametrize("programs", [None, pytest.param(POSTGRES_18, marks=needs_18)], ids=["15", "18"])
def test_the_settings_of_the_followers_role(programs):
    settings = HOSTILE | ({"transaction_timeout": "100ms"} if programs else {})
    setup = f"""
        CREATE TABLE t (id int PRIMARY KEY, f float8, d date, g int GENERATED ALWAYS AS (id * 2) STORED, s text);
        INSERT INTO t (id, f, d, s) SELECT n, n / 7.0, date '2001-01-01' + n, '€' FROM generate_series(1, 30000) n;
        {EVERYTHING} {"WITH (publish_generated_columns = stored)" if programs else ""};
        CREATE ROLE reader SUPERUSER LOGIN;
        {"".join(f"ALTER ROLE postgres SET {name} = '{value}';" for name, value in settings.items())}
    """
    with pair(setup, programs=programs) as (primary, follower):
        ours, theirs = follower.connect(user="reader"), primary.connect(user="reader")
        await_state(ours, "t")
        theirs.must("UPDATE t SET id = -id, f = f / 3 WHERE id < 500")
        query = "SELECT * FROM t WHERE id < 600 ORDER BY id"
        assert local_rows(ours, query) == theirs.must(query).rows
        assert "WARN" not in follower.log() and "copied again" not in follower.log()
