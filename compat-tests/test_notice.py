"""`NOTICE` lists the data that comes from elsewhere, and what was read from PostgreSQL is still what it says."""

import re
from pathlib import Path

import catalog_facts

LISTED = re.findall(r"\b(?:src|tests|benches|scripts)/[\w./]*[\w/]", Path("NOTICE").read_text())
OWN_DATA = ["src/system_views/own_relations.txt"]


def test_each_listed_path_exists():
    assert LISTED
    assert [path for path in LISTED if not Path(path).exists()] == []


def test_each_data_file_is_listed_or_is_our_own():
    data = [str(path) for path in Path("src").rglob("*") if path.is_file() and path.suffix not in (".rs", ".sql")]
    assert sorted(path for path in data if path not in LISTED) == OWN_DATA


def test_the_facts_of_builtins_are_current(postgres, hyrax):
    current = catalog_facts.builtins(postgres.connect(), hyrax.connect())
    classes = [line for line in current if catalog_facts.is_of_classes(line)]
    others = [line for line in current if not catalog_facts.is_of_classes(line)]
    assert catalog_facts.BUILTINS_FILE.read_text().splitlines() == others, "run scripts/catalog_facts.py"
    assert catalog_facts.CLASSES_FILE.read_text().splitlines() == classes, "run scripts/catalog_facts.py"


def test_the_facts_of_relations_are_current(postgres):
    def without_assigned_oids(lines):
        """`initdb` gives out those of five digits, so they differ between minor versions."""
        return [re.sub(r"^\d{5} ", "", line) for line in lines]

    stored = catalog_facts.RELATIONS_FILE.read_text().splitlines()
    current = catalog_facts.relations(postgres.connect())
    assert without_assigned_oids(stored) == without_assigned_oids(current), "run scripts/catalog_facts.py"
