import pytest
from servers import Hyrax, Postgres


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
    """The reference server, with an empty database."""
    admin = reference.connect(database="template1")
    admin.must("DROP DATABASE postgres WITH (FORCE)")
    admin.must("CREATE DATABASE postgres TEMPLATE template0")
    admin.close()
    return reference
