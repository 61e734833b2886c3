"""The server as a process: its files, its sockets and its signals."""

import shutil
from pathlib import Path

from conftest import command
from servers import Hyrax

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
