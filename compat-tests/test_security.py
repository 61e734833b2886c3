"""Who gets in, and what the log tells of it."""

import json
import os
import socket
import struct

import psycopg
import pytest
from conftest import command, token
from servers import Guarded, Hyrax
from wire import SYNC, bind, execute, parse


def connect(server, **options):
    given = {"host": "127.0.0.1", "user": "postgres", "password": "first secret", "dbname": "postgres"} | options
    return psycopg.connect(port=server.port, autocommit=True, **given)


def refusal(server, **options):
    with pytest.raises(psycopg.OperationalError) as caught:
        connect(server, **options)
    return str(caught.value).rpartition("FATAL:  ")[2].splitlines()[0]


def test_passwords_and_the_audit_log(secrets, tmp_path):
    with Guarded(*secrets.password, "--log-format", "json", "--unix-socket-directories", tmp_path) as server:
        admin = connect(server, options="-c log_min_duration_statement=0")
        admin.execute("CREATE ROLE ann LOGIN PASSWORD 'ann secret'; CREATE TABLE t ()")
        admin.execute("CREATE ROLE old LOGIN PASSWORD 'x' VALID UNTIL '2001-01-01'; CREATE ROLE bare LOGIN")
        assert admin.execute("SELECT left(rolpassword, 5) FROM pg_authid WHERE rolname = 'ann'").fetchone() == (
            "SCRAM",
        )
        for user in ["ann", "old", "bare", "nobody"]:
            for host in ["127.0.0.1", str(tmp_path)]:
                assert (
                    refusal(server, host=host, user=user, password="x")
                    == f'password authentication failed for user "{user}"'
                )
        ann = connect(server, host=str(tmp_path), user="ann", password="ann secret")
        for statement in ["TABLE t", "SHOW password_file", "COPY (SELECT) TO '/dev/null'"]:
            pytest.raises(psycopg.errors.InsufficientPrivilege, ann.execute, statement)
        url = f"postgresql://ann:ann%20secret@127.0.0.1:{server.port}/postgres"
        assert "permission denied" in command("dump", "--url", url, "--output", tmp_path / "dump", fails=True)
        admin.execute("SET ROLE ann")
        lines = [json.loads(line) for line in server.log().splitlines() if line.startswith("{")]
        assert {line.get("event", line["target"]) for line in lines} == {"login", "refusal", "ddl", "role", "slow"}
        assert "secret" not in server.log()


def test_the_audit_log_names_each_statement():
    with Hyrax(flags=("--log-format", "json")) as server:
        admin, padding = server.connect(), "/*" + "x" * 2000 + "*/"
        columns = ", ".join(f"column_{n} int" for n in range(200))
        admin.must(f"SELECT {padding} 1; CREATE ROLE ann PASSWORD 'secret'; CREATE TABLE wide ({columns}, last int)")
        admin.query(f"{padding} CREATE TABLE ran (); SELECT 1 / 0; CREATE TABLE never ()")
        admin.must("CREATE FUNCTION f() RETURNS void LANGUAGE sql AS 'CREATE TABLE of_sql ()'; SELECT f()")
        admin.must(
            """DO $$ BEGIN CREATE TABLE of_block ();
            EXECUTE 'ALTER ROLE ann PASSWORD ''secret''; GRANT ALL ON wide TO ann'; END $$"""
        )
        admin.must("BEGIN; CREATE DATABASE recorded; COMMIT")
        admin.send(parse(f'{padding} CREATE TABLE "two\nlines" ()'), bind(), execute(), SYNC)
        admin.reply()
        admin.query(f"SET ROLE ann; {padding} TABLE of_block; SELECT 2")
        lines = [json.loads(line) for line in server.log().splitlines() if line.startswith("{")]
    assert [line["what"].partition(": ")[2] for line in lines if line.get("event") == "ddl"] == [
        "CREATE ROLE ann PASSWORD '...'",
        f"CREATE TABLE wide ({columns}, last int)",
        "CREATE TABLE ran ()",
        "CREATE FUNCTION f() RETURNS void LANGUAGE sql AS '...'",
        "CREATE TABLE of_sql ()",
        "CREATE TABLE of_block ()",
        "ALTER ROLE ann PASSWORD '...'",
        "GRANT ALL ON wide TO ann",
        "CREATE DATABASE recorded",
        'CREATE TABLE "two\nlines" ()',
    ]
    assert [line["statement"] for line in lines if line.get("event") == "refusal"] == ["TABLE of_block"]


def test_tls_with_channel_binding(secrets, tmp_path):
    with Guarded(*secrets.password, *secrets.tls, "--ssl-required") as server:
        checked = {"sslmode": "verify-full", "sslrootcert": str(secrets.folder / "cert")}
        admin = connect(server, channel_binding="require", **checked)
        assert admin.execute("SELECT ssl, version FROM pg_stat_ssl").fetchall() == [(True, "TLSv1.3")]
        assert "only connections with TLS" in refusal(server, sslmode="disable")
        url = f"{server.uri()}?sslmode=verify-full&sslrootcert={secrets.folder / 'cert'}"
        command("dump", "--url", url, "--output", tmp_path / "dump", env={"PGPASSWORD": "first secret"})


def test_tokens(secrets):
    key, rules = (secrets.folder / "key").read_text(), secrets.jwt[:4]
    with Guarded(*secrets.password, *secrets.tls, *rules, "--jwt-key-file", secrets.folder / "public") as server:
        connect(server).execute("CREATE ROLE ann LOGIN")
        assert connect(server, user="ann", password=token(key, "RS256")).execute("SELECT user").fetchone() == ("ann",)
        bad = {
            "expired": token(key, "RS256", exp=1),
            "lacks an expiry": token(key, "RS256", exp=None),
            "issuer": token(key, "RS256", iss="other"),
            "audience": token(key, "RS256", aud="other"),
            "another role": token(key, "RS256", role="postgres"),
            "algorithm": token(),
            "malformed": token(None, "none"),
            "signature": token(key, "RS256", role="x").rpartition(".")[0]
            + "."
            + token(key, "RS256").rpartition(".")[2],
        }
        for reason, text in bad.items():
            assert reason in refusal(server, user="ann", password=text, sslmode="require")
        assert "password authentication" in refusal(server, user="ann", password=token(key, "RS256"), sslmode="disable")
        assert "eyJ" not in server.log()


def test_no_open_address_without_a_password():
    assert "HYRAX_PASSWORD" in command("serve", "--memory", "--port", 0, "--listen", "0.0.0.0", fails=True)


def test_clients_that_never_authenticate_keep_nobody_out():
    with Hyrax(flags=("--authentication-timeout", "3s")) as server:
        silent = [socket.create_connection(("127.0.0.1", server.port), 10) for _ in range(3)]
        silent[0].sendall(struct.pack("!ii", 1 << 30, 3 << 16))
        assert server.connect().value("SELECT 1") == "1"
        assert [b"08P01" in own.recv(1000) for own in silent] == [True, False, False]


def test_sources_of_settings(tmp_path):
    def shown(*flags, **options):
        return command("shell", "--memory", *flags, input=b"SHOW work_mem", **options)

    path, variable = tmp_path / "hyrax.toml", os.environ | {"HYRAX_WORK_MEM": "2MB"}
    path.write_bytes(b'\xef\xbb\xbfwork_mem = "1MB"\r\nmax_connections = 5\r\n')
    assert "1MB" in shown("--config", path)
    assert "2MB" in shown("--config", path, env=variable)
    assert "3MB" in shown("--config", path, "-c", "work_mem=3MB", env=variable)
    assert "HYRAX_CACHE_SIZE" in shown(env={"HYRAX_CACHE_SISE": "1"}, fails=True)
    for content, complaint in [(b"wrok_mem = 1", '"work_mem"'), ("port = 1".encode("utf-16"), "UTF-16")]:
        path.write_bytes(content)
        assert complaint in shown("--config", path, fails=True)
