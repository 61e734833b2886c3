"""The HTTP and WebSocket API."""

import base64
import json
import ssl
import urllib.request
from http.client import HTTPConnection, HTTPSConnection

import pytest
import websocket
from conftest import token
from servers import Guarded


@pytest.fixture
def server():
    with Guarded() as server:
        yield server


def call(server, body=None, path="/v1/sql", trusted=None, **headers):
    context = trusted and ssl.create_default_context(cafile=trusted)
    connection = HTTPSConnection(server.http, context=context) if trusted else HTTPConnection(server.http)
    text = json.dumps(body) if isinstance(body, dict) else body
    connection.request("POST" if body else "GET", path, text, {"Content-Type": "application/json"} | headers)
    response = connection.getresponse()
    return response.status, json.load(response) if "json" in response.getheader("Content-Type") else response.read()


def test_values_keep_their_digits(server):
    sql = "SELECT $1::numeric, $2::int8, $3::int[], $4::jsonb, $5::text, 1.5::float8, 'NaN'::float8, true, 7 AS n"
    status, reply = call(
        server, f'{{"sql": "{sql}", "params": [0.12345678901234567890123, 9007199254740993, [1, null], [1], null]}}'
    )
    assert status == 200 and reply["results"][0]["columns"][-1] == {"name": "n", "type": "integer", "type_oid": 23}
    assert reply["results"][0]["rows"] == [
        ["0.12345678901234567890123", "9007199254740993", "{1,NULL}", [1], None, 1.5, "NaN", True, 7]
    ]


def test_a_request_is_one_transaction(server):
    call(server, {"sql": "CREATE TABLE t (k int PRIMARY KEY)"})
    insert = {"sql": "INSERT INTO t VALUES ($1)", "params": [1]}
    status, reply = call(server, {"statements": [insert, insert]})
    assert (status, reply["error"]["constraint"], reply["error"]["statement"]) == (409, "t_pkey", 1)
    assert call(server, {"statements": [insert, {"sql": "COMMIT"}]})[1]["error"]["code"] == "2D000"
    assert call(server, {"sql": "TABLE t"})[1]["results"][0]["rows"] == []
    assert (
        call(server, {"sql": "SELECT repeat('x', 1000000) FROM generate_series(1, 100)"})[1]["error"]["code"] == "54000"
    )
    assert call(server, "{")[0] == call(server, {"sql": "SELECT"}, "/v1/sql?database=none")[0] == 400
    assert b"\nhyrax_aborts_total 3\n" in call(server, path="/metrics")[1]


def test_a_routine_cannot_end_the_transaction_of_a_request(server):
    body = "BEGIN INSERT INTO t VALUES (1); COMMIT; RAISE 'late'; END"
    call(server, {"sql": f"CREATE TABLE t (k int); CREATE PROCEDURE p(int) LANGUAGE plpgsql AS $$ {body} $$"})
    for request in [
        {"sql": f"DO $$ {body} $$"},
        {"sql": "DO $$ BEGIN ROLLBACK; END $$"},
        {"sql": "CALL p($1)", "params": [1]},
        {"statements": [{"sql": "DO $$ BEGIN CALL p(1); END $$"}]},
    ]:
        assert call(server, request)[1]["error"]["code"] == "2D000"
    assert call(server, {"sql": "TABLE t"})[1]["results"][0]["rows"] == []
    assert call(server, {"sql": "DO $$ BEGIN INSERT INTO t VALUES (2); END $$"})[0] == 200
    assert call(server, {"sql": "CREATE DATABASE d"})[0] == 200
    assert call(server, {"sql": "TABLE t"})[1]["results"][0]["rows"] == [[2]]


def test_pages_of_other_origins_are_refused(server):
    query = {"sql": "SELECT"}
    assert call(server, query, Origin=f"http://{server.http}")[0] == 200
    for headers in [
        {"Origin": "http://example.org"},
        {"Origin": "null"},
        {"Host": "example.org", "Origin": "http://example.org"},
    ]:
        assert call(server, query, **headers)[0] == 403
    assert call(server, query, **{"Content-Type": "text/plain"})[0] == 415
    with pytest.raises(websocket.WebSocketBadStatusException, match="403"):
        websocket.create_connection(f"ws://{server.http}/v1/ws", origin="http://example.org")


def test_authentication_and_privileges(secrets):
    with Guarded(*secrets.password, *secrets.tls, *secrets.jwt, "--ssl-required") as server:

        def status(sql, credentials, trusted=secrets.folder / "cert"):
            return call(server, {"sql": sql}, trusted=trusted, Authorization=credentials)[0]

        admin = "Basic " + base64.b64encode(b"postgres:first secret").decode()
        assert status("CREATE ROLE ann LOGIN; CREATE TABLE t ()", admin) == 200
        assert [status(sql, f"Bearer {token()}") for sql in ["SELECT", "TABLE t"]] == [200, 403]
        assert (
            status("SELECT", admin, None)
            == status("SELECT", admin[:-4])
            == status("SELECT", f"Bearer {token(exp=1)}")
            == 401
        )
        assert [call(server, path=path, trusted=secrets.folder / "cert")[0] for path in ["/health", "/metrics"]] == [
            200,
            401,
        ]


@pytest.mark.parametrize("schemes", [["Basic"], ["Basic", "Bearer"]])
def test_a_401_says_how_to_authenticate(secrets, schemes):
    with Guarded(*secrets.password, *(secrets.jwt if "Bearer" in schemes else [])) as server:
        for method, path in [("POST", "/v1/sql"), ("GET", "/v1/ws"), ("GET", "/metrics")]:
            for headers in [{}, {"Authorization": "Bearer wrong"}]:
                connection = HTTPConnection(server.http)
                connection.request(method, path, headers=headers)
                response = connection.getresponse()
                assert response.status == 401
                assert [value.split()[0] for value in response.headers.get_all("WWW-Authenticate")] == schemes
        # This client sends its password only after a challenge.
        passwords = urllib.request.HTTPBasicAuthHandler()
        passwords.add_password("Hyrax", server.http, "postgres", "first secret")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), passwords)
        assert opener.open(f"http://{server.http}/metrics").status == 200


def test_a_websocket_keeps_a_session(server):
    socket = websocket.create_connection(f"ws://{server.http}/v1/ws", timeout=20)

    def status(sql):
        socket.send(json.dumps({"sql": sql}))
        return json.loads(socket.recv())["status"]

    steps = ["BEGIN", "SELECT 1/0", "ROLLBACK", "BEGIN", "CREATE DATABASE d", "COMMIT", "LISTEN c"]
    assert "".join(map(status, steps)) == "TEITTII"
    assert (
        call(server, {"sql": "SELECT"}, "/v1/sql?database=d")[0] == call(server, {"sql": "NOTIFY c, 'hello'"})[0] == 200
    )
    assert json.loads(socket.recv())["notification"]["payload"] == "hello"
    server.process.terminate()
    assert json.loads(socket.recv())["error"]["code"] == "57P01"
    assert server.process.wait(20) == 0
