import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import jwt
import pytest
from servers import Hyrax, Postgres, hyrax_binary, pg_config

SECRET = "s" * 64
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


def command(*arguments, fails=False, **options):
    """Runs `hyrax`, and returns what it printed, or its complaint."""
    result = subprocess.run([hyrax_binary(), *map(str, arguments)], capture_output=True, timeout=120, **options)
    assert result.returncode == int(fails), result.stderr
    return (result.stderr if fails else result.stdout).decode()


def token(key=SECRET, algorithm="HS256", **changes):
    claims = {"role": "ann", "iss": "issuer", "aud": "audience", "exp": int(time.time()) + 600} | changes
    return jwt.encode({name: value for name, value in claims.items() if value is not None}, key, algorithm)


@pytest.fixture(scope="session")
def secrets(tmp_path_factory):
    """A folder with a certificate and keys, and the flags that use them."""
    folder = tmp_path_factory.mktemp("secrets")
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1"
    for words in [f"{request} -keyout key -out cert", "pkey -in key -pubout -out public"]:
        subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)
    (folder / "password").write_text("first secret\r\n")
    (folder / "shared").write_text(SECRET)
    return SimpleNamespace(
        folder=folder,
        password=["--password-file", folder / "password"],
        tls=["--ssl-cert-file", folder / "cert", "--ssl-key-file", folder / "key"],
        jwt=[
            "--jwt-issuer",
            "issuer",
            "--jwt-audience",
            "audience",
            "--jwt-key-file",
            folder / "shared",
            "--jwt-algorithm",
            "HS256",
        ],
    )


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
