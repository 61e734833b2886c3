"""The catalogs, as psql, pg_dump and plain queries see them, against PostgreSQL's for the same schema."""

import re

import pexpect
import pytest
from conftest import ROLES, client
from servers import pg_config

DESCRIBE = r"""
\l; \dn; \dn+; \dt; \dt shop.*; \dt+; \di; \di+ shop.*; \dv; \dm *.*; \ds; \dP; \dP+ events; \d; \du; \drds
\dp; \dp shop.*; \ddp; \dx
\df add; \df shop.*; \df+ split; \df tidy; \df touch; \da; \dT; \dT+ mood; \dT shop.*; \dD; \dD+ shop.*
\dd shop.*; \db; \dconfig work_m_m
\d customers; \d+ customers; \d+ shop.orders; \d+ events; \d+ events_2024; \d+ events_2024_clicks
\d+ events_other; \d+ spread; \d spread_0
\d+ things; \d+ boxes; \d+ scratch; \d+ happy; \d+ shop.summary; \d+ everything; \d+ counting; \d+ shop.totals
\d ticket; \d+ shop.address
\d by_name; \d customers_lower_idx; \d+ events_pkey; \d shop.orders_id_seq; \d customers_id_seq
\d shop.orders_during_excl
\sf add; \sf shop.spent; \sf split; \sf+ tidy; \sf touch; \sv happy; \sv shop.summary
\copy customers TO STDOUT (FORMAT csv, HEADER)
\dy; \des; \det; \deu; \dew; \dRp; \dRs; \dX; \dl; \dL; \dc
"""

OURS = "IN ('public', 'shop')"
RELATIONS = f"IN (SELECT oid FROM pg_class WHERE relnamespace::regnamespace::text {OURS})"
NAMED = "IN ('add', 'spent', 'split', 'tidy', 'total', 'touch')"
# The names of constraints for NOT NULL and the specific names of routines hold OIDs.
QUERIES = [
    f"""SELECT relname, relkind, relnatts, relchecks, relhasindex, relhasrules, relhastriggers, relhassubclass, relam,
        relpersistence, relreplident, relispartition, relacl, reloptions, relowner::regrole, reltype::regtype,
        pg_get_expr(relpartbound, oid), regexp_replace(pg_get_partition_constraintdef(oid), '[0-9]+.::oid', '')
        FROM pg_class WHERE oid {RELATIONS}""",
    f"""SELECT attrelid::regclass, attname, attnum, format_type(atttypid, atttypmod), attlen, attbyval, attalign,
        attstorage, attnotnull, atthasdef, attidentity, attgenerated, attisdropped, attislocal, attinhcount, attacl,
        attcollation, attndims FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
        WHERE attrelid {RELATIONS} AND relkind IN ('r', 'p', 'c', 'm')""",
    f"""SELECT conname, contype, conrelid::regclass, contypid::regtype, conindid::regclass, confrelid::regclass, conkey,
        confkey, confupdtype, confdeltype, confmatchtype, conislocal, coninhcount, connoinherit, convalidated,
        conpfeqop,
        conexclop, conparentid <> 0, pg_get_constraintdef(oid), pg_get_expr(conbin, conrelid)
        FROM pg_constraint WHERE connamespace::regnamespace::text {OURS}""",
    f"""SELECT indexrelid::regclass, indnatts, indnkeyatts, indkey, indoption, indcollation, indisvalid, indimmediate,
        pg_get_expr(indexprs, indrelid), pg_get_expr(indpred, indrelid) FROM pg_index WHERE indrelid {RELATIONS}""",
    f"""SELECT typname, typtype, typcategory, typlen, typbyval, typalign, typstorage, typelem::regtype,
        typinput, typacl,
        typbasetype::regtype, typtypmod, typnotnull, typdefault, typcollation, typarray::regtype FROM pg_type
        WHERE typnamespace::regnamespace::text {OURS} AND typname !~ 'citext'""",
    """SELECT oid, typname, typlen, typtype, typcategory, typelem, typarray, typinput, typoutput, typispreferred
        FROM pg_type WHERE oid IN (16, 17, 20, 23, 25, 114, 1007, 1009, 1043, 1184, 1700, 2249, 2950, 3802, 3904)""",
    f"""SELECT proname, prokind, provolatile, proisstrict, pronargs, pronargdefaults, proargnames, proargmodes,
        proconfig,
        proallargtypes, proargtypes, provariadic, prorows, procost, proacl FROM pg_proc WHERE proname {NAMED}""",
    "SELECT oid, oid::regprocedure FROM pg_proc WHERE proname IN ('upper', 'nextval', 'int4pl', 'now') AND oid < 4000",
    "SELECT tgname, tgtype, tgenabled, tgattr, tgargs, pg_get_triggerdef(oid) FROM pg_trigger WHERE NOT tgisinternal",
    "SELECT enumlabel, enumsortorder FROM pg_enum",
    "SELECT * FROM pg_get_keywords()",
    "SELECT * FROM pg_partition_tree('events')",
    "SELECT pg_size_pretty(n), pg_size_bytes(pg_size_pretty(n))"
    " FROM unnest('{0,10239,10240,-20000000,10485247}'::int8[]) n",
    "SELECT has_table_privilege('clerk', 'customers', 'SELECT'),"
    " has_column_privilege('clerk', 'customers', 'id', 'SELECT')",
    "SELECT tableoid::regclass, count(*) FROM spread GROUP BY 1",
    *(
        f"SELECT * FROM pg_{view} WHERE schemaname {OURS}"
        for view in "tables views matviews indexes policies sequences".split()
    ),
    *(
        f"SELECT * FROM information_schema.{view} t WHERE {column}_schema {OURS} AND t::text !~ '_not_null|spread_c'"
        for column, views in {
            "table": "tables columns views table_privileges column_privileges view_table_usage view_column_usage "
            "column_udt_usage column_domain_usage column_column_usage",
            "unique_constraint": "referential_constraints",
            "constraint": "table_constraints key_column_usage constraint_column_usage "
            "constraint_table_usage check_constraints domain_constraints",
            "domain": "domains",
            "udt": "attributes",
            "sequence": "sequences",
            "trigger": "triggers triggered_update_columns",
        }.items()
        for view in views.split()
    ),
    f"""SELECT to_jsonb(r) - 'specific_name', to_jsonb(p) - 'specific_name' FROM information_schema.routines r
        LEFT JOIN information_schema.parameters p USING (specific_name) WHERE routine_name {NAMED}""",
]


@pytest.mark.parametrize("command", re.split(r"; |\n", DESCRIBE.strip()))
def test_psql_describes_alike(command, furnished):
    def shown(server):
        text = client("psql", "-XA", server.uri(), "-c", command, check=False)
        return re.sub(r"\d+ (bytes|kB)|'\d+'::oid", "?", text).splitlines()

    ours, theirs = map(shown, furnished)
    assert ours == theirs


@pytest.mark.parametrize("query", QUERIES, ids=lambda query: re.findall(r"FROM (\S+)|$", query)[0])
def test_catalog_rows_are_alike(query, furnished):
    ours, theirs = (server.connect().must(query) for server in furnished)
    assert (ours.columns, {*map(str, ours.rows)}) == (theirs.columns, {*map(str, theirs.rows)})
    assert theirs.rows


def test_every_system_relation_has_its_columns_and_can_be_read(furnished):
    ours, theirs = (server.connect() for server in furnished)
    listing = "SELECT oid::regclass FROM pg_class WHERE oid < 16384 AND relkind IN ('r', 'v') AND relname !~ '^_'"
    for (name,) in theirs.must(listing).rows:
        query = f"SELECT * FROM {name} LIMIT 1"
        # The one difference is a column of arrays of a catalog's row type.
        assert ours.must(query).columns[:5] == theirs.must(query).columns[:5]
        assert name == "pg_statistic_ext_data" or ours.must(query).columns == theirs.must(query).columns


def test_tab_completion(furnished):
    psql = pexpect.spawn(str(pg_config("bindir") / "psql"), ["-X", furnished[0].uri()], timeout=20, encoding="utf-8")
    for typed, completed in [
        ("TABLE cust", "omers"),
        ("UPDATE customers SET prof", "ile"),
        ("SET lock_t", "imeout"),
    ]:
        psql.expect("=# ")
        psql.send(f"{typed}\t")
        psql.expect(completed)
        psql.sendintr()
    psql.close()


def dump(server, *flags):
    lines = client("pg_dump", server.uri(), *flags).splitlines()
    return [line for line in lines if not re.match(r"-- Dumped from|\\(un)?restrict", line)]


def test_pg_dump_is_alike(furnished):
    assert dump(furnished[0]) == dump(furnished[1])


@pytest.mark.parametrize("direction", ["in", "in_custom", "out", "back"])
def test_a_dump_restores(direction, furnished, hyrax, postgres, tmp_path):
    source, target = furnished[direction.startswith("in")], postgres if direction == "out" else hyrax
    target.connect().must(ROLES)
    client("pg_dump", source.uri(), "-Fc" if direction == "in_custom" else "-Fp", "-f", tmp_path / "dump")
    if direction == "in_custom":
        client("pg_restore", "--exit-on-error", "-j2", "-d", target.uri(), tmp_path / "dump")
    else:
        client("psql", "-Xv", "ON_ERROR_STOP=1", target.uri(), "-f", tmp_path / "dump")
    assert dump(target) == dump(furnished[1])
