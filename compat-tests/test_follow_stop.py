"""What `hyrax_stop_following` carries over, and what it says that it leaves behind."""

import psycopg
import pytest
from following import EVERYTHING, POSTGRES_18, answer, await_state, needs_18, pair

VERSIONS = pytest.mark.parametrize("programs", [None, pytest.param(POSTGRES_18, marks=needs_18)], ids=["15", "18"])
CARRIED = f"""
    CREATE EXTENSION "uuid-ossp";
    CREATE SCHEMA apart; CREATE SEQUENCE apart."it's %free" INCREMENT 5;
    SELECT setval('apart."it''s %free"', 40, false);
    CREATE SEQUENCE tickets START 7;
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE DOMAIN ticket AS positive NOT NULL DEFAULT nextval('tickets') CHECK (VALUE < 100);
    CREATE DOMAIN tag AS text NOT NULL CHECK (VALUE <> '');
    CREATE TABLE t (
        used serial, restarted serial, own int GENERATED ALWAYS AS IDENTITY, ticket ticket, tags tag[],
        key uuid DEFAULT uuid_generate_v4(), UNIQUE (used) DEFERRABLE
    );
    ALTER TABLE t REPLICA IDENTITY FULL;
    INSERT INTO t (tags) VALUES ('{{a}}');
    ALTER SEQUENCE t_restarted_seq RESTART 500; ALTER TABLE t ALTER own RESTART 900;
    {EVERYTHING}
"""


@VERSIONS
def test_sequences_and_domains_go_on_as_on_the_primary(programs):
    with pair(CARRIED, programs=programs) as (primary, follower):
        ours = follower.await_copies().connect()
        assert ours.must("SELECT kind, name FROM hyrax_follow_left_behind").rows == [["publication", "everything"]]
        ours.must("SELECT hyrax_stop_following()")
        assert ours.must("TABLE hyrax_follow_left_behind").rows == []
        follower.kill()
        follower.flags = ()
        follower.start()
        ours, theirs = follower.connect(), primary.connect()
        for statement in [
            "INSERT INTO t DEFAULT VALUES RETURNING used, restarted, own, ticket, key IS NULL",
            """SELECT nextval('apart."it''s %free"')""",
            *(f"UPDATE t SET ticket = {value}" for value in ["0", "100", "NULL"]),
            *(f"UPDATE t SET tags = '{{{value}}}'" for value in ['""', "NULL"]),
            "UPDATE t SET used = 1",
        ]:
            assert answer(ours, statement) == answer(theirs, statement), statement


LEFT = """
    CREATE EXTENSION pg_trgm;
    CREATE ROLE ann; ALTER ROLE ann SET work_mem = '1MB';
    CREATE SCHEMA bare;
    CREATE TYPE unused AS ENUM ();
    CREATE FUNCTION one() RETURNS int IMMUTABLE RETURN 1;
    CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN new; END';
    CREATE TABLE t (id int PRIMARY KEY DEFAULT one() CONSTRAINT fits CHECK (id >= one()), v text COLLATE "C");
    CREATE INDEX by_one ON t ((id + one()));
    CREATE TRIGGER pass BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION pass();
    CREATE POLICY mine ON t USING (true); ALTER TABLE t ENABLE ROW LEVEL SECURITY, OWNER TO ann;
    GRANT SELECT ON t TO PUBLIC; COMMENT ON COLUMN t.v IS 'a word';
    CREATE VIEW v AS TABLE t;
    CREATE TABLE unpublished (id serial);
    CREATE TABLE filtered (id int);
    CREATE TABLE strange (p point);
    CREATE TABLE whole (id int PRIMARY KEY) PARTITION BY LIST (id);
    CREATE TABLE part_1 PARTITION OF whole FOR VALUES IN (1); CREATE TABLE part_2 PARTITION OF whole FOR VALUES IN (2);
    INSERT INTO whole VALUES (1), (2);
    CREATE TABLE child (id int CONSTRAINT belongs REFERENCES whole);
    SELECT lo_create(0);
    CREATE PUBLICATION everything FOR TABLE t, filtered WHERE (id > 0), strange, whole, child;
"""
LISTED = """
    collation public.t.v|comment column v of table public.t|constraint belongs on public.child
    constraint fits on public.t
    default public.t.id|extension pg_trgm|function public.one()|function public.pass()|index public.by_one
    large objects 1|owner public.t|policy mine on public.t|privileges public.t|publication everything|role ann
    row security public.t|schema bare|sequence public.unpublished_id_seq|setting work_mem for ann
    table public.filtered|table public.strange|table public.unpublished|table public.whole|trigger pass on public.t
    type public.unused|view public.v
"""


@VERSIONS
def test_the_list_beforehand_is_what_the_stop_warns_of(programs):
    with pair(LEFT, programs=programs) as (_, follower):
        await_state(follower.connect(), "t")
        with psycopg.connect(follower.uri(), autocommit=True) as ours:
            listed, warnings = ours.execute("TABLE hyrax_follow_left_behind").fetchall(), []
            expected = [item for line in LISTED.strip().splitlines() for item in line.strip().split("|")]
            assert sorted(f"{kind} {name}" for kind, name, _ in listed) == expected
            ours.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
            ours.execute("SELECT hyrax_stop_following()")
            assert warnings == [f"{kind} {name} is left behind: {reason}" for kind, name, reason in listed]
            ours.execute("INSERT INTO child VALUES (1), (2)")


def test_without_the_primary_the_list_says_so():
    with pair(f"CREATE TABLE t (id serial); {EVERYTHING}") as (primary, follower):
        ours = follower.await_copies().connect()
        primary.kill()
        assert ours.must("SELECT kind FROM hyrax_follow_left_behind").rows == [["definitions"]]
