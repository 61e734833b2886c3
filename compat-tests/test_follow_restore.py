"""A follower notices a primary that has gone back in time."""

import shutil
import subprocess

from following import EVERYTHING, away, eventually, local_rows, pair


def copy_folder(source, target):
    shutil.rmtree(target, ignore_errors=True)
    subprocess.run(["cp", "-a", source, target], check=True)


def test_a_primary_that_is_restored_from_an_older_copy():
    with pair(f"CREATE TABLE t (id int); CREATE TABLE other (id int); {EVERYTHING}") as (primary, follower):
        count, older, newer = "SELECT count(*) FROM t", primary.folder / "older", primary.folder / "newer"

        def restart(save=None, restore=None):
            primary.kill()
            if save:
                copy_folder(primary.data, save)
            if restore:
                copy_folder(restore, primary.data)
            primary.start()
            return primary.connect()

        def await_problem(text):
            eventually(lambda: text in (follower.connect().value("SELECT max(problem) FROM hyrax_follow") or ""))

        follower.await_copies()
        primary.connect().must("INSERT INTO t SELECT generate_series(1, 6)")
        restart(save=older).must("INSERT INTO t SELECT generate_series(7, 2000)")
        assert local_rows(follower.await_copies().connect(), count) == [["2000"]]
        # A restart loses nothing.
        restart(save=newer)
        assert local_rows(follower.await_copies().connect(), count) == [["2000"]]
        stored = "SELECT confirmed_flush_lsn >= '{}' FROM pg_replication_slots"
        applied = follower.connect().value("SELECT max(applied_lsn) FROM hyrax_follow")
        eventually(lambda: primary.connect().value(stored.format(applied)) == "t")
        restart(save=newer)

        restart(restore=older)
        assert follower.connect().value(count) == "6"
        await_problem("ends before")
        # Its log grows past what was applied: with no commit there, and then with other commits.
        for growth, problem in [
            ("BEGIN; INSERT INTO other SELECT generate_series(1, 9000); ROLLBACK; CHECKPOINT", "lacks the last"),
            ("DO $$ BEGIN FOR n IN 1..4000 LOOP INSERT INTO other VALUES (n); COMMIT; END LOOP; END $$", "not bring"),
        ]:
            with away(follower):
                theirs = restart(restore=older)
                theirs.must(growth)
            ours = follower.connect()
            assert ours.value(count) == "6"
            await_problem(problem)
            assert ours.value("SELECT count(*) FROM hyrax_follow WHERE state <> 'routed'") == "0"
            # The copy may be the only one, and is kept.
            assert follower.connect(follow_freshness="applied").value(count) == "2000"
        assert ours.query("SELECT hyrax_stop_following()").sqlstate == "55000"

        with away(follower):
            restart(restore=newer).must("INSERT INTO t VALUES (0)")
        assert local_rows(follower.await_copies().connect(), count) == [["2001"]]
        assert "copied again" not in follower.log()
