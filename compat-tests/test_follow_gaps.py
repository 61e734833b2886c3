"""A follower notices what its stream does not bring."""

from following import await_state, away, local_rows, pair

GAPS = """
    CREATE SCHEMA named; CREATE SCHEMA outside; CREATE SCHEMA lapsing;
    CREATE TYPE pick AS ENUM ('a', 'b');
    CREATE TABLE swapped (id int PRIMARY KEY, p pick);
    CREATE TABLE unlogged (id int PRIMARY KEY);
    CREATE TABLE moved (id int PRIMARY KEY);
    CREATE TABLE lapsing.t (id int PRIMARY KEY);
    CREATE TABLE named.granted (id int PRIMARY KEY);
    CREATE TABLE named.top (id int PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE named.leaf PARTITION OF named.top DEFAULT;
    CREATE TABLE marked (id text PRIMARY KEY);
    INSERT INTO marked VALUES (chr(65279) || 'a'), (chr(65279));
"""
ROOTS = ["detached", "passing", "unlogged_part", "rekeyed"]
CHANGES = {
    "detached": "ALTER TABLE detached DETACH PARTITION named.detached_1; INSERT INTO named.detached_1 VALUES (3, 3);"
    "ALTER TABLE detached ATTACH PARTITION named.detached_1 FOR VALUES FROM (0) TO (9)",
    "passing": "CREATE TABLE named.brief PARTITION OF passing DEFAULT; INSERT INTO passing VALUES (50, 0);"
    "DROP TABLE named.brief",
    "unlogged_part": "ALTER TABLE named.unlogged_part_1 SET UNLOGGED; INSERT INTO unlogged_part VALUES (3, 3);"
    "ALTER TABLE named.unlogged_part_1 SET LOGGED",
    "rekeyed": "ALTER TABLE named.rekeyed_1 REPLICA IDENTITY USING INDEX rekeyed_1_n_idx;"
    "UPDATE rekeyed SET id = 4 WHERE id = 2; DELETE FROM rekeyed WHERE id = 1;"
    "ALTER TABLE named.rekeyed_1 REPLICA IDENTITY DEFAULT",
    "unlogged": "ALTER TABLE unlogged SET UNLOGGED; INSERT INTO unlogged VALUES (1); ALTER TABLE unlogged SET LOGGED",
    "moved": "ALTER TABLE moved SET SCHEMA outside; INSERT INTO outside.moved VALUES (1);"
    "ALTER TABLE outside.moved SET SCHEMA public",
    "lapsing.t": "ALTER PUBLICATION everything DROP TABLES IN SCHEMA lapsing; INSERT INTO lapsing.t VALUES (1);"
    "ALTER PUBLICATION everything ADD TABLES IN SCHEMA lapsing",
    "named.leaf": "ALTER PUBLICATION everything ADD TABLE named.top; INSERT INTO named.leaf VALUES (1);"
    "ALTER PUBLICATION everything DROP TABLE named.top",
    "swapped": "ALTER TYPE pick RENAME VALUE 'a' TO 'x'; ALTER TYPE pick RENAME VALUE 'b' TO 'a';"
    "INSERT INTO swapped VALUES (1, 'a');"
    "ALTER TYPE pick RENAME VALUE 'a' TO 'b'; ALTER TYPE pick RENAME VALUE 'x' TO 'a'",
    "named.granted": "GRANT SELECT ON named.granted TO PUBLIC; TRUNCATE named.granted;"
    "INSERT INTO named.granted VALUES (1)",
    "marked": "INSERT INTO marked VALUES (chr(65279) || 'b')",
}


def partitioned(name, key="PRIMARY KEY"):
    return f"""
        CREATE TABLE {name} (id int NOT NULL {key}, n int NOT NULL) PARTITION BY RANGE (id);
        CREATE TABLE named.{name}_1 PARTITION OF {name} FOR VALUES FROM (0) TO (9);
        CREATE UNIQUE INDEX ON named.{name}_1 (n);
        INSERT INTO {name} VALUES (1, 1), (2, 2);
    """


def test_changes_that_were_never_published():
    publication = """CREATE PUBLICATION everything FOR TABLES IN SCHEMA public, lapsing, TABLE named.leaf, named.granted
        WITH (publish_via_partition_root)"""
    with pair(GAPS + "".join(map(partitioned, ROOTS)) + publication) as (primary, follower):
        theirs = primary.connect()
        with away(follower.await_copies()):
            for statement in ";".join(CHANGES.values()).split(";"):
                theirs.must(statement)
        ours = follower.connect()
        queries = [f"SELECT t::text FROM {table} t ORDER BY 1" for table in CHANGES]
        expected = [theirs.must(query).rows for query in queries]
        assert [ours.must(query).rows for query in queries] == expected
        follower.await_copies()
        assert [local_rows(ours, query) for query in queries] == expected
        copies = [line for line in follower.log().splitlines() if " copied " in line and "rows=" in line]
        assert [sum(table in line for line in copies) for table in ["granted", "marked"]] == [1, 1]


def test_tables_whose_changes_cannot_be_applied_are_routed():
    setup = f"""
        CREATE SCHEMA named; {partitioned("keyless", key="")} {partitioned("silent")} {partitioned("sound")}
        ALTER TABLE named.keyless_1 ADD PRIMARY KEY (id);
        ALTER TABLE named.silent_1 SET UNLOGGED;
        ALTER TABLE named.sound_1 REPLICA IDENTITY FULL;
        CREATE TABLE computed (id int, n int, g int GENERATED ALWAYS AS (id * 2) STORED, PRIMARY KEY (n, g));
        INSERT INTO computed VALUES (1, 0), (2, 0);
        CREATE TABLE nested (id int PRIMARY KEY, whole sound);
        CREATE PUBLICATION everything FOR TABLES IN SCHEMA public WITH (publish_via_partition_root)
    """
    with pair(setup) as (primary, follower):
        ours, theirs = follower.connect(), primary.connect()
        await_state(ours, "sound")
        for table in ["keyless", "silent", "computed", "nested", "sound"]:
            theirs.must(f"DELETE FROM {table} WHERE id = 2")
            assert ours.must(f"TABLE {table}").rows == theirs.must(f"TABLE {table}").rows
        assert local_rows(ours, "TABLE sound") == [["1", "1"]]
        assert ours.value("SELECT count(problem) FROM hyrax_follow WHERE state = 'routed'") == "4"
