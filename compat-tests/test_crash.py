"""What is there after `kill -9`. HYRAX_SCALE sets the size of the pgbench tables."""

import os
import subprocess
import time

from servers import Hyrax, pg_config

SUMS = """SELECT (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(tbalance) FROM pgbench_tellers),
    (SELECT sum(bbalance) FROM pgbench_branches), (SELECT sum(delta) FROM pgbench_history)"""


def pgbench(server, *arguments):
    command = [pg_config("bindir") / "pgbench", *arguments, server.uri()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def test_pgbench_loses_no_acknowledged_transaction():
    with Hyrax(durable=True, flags=("-c", "checkpoint_size=200kB")) as server:
        assert pgbench(server, "-i", "-q", "-s", os.environ.get("HYRAX_SCALE", "1")).wait() == 0
        acknowledged = 0
        for mode in ["simple", "extended", "prepared"]:
            report = pgbench(server, "-n", "-c", "16", "-t", "10", "-M", mode).communicate()[0]
            assert "processed: 160/160" in report and "failed transactions: 0" in report, report
            load = pgbench(server, "-n", "-c", "16", "-T", "60", "-M", mode)
            time.sleep(2)
            server.kill()
            acknowledged += 160 + int(load.communicate()[0].split("actually processed: ")[1].split()[0])
            server.start()
            connection = server.connect()
            stored = int(connection.value("SELECT count(*) FROM pgbench_history"))
            # Each client may have had one commit on disk that it never heard of.
            assert acknowledged <= stored <= acknowledged + 16
            assert len(set(connection.must(SUMS).rows[0])) == 1
            acknowledged = stored


def test_a_prepared_transaction_survives_with_its_locks():
    with Hyrax(durable=True) as server:
        connection = server.connect()
        connection.must("CREATE TABLE t (k serial PRIMARY KEY, v int); INSERT INTO t (v) VALUES (1)")
        connection.must("BEGIN; UPDATE t SET v = 2; INSERT INTO t (v) VALUES (3); PREPARE TRANSACTION 'kept'")
        server.kill()
        server.start()
        connection, old = server.connect(), server.connect()
        assert connection.value("SELECT gid FROM pg_prepared_xacts") == "kept"
        assert connection.query("SELECT FROM t FOR UPDATE NOWAIT").sqlstate == "55P03"
        connection.must("INSERT INTO t (v) VALUES (4)")
        old.must("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        connection.must("COMMIT PREPARED 'kept'")
        assert connection.value("SELECT array_agg(v ORDER BY k) FROM t") == "{2,3,4}"
        assert old.value("SELECT array_agg(v ORDER BY k) FROM t") == "{1,4}"


def test_a_torn_last_record_is_dropped_and_sigterm_is_clean():
    with Hyrax(durable=True) as server:
        connection = server.connect()
        connection.must("CREATE TABLE t (v text); INSERT INTO t VALUES ('whole')")
        connection.must("INSERT INTO t VALUES ('torn in two')")
        server.kill()
        log = max(server.data.glob("*.log"))
        log.write_bytes(log.read_bytes().partition(b"in two")[0] + b"what a torn write left")
        server.start()
        server.connect().must("INSERT INTO t VALUES ('later')")
        server.process.terminate()
        assert server.process.wait(60) == 0
        server.start()
        assert server.connect().must("TABLE t").rows == [["whole"], ["later"]]
