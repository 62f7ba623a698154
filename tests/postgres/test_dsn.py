"""libpq's options in a DSN, against a server of this module's own that asks for a password."""

import asyncio
import contextlib
import socket
import ssl
import subprocess
import traceback

import pytest

from asgi_hauth import Authorizer, ConfigurationError, Model, Unavailable
from asgi_hauth.demo.postgres import EmbeddedPostgres
from asgi_hauth.postgres.drivers.asyncpg import Database, connect

from ..databases import connected

PASSWORD = "hunter2"
LOGIN = f"postgresql://app:{PASSWORD}@"


@pytest.fixture(scope="module")
def server():
    with EmbeddedPostgres(fsync="off") as server:
        rules = server.data / "pg_hba.conf"
        rules.write_text("local all postgres trust\nlocal all all scram-sha-256\n")
        setup = f"CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'", "CREATE DATABASE erp OWNER app"
        server.run("psql", server.dsn(), *(f"-c{sql}" for sql in ("SELECT pg_reload_conf()", *setup)))
        yield server


@pytest.fixture
async def local(server):
    dsn = f"{LOGIN}/erp?host={server.folder}&port=5432"
    async with Authorizer(Model(), dsn, timeout=10) as authz:
        await authz.install()
    return dsn


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """Two for localhost, each signed by itself."""
    folder = tmp_path_factory.mktemp("certificates")
    for name in ("ours", "other"):
        command = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=localhost "
            f"-addext subjectAltName=DNS:localhost -keyout {name}.key -out {name}.pem"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@contextlib.asynccontextmanager
async def over_tcp(server, certificates=None):
    """The port of a relay to the server, which was built without TLS. With certificates, it insists on it."""

    async def copy(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(65536):
                writer.write(data)

    async def relay(reader, writer):
        with contextlib.suppress(OSError, EOFError), contextlib.closing(writer):
            if certificates:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                context.load_cert_chain(certificates / "ours.pem", certificates / "ours.key")
                await reader.readexactly(8)
                writer.write(b"S")
                await writer.start_tls(context)
            from_server, to_server = await asyncio.open_unix_connection(server.folder / ".s.PGSQL.5432")
            await asyncio.gather(copy(reader, to_server), copy(from_server, writer))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as listening:
        yield listening.sockets[0].getsockname()[1]


async def starts(dsn, **options):
    async with Authorizer(Model(), dsn, timeout=10, **options) as authz:
        await authz.connect()
        return (await authz.status()).lease_held


async def refusal(dsn, **options):
    with pytest.raises(ConfigurationError) as caught:
        await starts(dsn, **options)
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


async def test_usual_options_reach_the_pool_and_the_listener(local, server):
    dsn = (
        f"{local}&connect_timeout=10&channel_binding=prefer&ssl=disable&gssencmode=disable&sslsni=1"
        "&keepalives=1&keepalives_idle=30&tcp_user_timeout=9000&target_session_attrs=read-write"
        "&client_encoding=auto&load_balance_hosts=random&fallback_application_name=no&application_name=erp#1"
        "&options=-c%20work_mem%3D7MB&search_path=elsewhere"
    )
    async with Authorizer(Model(), dsn, timeout=10) as authz, connected(server.dsn()) as admin:
        await authz.connect()
        assert (await authz.status()).lease_held
        named = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'erp#1'"
        assert await admin.fetchval(named) >= 2
    database = Database(dsn, 10)
    [settings] = await database.fetch(
        "SELECT current_setting('work_mem'), current_setting('search_path'), 'ж'"
    )
    await database.close()
    assert tuple(settings) == ("7MB", "elsewhere", "ж")


@pytest.mark.parametrize(
    "option",
    [
        "channel_binding=require",
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "requirepeer=postgres",
        "sslcrldir=/crls",
        "sslcertmode=require",
        "sslmode=always",
        "ssl=maybe",
        "ssl=disable&sslmode=require",
        "sslrootcert=/missing.pem&sslmode=verify-full",
        "sslrootcert=/dev/null&ssl=require",
        "sslrootcert=system&sslmode=require",
        "sslcert=/missing.pem",
        "ssl_min_protocol_version=TLSv9&sslmode=require",
        "connect_timeout=soon",
        "keepalives_idle=1.5",
        "target_session_attrs=standby",
        "load_balance_hosts=yes",
        "hostaddr=localhost",
        "hostaddr=127.0.0.1&sslmode=verify-full",
        "port=99999",
        "service=missing",
    ],
)
async def test_mistake_fails_start_up_even_while_the_database_is_down(tmp_path, option):
    name, _, _ = option.partition("=")
    message = await refusal(f"{LOGIN}/erp?host={tmp_path}&{option}")
    assert name in message or "TLS version" in message


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ("conect_timeout=5", "conect_timeout"),
        ("work_mem=lots", "work_mem"),
        ("options=-c%20shared_buffers%3D1GB", "shared_buffers"),
        ("options=nonsense", "nonsense"),
        ("channel_binding=require", "channel_binding"),
    ],
)
async def test_setting_that_cannot_work_fails_in_either_dsn(local, option, named):
    assert named in await refusal(f"{local}&{option}")
    assert named in await refusal(local, listen_dsn=f"{local}&{option}")


@pytest.mark.parametrize("password", ["{}/x", "1/{}", "1?{}=x", "x?{}", "x#{}", "x@{}", "[{}]"])
async def test_unescaped_password_is_not_quoted(tmp_path, password):
    await refusal(f"postgresql://app:{password.format(PASSWORD)}@/erp?host={tmp_path}&sslmode=always")


async def test_security_settings_count_from_the_environment_and_a_service(local, monkeypatch, tmp_path):
    monkeypatch.setenv("PGCHANNELBINDING", "require")
    assert "PGCHANNELBINDING" in await refusal(local)
    assert await starts(f"{local}&channel_binding=disable")
    (tmp_path / "services").write_text("[lax]\nchannel_binding=prefer\n[strict]\ngssencmode=require\n")
    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))
    assert await starts(f"{local}&service=lax")
    monkeypatch.setenv("PGSERVICE", "strict")
    assert "gssencmode" in await refusal(f"{local}&channel_binding=disable")


async def test_refused_login_is_a_mistake_at_first_and_an_outage_later(local, server, tmp_path):
    assert "password authentication failed" in await refusal(local.replace("app:", "app:x"))
    assert "does not exist" in await refusal(local.replace("/erp", "/gone"))
    assert not await starts(local, listen_dsn=local.replace("app:", "app:x"))
    with pytest.raises(Unavailable):
        await starts(f"{LOGIN}/erp?host={tmp_path}&connect_timeout=3")

    database = Database(local, 10)
    pool, held = await database.acquire()
    async with connected(server.dsn()) as admin:
        await admin.execute("ALTER ROLE app NOLOGIN")
        try:
            with pytest.raises(Unavailable):
                await database.fetch("SELECT 1")
        finally:
            await admin.execute("ALTER ROLE app LOGIN")
            database.give_back(pool, held)
            await database.close()


async def test_tls_is_as_strict_as_asked(local, server, certificates, monkeypatch):
    async with over_tcp(server) as port:
        plain = f"{LOGIN}127.0.0.1:{port}/erp"
        assert await starts(plain)
        for option in ("ssl=require", "ssl=true", "sslmode=require", "requiressl=1"):
            assert "SSL" in await refusal(f"{plain}?{option}")
    async with over_tcp(server, certificates) as port:
        by_name, by_address = (
            f"{LOGIN}{host}:{port}/erp?ssl=verify-full" for host in ("localhost", "127.0.0.1")
        )
        assert await starts(f"{by_name}&sslrootcert={certificates}/ours.pem")
        assert "certificate" in await refusal(f"{by_name}&sslrootcert={certificates}/other.pem")
        assert "mismatch" in await refusal(f"{by_address}&sslrootcert={certificates}/ours.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(certificates / "ours.pem"))
        assert await starts(f"{by_name}&sslrootcert=system")


async def test_silent_host_is_given_up_and_the_next_gets_the_socket_options(local, server):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        async with over_tcp(server) as port:
            connection = await connect(
                f"{LOGIN}/erp?hostaddr=127.0.0.1,127.0.0.1&port={silent.getsockname()[1]},{port}"
                "&connect_timeout=1&keepalives_interval=7",
                "test",
            )
            stream = connection._transport.get_extra_info("socket")
            assert stream.getpeername()[1] == port
            assert stream.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
            assert stream.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL) == 7
            await connection.close()
