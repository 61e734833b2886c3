"""Throw-away Hyrax and PostgreSQL servers on the loopback address."""

from __future__ import annotations

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Self

from wire import Connection


def pg_config(what: str) -> Path:
    return Path(subprocess.check_output(["pg_config", f"--{what}"], text=True).strip())


class Server:
    """Owns one process group and one scratch folder; use it in a `with` block."""

    run_as: str | None = None
    version = "Hyrax"

    def __init__(self, durable: bool = False, flags: tuple[str, ...] = ()) -> None:
        self.durable, self.flags = durable, flags
        self.folder = Path(tempfile.mkdtemp(prefix="hyrax-"))
        self.data = self.folder / "data"
        self.process: subprocess.Popen[bytes] | None = None
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port: int = probe.getsockname()[1]

    def command(self) -> list[str]:
        raise NotImplementedError

    def start(self) -> None:
        log = self.folder / "log"
        with log.open("ab") as out:
            self.process = subprocess.Popen(
                self.command(), stdout=out, stderr=out, cwd=self.folder, user=self.run_as, start_new_session=True
            )
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                return self.probe()
            except OSError:
                time.sleep(0.001)
        raise RuntimeError(f"the server did not start: {log.read_text(errors='replace')[-300:]}")

    def probe(self) -> None:
        self.connect().close()

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    def kill(self) -> None:
        if self.process and self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def connect(self, timeout: float = 20, **options: str) -> Connection:
        return Connection(self.port, timeout, **options)

    def uri(self, database: str = "postgres") -> str:
        return f"postgresql://postgres@127.0.0.1:{self.port}/{database}"

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)


def hyrax_binary() -> str:
    binary = Path(os.environ.get("HYRAX_BIN", "target/release/hyrax")).resolve()
    if not binary.exists():
        raise SystemExit("no hyrax binary: run `cargo build --release` or set HYRAX_BIN")
    return str(binary)


class Hyrax(Server):
    def command(self) -> list[str]:
        store = ["--data", str(self.data)] if self.durable else ["--memory"]
        return [hyrax_binary(), "serve", *store, "--port", str(self.port), *self.flags]


class Guarded(Hyrax):
    """One that may ask for a password, and has the HTTP API."""

    def __init__(self, *flags: object) -> None:
        super().__init__(flags=("--http-port", "0", *map(str, flags)))

    def probe(self) -> None:
        _, found, rest = self.log().partition("The HTTP API is at ")
        if not found or "\n" not in rest:
            raise ConnectionRefusedError
        self.http = rest.split()[0]


class Postgres(Server):
    """The reference."""

    run_as = "postgres" if os.geteuid() == 0 else None

    def __init__(self, durable: bool = False, flags: tuple[str, ...] = (), programs: Path | None = None) -> None:
        super().__init__(durable, flags)
        self.programs = programs or pg_config("bindir")
        self.version = subprocess.check_output([self.programs / "postgres", "-V"], text=True).split()[2]

    def command(self) -> list[str]:
        programs = self.programs
        if not self.data.exists():
            if self.run_as:
                shutil.chown(self.folder, self.run_as)
            initdb = [str(programs / "initdb"), "-N", "-U", "postgres", "-A", "trust", "-E", "UTF8"]
            initdb += ["--locale=C.UTF-8", "-D", str(self.data)]
            subprocess.run(initdb, check=True, capture_output=True, cwd=self.folder, user=self.run_as)
        settings = [
            "listen_addresses=127.0.0.1",
            "unix_socket_directories=",
            "timezone=UTC",
            "max_connections=300",
            "max_prepared_transactions=20",
            f"fsync={'on' if self.durable else 'off'}",
            *(["shared_buffers=2GB", "max_wal_size=8GB"] if self.durable else []),
            *self.flags,
        ]
        return [str(programs / "postgres"), "-D", str(self.data), "-p", str(self.port), *(f"--{s}" for s in settings)]

    def kill(self) -> None:
        # Backends leave the process group, so the postmaster has to end them.
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()


class Primary(Postgres):
    """One that can be followed."""

    def command(self) -> list[str]:
        return [*super().command(), "--wal_level=logical"]


class Follower(Hyrax):
    """Follows the publication `everything`."""

    def __init__(self, primary: Server, *flags: str, database: str = "postgres") -> None:
        super().__init__(durable=True, flags=("--follow", primary.uri(database), "--publication", "everything", *flags))

    def probe(self) -> None:
        # Who gets into the followed database depends on the primary.
        self.connect(database="template1").close()

    def await_copies(self) -> Follower:
        connection, deadline = self.connect(database="template1"), time.monotonic() + 120
        while connection.value("SELECT bool_and(state = 'following' AND connected) FROM hyrax_follow") != "t":
            if time.monotonic() > deadline:
                raise RuntimeError(f"the tables were not copied: {self.log()[-1000:]}")
            time.sleep(0.02)
        connection.close()
        return self


class PgBouncer(Server):
    """Pools two connections to another server, in transaction mode."""

    run_as = Postgres.run_as

    def __init__(self, target: Server) -> None:
        super().__init__()
        self.target = target

    def command(self) -> list[str]:
        settings = self.folder / "pgbouncer.ini"
        settings.write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.target.port} user=postgres\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\ndefault_pool_size = 2\n"
        )
        self.folder.chmod(0o755)
        return ["/usr/sbin/pgbouncer", str(settings)]
