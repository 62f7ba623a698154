"""A DSN with libpq's options, read into what asyncpg takes and what we do for it."""

import configparser
import ipaddress
import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias
from urllib.parse import SplitResult, parse_qsl, unquote, urlencode, urlsplit

from ...errors import ConfigurationError

Options: TypeAlias = dict[str, str]

SCHEMES = ("postgresql", "postgres")

_DRIVER = re.compile(r"^(\w+)\+\w+(?=://)")  # SQLAlchemy's postgresql+psycopg://
# In such a URL, these tune SQLAlchemy's use of the driver, and mean nothing to the server.
_DRIVER_OPTIONS = (
    "async_fallback",
    "prepare_threshold",
    "prepared_statement_cache_size",
    "statement_cache_size",
)

_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_SSL_SWITCH = {"true": "require", "1": "require", "false": "disable", "0": "disable"}
_SOCKET_NUMBERS = (
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
)
# What asyncpg knows nothing of, with the values that ask for no more than it does anyway.
_HARMLESS = {
    "channel_binding": ("disable", "prefer"),
    "gssencmode": ("disable", "prefer"),
    "gssdelegation": ("0",),
    "require_auth": (),
    "requirepeer": (),
    "sslcertmode": ("allow",),
    "sslcompression": ("0", "1"),
    "sslcrldir": (),
    "sslsni": ("1",),
    "min_protocol_version": ("3.0",),
    "max_protocol_version": ("3.0", "3.2", "latest"),
    "replication": ("0", "false", "no", "off"),
}
_VARIABLES = {
    "application_name": "PGAPPNAME",
    "channel_binding": "PGCHANNELBINDING",
    "connect_timeout": "PGCONNECT_TIMEOUT",
    "gssencmode": "PGGSSENCMODE",
    "host": "PGHOST",
    "port": "PGPORT",
    "require_auth": "PGREQUIREAUTH",
    "requirepeer": "PGREQUIREPEER",
    "sslcert": "PGSSLCERT",
    "sslcertmode": "PGSSLCERTMODE",
    "sslcrl": "PGSSLCRL",
    "sslcrldir": "PGSSLCRLDIR",
    "sslkey": "PGSSLKEY",
    "sslmode": "PGSSLMODE",
    "sslrootcert": "PGSSLROOTCERT",
    "sslsni": "PGSSLSNI",
    "target_session_attrs": "PGTARGETSESSIONATTRS",
}
_HOST = re.compile(r"(?P<path>/.*)|(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]*))(?::(?P<port>.*))?")
_ESCAPE_HINT = "In a password, write @ : / ? # & and % as %40 %3A %2F %3F %23 %26 and %25"


class UnusableDsn(ConfigurationError):
    """A connection setting that can never work. Its text never quotes a password."""

    def __str__(self) -> str:
        return f"The DSN cannot be used: {super().__str__().rstrip('.')}."


class Server(NamedTuple):
    """One place to try. None stands for asyncpg's default."""

    host: str | None
    port: int | None


@dataclass(frozen=True)
class Dsn:
    """Where and how to connect."""

    url: str = field(repr=False)  # for asyncpg, which hands options that it does not know to the server
    password: str = field(repr=False)
    servers: list[Server]
    in_random_order: bool
    connect_timeout: int | None
    application_name: str | None
    socket_options: dict[str, int]


def read_dsn(text: str) -> Dsn:
    """Raises `UnusableDsn` for all that can be found wrong without a server."""
    url, options = _split(text)
    _settle_sslmode(options)
    options = _with_defaults(options)
    for name, harmless in _HARMLESS.items():
        if name in options and options.pop(name) not in harmless:
            raise _cannot_guarantee(name, harmless)
    _choice(options, "target_session_attrs", ("any", "primary", "read-write", "prefer-standby"))
    _choice(options, "load_balance_hosts", ("disable", "random"))
    _check_tls(options)

    # Python's text is the same in any encoding, and only UTF-8 can carry every id.
    options.pop("client_encoding", None)
    fallback_name = options.pop("fallback_application_name", None)
    application_name = options.pop("application_name", fallback_name)
    in_random_order = options.pop("load_balance_hosts", None) == "random"
    connect_timeout = _take_number(options, "connect_timeout") or None
    socket_options = {name: _take_number(options, name) for name in _SOCKET_NUMBERS if name in options}
    login, _, hosts = url.netloc.rpartition("@")
    servers = _take_servers(hosts, options)
    return Dsn(
        url=f"postgresql://{login}@{url.path}?{urlencode(options)}",
        password=unquote(login.partition(":")[2]) or options.get("password", ""),
        servers=servers,
        in_random_order=in_random_order,
        connect_timeout=connect_timeout,
        application_name=application_name,
        socket_options=socket_options,
    )


def _split(text: str) -> tuple[SplitResult, Options]:
    plain = _DRIVER.sub(r"\1", text)
    try:
        # Without fragments, or a # would silently cut off the options after it.
        url = urlsplit(plain, allow_fragments=False)
        pairs = parse_qsl(url.query, strict_parsing=True)
    except ValueError:
        raise UnusableDsn(f"it is not a URL whose options are name=value. {_ESCAPE_HINT}") from None
    if url.scheme not in SCHEMES:
        raise UnusableDsn("it must begin with postgresql://")
    # Otherwise a part of the password would be taken for something else, and quoted in an error.
    is_cut_short = ":" in url.netloc and "@" not in url.netloc and "@" in url.path + _plain_options(pairs)
    if is_cut_short or url.netloc.count("@") > 1 or "#" in url.netloc + url.path:
        raise UnusableDsn(f"it has a stray @ or #. {_ESCAPE_HINT}")
    if "\x00" in unquote(text):
        raise UnusableDsn("it holds a NUL character")
    return url, dict(pairs) if plain == text else _from_sqlalchemy(pairs)


def _from_sqlalchemy(pairs: list[tuple[str, str]]) -> Options:
    options = {name: value for name, value in pairs if name not in _DRIVER_OPTIONS}
    if "host" in options:  # it lists several by repeating the option
        options["host"] = ",".join(value for name, value in pairs if name == "host")
    return options


def _plain_options(pairs: list[tuple[str, str]]) -> str:
    """The options, but for those in which an @ is at home."""
    free_text = ("user", "password", "sslpassword", "application_name", "options", "passfile")
    return "".join(name + value for name, value in pairs if name not in free_text)


def _settle_sslmode(options: Options) -> None:
    if options.pop("requiressl", "0") != "0":
        options.setdefault("sslmode", "require")
    if "ssl" in options:
        _choice(options, "ssl", (*_SSL_MODES, *_SSL_SWITCH))
        given = options.pop("ssl")
        mode = _SSL_SWITCH.get(given, given)
        if options.setdefault("sslmode", mode) != mode:
            raise UnusableDsn("ssl and sslmode disagree. Keep sslmode")


def _with_defaults(options: Options) -> Options:
    """As in libpq, the DSN comes before the service file, and that before the environment."""
    variables = {name: os.environ[variable] for name, variable in _VARIABLES.items() if os.getenv(variable)}
    if os.getenv("PGREQUIRESSL", "").startswith("1"):
        variables.setdefault("sslmode", "require")
    service = options.pop("service", os.getenv("PGSERVICE"))
    return variables | (_read_service(service) if service else {}) | options


def _read_service(name: str) -> Options:
    services = configparser.ConfigParser(interpolation=None, strict=False)
    path = os.getenv("PGSERVICEFILE") or os.path.expanduser("~/.pg_service.conf")
    try:
        services.read_string(Path(path).read_text("utf-8"))
        options = {option: value for option, value in services.items(name) if value}
    except (OSError, ValueError, configparser.Error):
        raise UnusableDsn(f"service {name!r} cannot be read from {path!r}") from None
    _settle_sslmode(options)
    return options


def _check_tls(options: Options) -> None:
    """asyncpg reports a missing certificate just as it does a server that is down."""
    _choice(options, "sslmode", _SSL_MODES)
    if options.get("sslrootcert") == "system":
        if options.setdefault("sslmode", "verify-full") != "verify-full":
            raise UnusableDsn("sslrootcert=system needs sslmode=verify-full")
        options["sslrootcert"] = ssl.get_default_verify_paths().cafile or "system"
    mode = options.get("sslmode", "prefer")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    names = ["sslrootcert", "sslcrl"] if mode.startswith(("require", "verify")) else []
    if mode != "disable":
        names.append("sslcert")
    for name in filter(options.__contains__, names):
        try:
            if name == "sslcert":
                context.load_cert_chain(options[name], _client_key(options), options.get("sslpassword", ""))
            else:
                context.load_verify_locations(options[name])
        except OSError as error:
            more = " with its sslkey and sslpassword" if name == "sslcert" else ""
            raise UnusableDsn(f"{name} {options[name]!r} cannot be loaded{more}: {error.strerror}") from None


def _client_key(options: Options) -> str | None:
    usual = os.path.expanduser("~/.postgresql/postgresql.key")
    return options.get("sslkey") or (usual if os.path.exists(usual) else None)


def _take_servers(in_url: str, options: Options) -> list[Server]:
    in_options = options.pop("host", "")
    hosts = [_host(spec, escaped=bool(in_url)) for spec in (in_url or in_options).split(",")]
    if "hostaddr" in options:
        hosts = _at_addresses(hosts, options.pop("hostaddr").split(","), options.get("sslmode"))
    ports = [_port(port) for port in options.pop("port", "").split(",")]
    if len(ports) not in (1, len(hosts)):
        raise UnusableDsn("port must list one port, or one for each host")
    ports *= len(hosts) // len(ports)
    return [Server(host, own or port) for (host, own), port in zip(hosts, ports, strict=True)]


def _host(spec: str, escaped: bool) -> Server:
    match = _HOST.fullmatch(spec)
    if match is None:
        raise UnusableDsn("a host is malformed")
    host = match["path"] or match["ipv6"] or match["name"]
    return Server((unquote(host) if escaped else host) or None, _port(match["port"]))


def _port(text: str | None) -> int | None:
    if text and not (re.fullmatch(r"[0-9]{1,5}", text) and 0 < int(text) < 2**16):
        raise UnusableDsn(f"a port is a number from 1 to 65535. {_ESCAPE_HINT}")
    return int(text) if text else None


def _at_addresses(hosts: list[Server], addresses: list[str], sslmode: str | None) -> list[Server]:
    if len(hosts) == 1 and hosts[0].host is None:
        hosts = hosts * len(addresses)
    try:
        pairs = list(zip(hosts, map(str, map(ipaddress.ip_address, addresses)), strict=True))
    except ValueError:
        raise UnusableDsn("hostaddr must list one IP address for each host") from None
    if sslmode == "verify-full" and any(server.host != address for server, address in pairs):
        raise UnusableDsn(
            "with hostaddr, asyncpg cannot check the certificate against host, as sslmode=verify-full asks. "
            "Leave hostaddr out"
        )
    return [Server(address, server.port) for server, address in pairs]


def _take_number(options: Options, name: str) -> int:
    """Zero, or less, asks for the default."""
    text = options.pop(name, "0").strip()
    if not re.fullmatch(r"[-+]?[0-9]{1,9}", text):
        raise UnusableDsn(f"{_named(name)} must be a whole number")
    return max(int(text), 0)


def _choice(options: Options, name: str, choices: tuple[str, ...]) -> None:
    if name in options and options[name] not in choices:
        raise UnusableDsn(f"{_named(name)} must be one of {', '.join(choices)}")


def _cannot_guarantee(name: str, harmless: tuple[str, ...]) -> UnusableDsn:
    fix = f"set it to {' or '.join(harmless)}" if harmless else "leave it out"
    return UnusableDsn(
        f"asyncpg cannot guarantee what {_named(name)} asks for. If you can do without, {fix}; "
        "sslmode=verify-full also makes sure of the server"
    )


def _named(name: str) -> str:
    variable = _VARIABLES.get(name, "")
    return f"{name} (or {variable})" if os.getenv(variable) else name
