r"""Reads, runs and writes the SQL scripts in `tests/slt/`. `tests/scripts/` does the first two in Rust.

A script is a list of records with a blank line between them. A record is `#` comments, a head, SQL, and for a query
`----` and a line for each row:

    statement ok            the SQL succeeds
    statement count 2       it succeeds, and its command tag counts two rows
    statement error 22012   it fails with this SQLSTATE
    query TT                it returns two columns, and the rows below in this order

`onlyif hyrax` above the head marks what PostgreSQL lacks. If the last line of the SQL is `\.`, the first line is a
`COPY ... FROM STDIN` and those between are its data.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from servers import Postgres, Server
from wire import Connection, Reply

FOLDER = Path(__file__).resolve().parent.parent / "tests/slt"
SCRIPTS = sorted(FOLDER.rglob("*.slt"))
ONLY_HYRAX = "onlyif hyrax"
HEAD = re.compile(r"statement (ok|count( \d+)?|error( [0-9A-Z]{5})?)|query( [A-Z]+)?")
ESCAPES = str.maketrans({"\n": r"\n", "\r": r"\r", "\t": r"\t"})


class Malformed(Exception):
    pass


@dataclass(frozen=True)
class Record:
    """One statement, and what is expected of it. The comments include their blank lines."""

    line: int
    comments: tuple[str, ...]
    only_hyrax: bool
    head: str
    sql: str
    rows: tuple[str, ...]

    @property
    def is_query(self) -> bool:
        return self.head.startswith("query")

    def outcome(self) -> list[str]:
        return [self.head, *self.rows]

    def text(self) -> str:
        condition = [ONLY_HYRAX] if self.only_hyrax else []
        rows = ["----", *self.rows] if self.is_query else []
        return "".join(f"{line}\n" for line in [*self.comments, *condition, self.head, self.sql, *rows])

    def send(self, connection: Connection) -> Reply:
        if self.sql.endswith("\n\\."):
            statement, _, data = self.sql.removesuffix("\\.").partition("\n")
            return connection.query(statement, data)
        return connection.query(self.sql)

    def answered(self, reply: Reply) -> Record:
        """This record as it has to read for the reply to be the expected one."""
        if reply.sqlstate:
            return replace(self, head=f"statement error {reply.sqlstate}", rows=())
        if self.is_query:
            # COPY TO STDOUT describes no columns, and ends each line itself.
            is_copy = "H" in reply.kinds
            rows = [[(row[0] or "").removesuffix("\n")] if is_copy else row for row in reply.rows]
            letters = "T" if is_copy else "T" * len(reply.columns)
            return replace(self, head=f"query {letters}".strip(), rows=tuple(map(row_text, rows)))
        if self.head.startswith("statement count") and reply.tags:
            return replace(self, head=f"statement count {reply.tags[-1].split()[-1]}")
        return replace(self, head="statement ok")


def row_text(row: Sequence[str | None]) -> str:
    values = ["NULL" if value is None else value.translate(ESCAPES) or "(empty)" for value in row]
    # An editor would strip a space from the end of a line.
    return re.sub(r" $", r"\\x20", " ".join(values)) or "(no columns)"


def name(path: Path) -> str:
    return str(path.relative_to(FOLDER).with_suffix(""))


def paragraphs(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each run of lines that are not empty, with the number of its first."""
    for found in re.finditer(r"[^\n]+(\n[^\n]+)*", text):
        yield text.count("\n", 0, found.start()) + 1, found[0].split("\n")


def read(path: Path) -> list[Record]:
    records, faults = [], []
    comments: list[str] = []
    for number, lines in paragraphs(path.read_text()):
        while lines and lines[0].startswith("#"):
            comments.append(lines.pop(0))
            number += 1
        if not lines:
            comments.append("")
            continue

        only_hyrax = lines[0] == ONLY_HYRAX and len(lines) > 1
        head, *body = lines[1:] if only_hyrax else lines
        number += only_hyrax
        end = body.index("----") if "----" in body else len(body)
        if not HEAD.fullmatch(head) or end == 0:
            faults.append(f"{path}:{number}: expected a head such as `statement ok` and then SQL, found `{head}`")
        elif end < len(body) and not head.startswith("query"):
            faults.append(f"{path}:{number}: only a query has rows")
        records.append(Record(number, tuple(comments), only_hyrax, head, "\n".join(body[:end]), tuple(body[end + 1 :])))
        comments = []

    if comments:
        faults.append(f"{path}: no record follows the last comment")
    if faults:
        raise Malformed("\n".join(faults))
    return records


def write(path: Path, records: list[Record]) -> list[Record]:
    """Returns the records with their new line numbers."""
    text = "\n".join(record.text() for record in records)
    if text != path.read_text():
        path.write_text(text)
    return read(path)


@dataclass(frozen=True)
class Difference:
    """A record, and another answer to it."""

    expected: Record
    actual: Record
    message: str

    def report(self, path: Path, server: str) -> str:
        actual = self.actual.outcome()
        actual[0] += f" ({self.message})" if self.message else ""
        parts = {"SQL": self.expected.sql.split("\n"), "expected": self.expected.outcome(), server: actual}
        lines = [f"{path}:{self.expected.line}"]
        for label, part in parts.items():
            lines += [f"  {'' if index else label + ':':12}{line}" for index, line in enumerate(part)]
        return "\n".join(lines)


def differences(records: list[Record], server: Server) -> list[Difference]:
    """Runs the records in one session, and goes on after a wrong answer."""
    found: list[Difference] = []
    with closing(server.connect(120)) as connection:
        for record in records:
            if record.only_hyrax and isinstance(server, Postgres):
                continue
            try:
                reply = record.send(connection)
            except OSError as error:
                return [*found, Difference(record, replace(record, head="no answer", rows=()), str(error))]
            if (actual := record.answered(reply)) != record:
                found.append(Difference(record, actual, reply.message))
    return found


class Reference:
    """A PostgreSQL for one script after another, since `initdb` takes longer than most scripts."""

    SHARED_STATE = """
        SELECT a::text FROM pg_authid a UNION ALL SELECT m::text FROM pg_auth_members m
        UNION ALL SELECT s::text FROM pg_db_role_setting s UNION ALL SELECT p::text FROM pg_parameter_acl p
        UNION ALL SELECT t::text FROM pg_tablespace t UNION ALL SELECT name || setting FROM pg_file_settings
        UNION ALL SELECT (datname, datdba, datistemplate, datallowconn, datconnlimit, datacl)::text FROM pg_database
        UNION ALL SELECT description FROM pg_shdescription WHERE objoid <> 5 ORDER BY 1
    """

    def __enter__(self) -> Self:
        self.server = Postgres(flags=("autovacuum=off", "full_page_writes=off")).__enter__()
        with closing(self.server.connect()) as admin:
            self.pristine = admin.must(self.SHARED_STATE).rows
        return self

    def __exit__(self, *_: object) -> None:
        self.server.__exit__()

    def fresh(self) -> Postgres:
        """The server with an empty database, and nothing that an earlier script made."""
        try:
            is_clean = self.clean()
        except (RuntimeError, OSError):
            is_clean = False
        if not is_clean:
            self.__exit__()
            self.__enter__().clean()
        return self.server

    def clean(self) -> bool:
        """Drops what scripts usually leave behind. Returns whether that was all."""
        with closing(self.server.connect(120, database="template1")) as admin:
            for (database,) in admin.must("SELECT quote_ident(datname) FROM pg_database WHERE NOT datistemplate").rows:
                admin.must(f"DROP DATABASE {database} WITH (FORCE)")
            admin.must("CREATE DATABASE postgres TEMPLATE template0")
            for (role,) in admin.must("SELECT oid::regrole FROM pg_roles WHERE oid >= 16384").rows:
                admin.must(f"DROP ROLE {role}")
            return admin.must(self.SHARED_STATE).rows == self.pristine
