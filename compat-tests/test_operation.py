"""The server as a process: its files, its sockets and its signals."""

import os
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

import psycopg
import pytest
from conftest import command
from servers import Guarded, Hyrax, hyrax_binary

FORMATS = Path(__file__).with_name("formats")


def open_to_others(*paths):
    return [path.name for path in paths if path.stat().st_mode & 0o077]


def test_only_their_owner_can_read_the_files(tmp_path):
    server = Hyrax(durable=True)
    server.data.mkdir()
    server.data.chmod(0o755)
    with server:
        server.connect().must("CREATE TABLE t AS SELECT 1; CHECKPOINT")
        command("dump", "--url", server.uri(), "--output", tmp_path / "dump", umask=0)
        assert open_to_others(server.data, *server.data.iterdir(), tmp_path / "dump") == []


def test_the_files_of_release_1_are_closed_to_others():
    server = Hyrax(durable=True)
    shutil.unpack_archive(FORMATS / "1.objects.tar.xz", server.data, filter="data")
    assert len(open_to_others(*server.data.iterdir())) == 3
    with server:
        assert open_to_others(server.data, *server.data.iterdir()) == []


def test_a_folder_that_is_no_data_folder_is_left_alone(tmp_path):
    (tmp_path / "letter").touch()
    tmp_path.chmod(0o755)
    assert "not empty" in command("serve", "--data", tmp_path, "--port", 0, fails=True)
    assert open_to_others(tmp_path) == [tmp_path.name]


def seconds_to_probe(server_port, client_port):
    """Waits for the keepalive timer at the server's end of a connection. Another runs while data is under way."""
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline:
        for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
            _, own, other, _, _, timer, *_ = line.split()
            if (int(own[-4:], 16), int(other[-4:], 16), timer[:2]) == (server_port, client_port, "02"):
                return int(timer[3:], 16) / os.sysconf("SC_CLK_TCK")
        time.sleep(0.01)
    raise AssertionError("the connection has no keepalive")


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="reads Linux's table of sockets")
@pytest.mark.parametrize("sslmode", ["disable", "require"])
def test_connections_have_keepalive(secrets, sslmode):
    with Guarded(*secrets.tls, "-c", "tcp_keepalives_idle=10min") as server:
        own = psycopg.connect(server.uri(), sslmode=sslmode, autocommit=True)
        port = own.execute("SELECT inet_client_port()").fetchone()[0]
        assert 500 < seconds_to_probe(server.port, port) <= 600
        own.execute("SET tcp_keepalives_idle = 100")
        assert 0 < seconds_to_probe(server.port, port) <= 100
        own.execute("RESET ALL")
        assert 500 < seconds_to_probe(server.port, port) <= 600
        http_port = int(server.http.rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", http_port)) as silent:
            assert 500 < seconds_to_probe(http_port, silent.getsockname()[1]) <= 600


def test_keepalive_settings_show_as_in_postgres(hyrax, postgres):
    def shown(server):
        own = server.connect(options="-c tcp_keepalives_count=4")
        query = "SELECT name, setting, unit, current_setting(name) FROM pg_settings WHERE name LIKE 'tcp%' ORDER BY 1"
        first = own.must(query).rows
        own.must("SET tcp_keepalives_idle = '2min'; SET tcp_keepalives_interval = 7; SET tcp_user_timeout = '30s'")
        return first, own.must(query).rows, own.query("SET tcp_keepalives_idle = -1").sqlstate

    assert shown(hyrax) == shown(postgres)


def test_a_hangup_ends_nothing(hyrax):
    own, deadline = hyrax.connect(), time.monotonic() + 20
    own.must("BEGIN; CREATE TABLE t ()")
    hyrax.process.send_signal(signal.SIGHUP)
    while "SIGHUP" not in hyrax.log():
        assert hyrax.process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    own.must("COMMIT")
    hyrax.connect().must("TABLE t")


def test_the_server_outlives_the_terminal_that_it_logs_to():
    controller, terminal = os.openpty()
    process = subprocess.Popen([hyrax_binary(), "serve", "--memory", "--port", "0"], stdout=terminal, stderr=terminal)
    try:
        os.close(terminal)
        with open(controller) as lines:
            url = next(line for line in lines if "is ready at" in line).split()[-1]
        process.send_signal(signal.SIGHUP)
        for name in ["a", "b"]:
            with psycopg.connect(url) as own:
                own.execute(f"CREATE TABLE {name} ()")
        process.terminate()
        assert process.wait(20) == 0
    finally:
        process.kill()
