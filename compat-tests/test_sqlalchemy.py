"""SQLAlchemy's own dialect suite, from its source package."""

import subprocess
import sys
from importlib.metadata import version
from xml.etree import ElementTree

import pytest


def passing(server, source, report):
    server.connect().must("CREATE SCHEMA test_schema; CREATE SCHEMA test_schema_2")
    url = server.uri().replace("postgresql", "postgresql+psycopg")
    command = [sys.executable, "-m", "pytest", "test/dialect/test_suite.py", "--dburi", url, f"--junitxml={report}"]
    subprocess.run([*command, "-q", "--tb=line", "--maxfail=9999", "-p", "no:logging"], cwd=source)
    # A class's name ends in the server's version.
    cases = ElementTree.parse(report).iter("testcase")
    return {(case.attrib["classname"].split("_postgresql")[0], case.attrib["name"]) for case in cases if not len(case)}


@pytest.mark.slow
def test_dialect_suite(hyrax, postgres, tmp_path):
    wanted = f"sqlalchemy=={version('sqlalchemy')}"
    download = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--no-binary", "sqlalchemy", wanted]
    subprocess.run(download, cwd=tmp_path, check=True)
    subprocess.run(["tar", "xf", *tmp_path.glob("*.tar.gz"), "--strip-components=1"], cwd=tmp_path, check=True)
    ours, theirs = (passing(server, tmp_path, tmp_path / "report.xml") for server in (hyrax, postgres))
    print(f"Hyrax passes {len(ours & theirs)} of the {len(theirs)} tests that PostgreSQL passes")
    assert len(theirs) > 1000 and len(ours & theirs) >= 0.98 * len(theirs), theirs - ours
