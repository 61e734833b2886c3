"""The results that `tests/slt/` expects of Hyrax are those of PostgreSQL. `scripts/record` brings them up to date."""

import subprocess
import sys

import pytest
import slt
from servers import hyrax_binary


@pytest.fixture(scope="module")
def reference():
    with slt.Reference() as reference:
        yield reference


@pytest.mark.parametrize("script", slt.SCRIPTS, ids=slt.name)
def test_postgres_agrees(script, reference):
    records = slt.read(script)
    assert records[0].comments, "a script starts with a comment that says what it covers"
    reports = [difference.report(script, "PostgreSQL") for difference in slt.differences(records, reference.fresh())]
    assert not reports, "\n\n".join(reports)


def record(*arguments):
    program = slt.FOLDER.parent.parent / "scripts/record"
    return subprocess.run([sys.executable, program, *arguments], capture_output=True, text=True)


def test_recording_fills_in_answers_from_a_clean_server(tmp_path):
    written = (
        "statement ok\nCREATE ROLE ann; ALTER ROLE postgres SET lock_timeout = 7; CREATE TABLE t (a text)\n\n"
        "statement count{}\nCOPY t FROM STDIN\nx \n\\.\n\n"
        "statement error{}\nSELECT 1 / 0\n\n"
        "query{}\nSELECT current_setting('lock_timeout'), '', NULL, E'\\n', a FROM t\n{}\n"
        "onlyif hyrax\nquery{}\nSELECT count(*) FROM hyrax_dumps\n{}"
    )
    for name in ["first.slt", "second.slt"]:
        (tmp_path / name).write_text(written.format(*[""] * 6))
    assert record(tmp_path, "--hyrax", hyrax_binary()).returncode == 0
    recorded = written.format(" 1", " 22012", " TTTTT", "----\n0 (empty) NULL \\n x\\x20\n", " T", "----\n0\n")
    assert [path.read_text() for path in tmp_path.iterdir()] == [recorded, recorded]


def test_recording_refuses_another_kind_of_answer(tmp_path):
    text = "statement ok\nSELECT 1 / 0\n\nstatement error\nSELECT 1\n\nstatement count 2\nSELECT 1\n"
    (script := tmp_path / "wrong.slt").write_text(text)
    result = record(script)
    assert result.returncode == 1 and script.read_text() == text
    assert all(f"{script}:{line}\n" in result.stdout for line in [1, 4, 7])
