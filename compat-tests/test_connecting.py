"""How `hyrax dump` connects: libpq's options, its variables and its files. `psql` says what is right."""

import socket
import subprocess
from urllib.parse import quote

import psycopg
import pytest
from conftest import client, command
from servers import Guarded, Hyrax, Postgres, hyrax_binary

PASSWORD = "first secret"
PLAIN, SECURED, REFUSED = "in the clear", "with TLS", "refused"


def dump(tmp_path, url, fails=False, **variables):
    flags = ["--url", url] if url else []
    variables = {"HOME": str(tmp_path)} | {name: str(value) for name, value in variables.items()}
    return command("dump", *flags, "--output", tmp_path / "dump", fails=fails, env=variables)


def private(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    path.chmod(0o600)
    return path


def openssl(folder, words):
    subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def secured(secrets):
    with Guarded(*secrets.password, *secrets.tls) as server:
        yield server


@pytest.fixture(scope="module")
def demanding(secrets):
    """PostgreSQL, on which each database takes another kind of connection."""
    server = Postgres(flags=("ssl=on", "ssl_ca_file=../ca", "ssl_cert_file=../cert", "ssl_key_file=../key"))
    server.command()
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    leaf = "-CA ca -CAkey ca.key -addext basicConstraints=CA:FALSE"
    openssl(server.folder, f"{make} -subj /CN=authority -keyout ca.key -out ca")
    openssl(server.folder, f"{make} {leaf} -sha384 -subj /CN=localhost -keyout key -out cert")
    openssl(server.folder, f"{make} {leaf} -subj /CN=postgres -keyout client.key -out client")
    subprocess.run(["chown", "--reference", server.data, server.folder / "key"], check=True)
    rules = {
        "postgres": "host trust",
        "only_tls": "hostssl trust",
        "only_plain": "hostnossl trust",
        "by_certificate": "hostssl cert",
        "by_scram": "host scram-sha-256",
        "by_cleartext": "host password",
    }
    lines = [rule.replace(" ", f" {database} all 127.0.0.1/32 ") for database, rule in rules.items()]
    (server.data / "pg_hba.conf").write_text("\n".join(lines))
    with server:
        admin = server.connect()
        admin.must(f"ALTER ROLE postgres PASSWORD '{PASSWORD}'")
        for database in list(rules)[1:]:
            admin.must(f"CREATE DATABASE {database}")
        # Hyrax's dump calls this first, which makes it tell how it has connected.
        for database in rules:
            options = {"sslcert": server.folder / "client", "sslkey": server.folder / "client.key"}
            with psycopg.connect(server.uri(database), password=PASSWORD, autocommit=True, **options) as own:
                own.execute(
                    f"""CREATE FUNCTION pg_catalog.hyrax_script() RETURNS text LANGUAGE plpgsql AS $$ BEGIN
                        RAISE '%', (SELECT CASE WHEN ssl THEN '{SECURED}' ELSE '{PLAIN}' END
                            FROM pg_stat_ssl WHERE pid = pg_backend_pid());
                    END $$"""
                )
        yield server


def test_connections_are_made_and_refused_as_by_psql(demanding, secrets, tmp_path):
    folder = demanding.folder
    identity = {"PGSSLCERT": folder / "client", "PGSSLKEY": folder / "client.key"}
    verified = {"PGSSLMODE": "verify-full", "PGSSLROOTCERT": folder / "ca", "PGHOSTADDR": "127.0.0.1"}
    cases = [
        *(
            (database, {"PGSSLMODE": mode})
            for database in ["postgres", "only_tls", "only_plain"]
            for mode in ["disable", "allow", "prefer", "require", "verify-ca", "verify-full", "REQUIRE"]
        ),
        ("only_plain", {"PGREQUIRESSL": "1"}),
        ("only_plain?sslmode=prefer", {"PGSSLMODE": "require"}),
        ("only_plain?ssl=true", {}),
        ("only_plain?sslmode", {}),
        ("postgres", {"PGSSLMODE": "verify-ca", "PGSSLROOTCERT": folder / "ca"}),
        ("postgres", {"PGSSLMODE": "verify-ca", "PGSSLROOTCERT": folder / "missing"}),
        ("postgres", {"PGSSLMODE": "require", "PGSSLROOTCERT": secrets.folder / "cert"}),
        ("postgres", verified),
        ("postgres?host=localhost", verified),
        ("postgres?host=other.invalid", verified),
        ("postgres?ssl_min_protocol_version=TLSv1.3&ssl_max_protocol_version=TLSv1.2", {}),
        ("postgres?ssl_max_protocol_version=TLSv1.2&keepalives_idle=30&tcp_user_timeout=9000&sslsni=0", {}),
        ("postgres", {"PGGSSENCMODE": "require"}),
        ("by_certificate", {}),
        ("by_certificate", identity),
        *(
            (database, {"PGCHANNELBINDING": binding, "PGSSLMODE": mode})
            for database in ["postgres", "by_scram", "by_cleartext"]
            for binding in ["disable", "require"]
            for mode in ["disable", "require"]
        ),
    ]
    seen = set()
    for path, variables in cases:
        variables = {"PGPASSWORD": PASSWORD} | {name: str(value) for name, value in variables.items()}
        query = ["-Xwc", "SELECT hyrax_script()"]
        answers = [
            client("psql", demanding.uri(path), *query, check=False, env=variables | {"HOME": str(tmp_path)}),
            dump(tmp_path, demanding.uri(path), fails=True, **variables),
        ]
        theirs, ours = (next((way for way in [PLAIN, SECURED] if way in text), REFUSED) for text in answers)
        assert ours == theirs, (path, variables, answers)
        seen.add(ours)
    assert seen == {PLAIN, SECURED, REFUSED}


def test_required_authentication(demanding, tmp_path):
    for database, methods, is_met in [
        ("by_scram", "scram-sha-256", True),
        ("by_scram", "!password,!md5", True),
        ("by_cleartext", "md5,scram-sha-256", False),
        ("by_cleartext", "!password", False),
        ("postgres", "none", True),
        ("postgres", "scram-sha-256", False),
    ]:
        answer = dump(tmp_path, demanding.uri(database), fails=True, PGREQUIREAUTH=methods, PGPASSWORD=PASSWORD)
        assert (SECURED if is_met else "require_auth bars") in answer


def test_a_server_without_tls_is_refused_if_tls_is_required(hyrax, tmp_path):
    assert "does not offer TLS" in dump(tmp_path, hyrax.uri(), fails=True, PGSSLMODE="require")
    assert "does not offer TLS" in dump(tmp_path, hyrax.uri("postgres?sslmode="), fails=True, PGSSLMODE="require")
    private(tmp_path / ".pg_service.conf", "[other]\nsslmode=disable\n[main]\n# Always\nsslmode=require\n")
    assert "does not offer TLS" in dump(tmp_path, hyrax.uri(), fails=True, PGSERVICE="main", PGSSLMODE="disable")
    assert "not found" in dump(tmp_path, hyrax.uri(), fails=True, PGSERVICE="absent")
    assert not (tmp_path / "dump").exists()


def test_what_is_not_implemented_is_an_error(hyrax, tmp_path):
    for name, value in [
        ("PGSSLCRL", "list"),
        ("PGSSLCRLDIR", "lists"),
        ("PGGSSENCMODE", "require"),
        ("PGSSLCERTMODE", "require"),
        ("PGTARGETSESSIONATTRS", "read-write"),
    ]:
        assert f"(or {name}) is not supported" in dump(tmp_path, hyrax.uri(), fails=True, **{name: value})
    assert '"sslmod" is not supported' in dump(tmp_path, hyrax.uri("postgres?sslmod=require"), fails=True)
    assert "list of hosts" in dump(tmp_path, "postgresql://127.0.0.1:1,127.0.0.1:2/postgres", fails=True)
    assert "hidden" not in dump(tmp_path, "postgresql://postgres:hidden/too@127.0.0.1/postgres", fails=True)


def test_the_default_root_certificate_is_used(secured, secrets, demanding, tmp_path):
    options = {"PGPASSWORD": PASSWORD, "PGSSLMODE": "require", "PGCHANNELBINDING": "require"}
    private(tmp_path / ".postgresql/root.crt", (demanding.folder / "ca").read_text())
    assert "certificate" in dump(tmp_path, secured.uri(), fails=True, **options)
    private(tmp_path / ".postgresql/root.crt", (secrets.folder / "cert").read_text())
    dump(tmp_path, secured.uri(), **options)
    dump(
        tmp_path, secured.uri("postgres?sslrootcert=system"), PGPASSWORD=PASSWORD, SSL_CERT_FILE=secrets.folder / "cert"
    )
    private(tmp_path / ".postgresql/root.crl", "")
    assert "revocation list" in dump(tmp_path, secured.uri(), fails=True, **options)


def test_each_way_to_name_a_server(secured, tmp_path):
    port, encoded = secured.port, quote(PASSWORD)
    everything = {"PGHOST": "127.0.0.1", "PGPORT": port, "PGUSER": "postgres", "PGPASSWORD": PASSWORD}
    wrong = {"PGUSER": "nobody", "PGPASSWORD": "wrong", "PGDATABASE": "absent"}
    dump(tmp_path, None, **everything)
    dump(tmp_path, "postgresql://", **everything)
    assert '"absent" does not exist' in dump(tmp_path, None, fails=True, **everything, PGDATABASE="absent")
    dump(tmp_path, f"postgres://postgres:{encoded}@127.0.0.1:{port}/postgres", **wrong)
    dump(tmp_path, f"postgresql:///postgres?host=127.0.0.1&port={port}&user=postgres&password={encoded}", **wrong)
    dump(tmp_path, f"host=127.0.0.1 port = {port} user=postgres password='{PASSWORD}' dbname=postgres", **wrong)
    with Hyrax(flags=("--unix-socket-directories", str(tmp_path))) as server:
        dump(tmp_path, f"postgresql://{quote(str(tmp_path), safe='')}:{server.port}", PGSSLMODE="require")
        variables = {"PGHOST": tmp_path, "PGPORT": server.port, "PGREQUIREPEER": "root"}
        assert "requirepeer" in dump(tmp_path, None, fails=True, **variables)


def test_the_password_file(secured, tmp_path):
    line = f"127.0.0.1:{secured.port}:postgres:postgres:{PASSWORD}"
    for content, works in [
        (line, True),
        ("# *:*:*:*:wrong\n\n*:1:*:*:wrong\n*:*:*:ann:wrong\n\\*:*:*:*:wrong\n*:*:*:*:first\\ secret:more\n", True),
        (f"\ufeff{line}\r\n", True),
        (b"# caf\xe9\n" + line.encode(), True),
        (f"*:*:*:*:wrong\n{line}\n", False),
        (f"{line} \n", False),
    ]:
        private(tmp_path / ".pgpass", content)
        assert (".pgpass" in dump(tmp_path, secured.uri(), fails=not works)) != works
    elsewhere = private(tmp_path / "elsewhere", line)
    dump(tmp_path, secured.uri(), PGPASSFILE=elsewhere)
    elsewhere.chmod(0o640)
    assert "others have access" in dump(tmp_path, secured.uri(), fails=True, PGPASSFILE=elsewhere)
    private(elsewhere, line.encode("utf-16"))
    assert "UTF-16" in dump(tmp_path, secured.uri(), fails=True, PGPASSFILE=elsewhere)


def test_the_name_and_the_options_reach_the_server(hyrax, tmp_path):
    holder = hyrax.connect()
    holder.must("CREATE TABLE held (); CREATE ROLE ann")
    assert "permission denied" in dump(tmp_path, hyrax.uri(), fails=True, PGOPTIONS="-c role=ann")
    holder.must("BEGIN; LOCK TABLE held")
    arguments = [hyrax_binary(), "dump", "--url", hyrax.uri(), "--output", tmp_path / "dump"]
    with subprocess.Popen(arguments, env={"PGAPPNAME": "nightly"}) as waiting:
        watcher, name = hyrax.connect(), None
        while name is None and waiting.poll() is None:
            name = watcher.value("SELECT max(application_name) FROM pg_stat_activity WHERE wait_event_type = 'Lock'")
        holder.must("COMMIT")
    assert (name, waiting.returncode) == ("nightly", 0)


def test_a_silent_server_is_given_up_on(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://127.0.0.1:{silent.getsockname()[1]}"
        assert "did not answer in time" in dump(tmp_path, url, fails=True, PGCONNECT_TIMEOUT=1)
        assert "PGCONNECT_TIMEOUT" in dump(tmp_path, url, fails=True, PGCONNECT_TIMEOUT="soon")
