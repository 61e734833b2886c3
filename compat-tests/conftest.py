import subprocess
from pathlib import Path

import pytest
from servers import Hyrax, Postgres, pg_config

ROLES = "CREATE ROLE keeper; CREATE ROLE clerk LOGIN IN ROLE keeper"


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that take minutes")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("needs --slow")


def client(program, *arguments, check=True, **options):
    """Runs one of PostgreSQL's programs, and returns all that it printed."""
    command = [pg_config("bindir") / program, *arguments]
    result = subprocess.run(command, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
    assert not (check and result.returncode), result.stdout
    return result.stdout


def furnish(server):
    client(
        "psql", "-Xv", "ON_ERROR_STOP=1", server.uri(), "-c", ROLES, "-f", Path(__file__).with_name("rich_schema.sql")
    )
    return server


@pytest.fixture
def hyrax():
    with Hyrax() as server:
        yield server


@pytest.fixture(scope="session")
def reference():
    with Postgres() as server:
        yield server


@pytest.fixture
def postgres(reference):
    """The reference server, with an empty database and no roles of its own."""
    admin = reference.connect(database="template1")
    admin.must("DROP DATABASE postgres WITH (FORCE)")
    admin.must("CREATE DATABASE postgres TEMPLATE template0")
    for (role,) in admin.must("SELECT oid::regrole FROM pg_roles WHERE oid >= 16384").rows:
        admin.must(f"DROP ROLE {role}")
    admin.close()
    return reference


@pytest.fixture(scope="session")
def furnished():
    """Hyrax and PostgreSQL, each with the rich schema. Tests leave both as they are."""
    with Hyrax() as ours, Postgres() as theirs:
        yield furnish(ours), furnish(theirs)
