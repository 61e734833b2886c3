"""What a plain role may not do, where it takes COPY, several sessions or a restart to show."""

import pytest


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
