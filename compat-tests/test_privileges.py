"""What a plain role may not do, where it takes COPY, several sessions or a restart to show."""

import time

import psycopg
import pytest
from servers import Hyrax
from wire import cstring


@pytest.fixture(params=["hyrax", "postgres"])
def server(request):
    return request.getfixturevalue(request.param)


def test_the_filter_of_copy_needs_select(server):
    admin = server.connect()
    admin.must(
        """CREATE ROLE ann LOGIN; CREATE TABLE t (n int, hidden text DEFAULT 'secret'); GRANT INSERT ON t TO ann;
        CREATE TABLE doubled (n int, twice int GENERATED ALWAYS AS (n * 2) STORED)"""
    )
    ann = server.connect(user="ann")

    def outcomes():
        conditions = ["true", "n = 1", "hidden = 'secret'", "t IS NOT NULL"]
        return [ann.query(f"COPY t (n) FROM STDIN WHERE {condition}", "1\n").sqlstate for condition in conditions]

    assert outcomes() == [None, "42501", "42501", "42501"]
    admin.must("GRANT SELECT (n) ON t TO ann")
    assert outcomes() == [None, None, "42501", "42501"]
    admin.must("GRANT SELECT ON t TO ann")
    assert outcomes() == [None] * 4
    assert admin.value("SELECT count(*) FROM t") == "7"
    assert admin.query("COPY doubled FROM STDIN WHERE twice = 2", "1\n").sqlstate == "42P10"


TEMPORARY = """SELECT relname FROM pg_class WHERE relpersistence = 't'
    UNION ALL SELECT nspname FROM pg_namespace WHERE nspname LIKE 'pg_temp%'"""
SCRATCH = """CREATE TEMP TABLE scratch (id serial PRIMARY KEY); INSERT INTO scratch DEFAULT VALUES;
    CREATE TEMP VIEW passing AS TABLE scratch; CREATE FUNCTION pg_temp.one() RETURNS int RETURN 1"""


def test_a_clone_has_no_temporary_objects(hyrax):
    admin = hyrax.connect()
    admin.must("CREATE ROLE ann LOGIN; CREATE TABLE kept AS SELECT 1")
    ann = hyrax.connect(user="ann")
    ann.must(SCRATCH)
    admin.must("CREATE DATABASE seen TEMPLATE postgres")
    admin.must("BEGIN; CREATE DATABASE unseen TEMPLATE postgres; COMMIT")
    clone = hyrax.connect(database="seen")
    assert clone.must(TEMPORARY).rows == []
    assert clone.value("TABLE kept") == ann.value("TABLE passing") == "1"
    # Nothing of hers is left in a clone that nobody has entered.
    ann.must("DISCARD TEMP")
    admin.must("DROP ROLE ann")


def test_temporary_objects_do_not_outlive_a_crash():
    with Hyrax(durable=True) as server:
        server.connect().must("CREATE DATABASE other")
        held = server.connect(database="other")
        held.must(SCRATCH)
        server.kill()
        server.start()
        assert server.connect(database="other").must(TEMPORARY).rows == []


def test_the_temporary_schema_of_another_session_is_closed(server):
    admin = server.connect()
    admin.must(
        """CREATE ROLE ann LOGIN; CREATE TEMP TABLE scratch (n int); GRANT ALL ON scratch TO ann;
        CREATE FUNCTION pg_temp.who() RETURNS text SECURITY DEFINER RETURN current_user"""
    )
    schema, ann = admin.value("SELECT pg_my_temp_schema()::regnamespace"), server.connect(user="ann")
    for statement in [f"SELECT {schema}.who()", f"TABLE {schema}.scratch", f"SELECT NULL::{schema}.scratch"]:
        assert ann.query(statement).sqlstate == "42501"
    assert ann.query(f"SET search_path = {schema}; SELECT who()").sqlstate == "42883"
    assert server.connect().value(f"SELECT {schema}.who()") == "postgres"
    assert admin.value(f"SET ROLE ann; SELECT {schema}.who()") == "postgres"


@pytest.mark.parametrize(
    ("user", "role", "is_shown"),
    [("ann", "ann", False), ("postgres", "ann", False), ("bob", "bob", True), ("postgres", "postgres", True)],
)
def test_a_deadlock_shows_only_the_statements_that_may_be_watched(hyrax, user, role, is_shown):
    admin = hyrax.connect()
    admin.must("CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN")
    bob = hyrax.connect(user="bob")
    bob.must("BEGIN; SELECT pg_advisory_xact_lock(1), 'first secret'")
    with psycopg.connect(hyrax.uri(), user=user) as victim:
        victim.execute(f"SET ROLE {role}; SELECT pg_advisory_xact_lock(2)")
        bob.send(("Q", cstring("SELECT pg_advisory_xact_lock(2), 'second secret'")))
        deadline = time.monotonic() + 20
        while admin.value("SELECT count(*) FROM hyrax_lock_waits") == "0":
            assert time.monotonic() < deadline
            time.sleep(0.01)
        with pytest.raises(psycopg.errors.DeadlockDetected) as caught:
            victim.execute("SELECT pg_advisory_xact_lock(1), 'own'")
    detail = caught.value.diag.message_detail
    assert ["first secret" in detail, "second secret" in detail, "'own'" in detail] == [is_shown, is_shown, True]


def test_a_prepared_transaction_belongs_to_a_role_and_not_to_its_name():
    with Hyrax(durable=True) as server:
        server.connect().must("CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN")
        for user in ["ann", "bob"]:
            server.connect(user=user).must(f"BEGIN; PREPARE TRANSACTION 'of {user}'")
        server.connect().must("ALTER ROLE ann RENAME TO anne; DROP ROLE bob; CREATE USER ann; CREATE USER bob")
        server.kill()
        server.start()
        admin = server.connect()
        assert admin.must("SELECT owner FROM pg_prepared_xacts ORDER BY gid").rows == [["anne"], [None]]
        for user in ["ann", "bob"]:
            assert server.connect(user=user).query(f"ROLLBACK PREPARED 'of {user}'").sqlstate == "42501"
        server.connect(user="anne").must("COMMIT PREPARED 'of ann'")
        admin.must("COMMIT PREPARED 'of bob'")
