#!/usr/bin/env python3
"""Asks PostgreSQL 15 for the facts that clients rely on: the names, OIDs and columns of its catalogs and built-ins.

Run it from the project's root after adding functions or types, with HYRAX_BIN set to a current build.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "compat-tests"))
from servers import Hyrax, Postgres
from wire import Connection

RELATIONS_FILE = Path("src/system_views/relations.txt")
BUILTINS_FILE = Path("src/functions/facts.txt")
CLASSES_FILE = Path("src/catalog/operator_classes.txt")

RELATIONS = """
SELECT concat_ws(' ', c.oid, CASE WHEN relnamespace <> 11 THEN 's' ELSE relkind::text END, relname, string_agg(
    attname || ':' || coalesce(b.typname, t.typname) || CASE WHEN attnotnull THEN '!' ELSE '' END, ' ' ORDER BY attnum))
FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_type b ON b.oid = t.typbasetype
WHERE relkind IN ('r', 'v') AND relname !~ '^_' GROUP BY c.oid ORDER BY c.oid
"""
TYPES = """
SELECT oid, concat_ws(' ', 'type', oid, typalign, typstorage, typinput::oid, typoutput::oid, typreceive::oid,
    typsend::oid) FROM pg_type WHERE oid < 10000 AND typname !~ '^_' ORDER BY oid
"""
FUNCTIONS = "SELECT proname, proargtypes, oid, prorettype FROM pg_proc WHERE pronamespace = 11 ORDER BY oid"
OPERATORS = "SELECT oprname, oprleft, oprright, oid, oprcode::oid FROM pg_operator WHERE oprnamespace = 11 ORDER BY oid"
# Those of arrays, domains, enums and ranges.
GENERIC_FORMATS = {
    str(oid) for oid in (750, 751, 2400, 2401, 2597, 2598, 3506, 3507, 3532, 3533, 3834, 3835, 3836, 3837)
}
FAMILIES = "SELECT oid, concat_ws(' ', 'family', oid, opfmethod, opfname) FROM pg_opfamily ORDER BY oid"
CLASSES = """
SELECT opcintype, concat_ws(' ', 'class', oid, opcmethod, opcname, opcintype, opcfamily, opcdefault)
FROM pg_opclass ORDER BY oid
"""


def rows(connection: Connection, sql: str) -> list[list[str]]:
    return [[value or "" for value in row] for row in connection.must(sql).rows]


def builtins(postgres: Connection, hyrax: Connection) -> list[str]:
    """Only those that Hyrax has: under their own names, or as an operator's or a type's function."""
    types = {oid for (oid,) in rows(hyrax, "SELECT oid FROM pg_type")}
    lines = [line for oid, line in rows(postgres, TYPES) if oid in types]
    formats = {oid for line in lines for oid in line.split()[4:]} | GENERIC_FORMATS
    own_functions = {(name, inputs) for name, inputs, *_ in rows(hyrax, FUNCTIONS)}
    own_operators = {tuple(operator[:3]) for operator in rows(hyrax, OPERATORS)}
    operators = [operator for operator in rows(postgres, OPERATORS) if tuple(operator[:3]) in own_operators]
    lines += [f"operator {oid} {name} {left} {right} {code}" for name, left, right, oid, code in operators]
    needed = formats | {operator[4] for operator in operators}
    for name, inputs, oid, result in rows(postgres, FUNCTIONS):
        if (name, inputs) in own_functions or oid in needed:
            lines.append(f"function {oid} {name} {result} {inputs}".strip())
    lines += [line for ty, line in rows(postgres, CLASSES) if ty in types]
    families = {line.split()[5] for line in lines if line.startswith("class")}
    lines += [line for oid, line in rows(postgres, FAMILIES) if oid in families]
    keywords = rows(postgres, "SELECT word FROM pg_get_keywords() ORDER BY 1")
    return [*lines, *(f"keyword {word}" for (word,) in keywords)]


def relations(postgres: Connection) -> list[str]:
    return [line for (line,) in rows(postgres, RELATIONS)]


def is_of_classes(line: str) -> bool:
    """Whether a line of `builtins` goes to the file of operator classes."""
    return line.startswith(("class ", "family "))


def main() -> None:
    with Postgres() as postgres, Hyrax() as hyrax:
        RELATIONS_FILE.write_text("".join(f"{line}\n" for line in relations(postgres.connect())))
        lines = builtins(postgres.connect(), hyrax.connect())
        BUILTINS_FILE.write_text("".join(f"{line}\n" for line in lines if not is_of_classes(line)))
        CLASSES_FILE.write_text("".join(f"{line}\n" for line in lines if is_of_classes(line)))


if __name__ == "__main__":
    main()
