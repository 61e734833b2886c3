"""`hyrax shell`, with a script and on a terminal."""

import os
import pty
import select
import subprocess
import time

import pytest
from conftest import client, command
from servers import hyrax_binary

SCRIPT = """CREATE TABLE t (k int PRIMARY KEY, "long name" text); -- a comment; with a semicolon
COPY t FROM STDIN;
1\t東京
22\t\\N
\\.
CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END;
INSERT INTO t VALUES (3, 'two;
lines') RETURNING k; SELECT *, f()
FROM t ORDER BY k;
SELECT; SELECT "long name" FROM t ORDER BY k
"""


@pytest.mark.parametrize("saved", [SCRIPT, "\ufeff" + SCRIPT.replace("\n", "\r\n")], ids=["clean", "windows"])
def test_a_script_prints_as_in_psql(postgres, saved):
    wanted = client("psql", "-X", postgres.uri(), input=SCRIPT, env=os.environ | {"PGCLIENTENCODING": "UTF8"})
    assert command("shell", "--memory", input=saved.encode()) == wanted


def test_an_error_ends_a_script(tmp_path):
    script = b"CREATE TABLE t (k int UNIQUE);\nSELECT 1/0;\nDROP TABLE t;"
    assert "line 2: division by zero" in command("shell", "--data", tmp_path, input=script, fails=True)
    printed = command("shell", "--data", tmp_path, input=b"\\dt\n\\timing\n\\d t\n")
    assert all(part in printed for part in ["public | t ", "integer", "UNIQUE (k)", "Time: "])
    assert "UTF-16" in command("shell", "--memory", input="SELECT 1;".encode("utf-16"), fails=True)


def test_on_a_terminal(tmp_path):
    ours, theirs = pty.openpty()
    shell = subprocess.Popen(
        ["setsid", "--ctty", "--wait", hyrax_binary(), "shell", "--memory"],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        env={"HOME": str(tmp_path), "TERM": "xterm", "PATH": os.defpath},
    )

    def expect(keys, text):
        os.write(ours, keys)
        seen = b""
        while text not in seen:
            assert select.select([ours], [], [], 20)[0], seen
            seen += os.read(ours, 4096)

    try:
        expect(b"", b"postgres=# ")
        expect(b"BEGIN\r", b"postgres-# ")
        expect(b";\r", b"postgres=*# ")
        expect(b"SELECT pg_sleep(100);\r", b"\n")
        time.sleep(1)
        expect(b"\x03", b"postgres=!# ")
        expect(b"\x1b[A", b"pg_sleep")
        expect(b"\x03", b"postgres=!# ")
        os.write(ours, b"\\q\r")
        assert shell.wait(20) == 0
        assert "pg_sleep" in (tmp_path / ".hyrax_history").read_text()
    finally:
        shell.kill()
