"""A PostgreSQL URL protects its connection as it does in libpq, for which psql speaks."""

import os
import shutil
from pathlib import Path

import pytest
import requests
from authorities import CA
from harness import Gateway, cli, run
from stores import Postgres
from test_fleet import SERVICES, SOURCES, TOKEN, readiness

AUTHORITY = """
[ca]
default_ca = own
[own]
database = index
crlnumber = number
default_md = sha256
default_crl_days = 1
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two authorities, what the first has issued, and an embedded store to copy."""
    folder = tmp_path_factory.mktemp("files")

    def openssl(words):
        run("openssl", *words.split(), cwd=folder)

    def issue(name, options=""):
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        openssl(f"req -x509 {key} -subj /CN={name} -out {name}.pem {options}")

    leaf = "-CA right.pem -CAkey right.key -addext basicConstraints=CA:FALSE"
    issue("right")
    issue("wrong")
    issue("alone")
    issue("server", f"{leaf} -addext subjectAltName=DNS:localhost")
    issue("member", leaf)
    (folder / "ca.cnf").write_text(AUTHORITY)
    (folder / "index").touch()
    (folder / "number").write_text("01")
    authority = "ca -config ca.cnf -cert right.pem -keyfile right.key"
    openssl(f"{authority} -gencrl -out empty.crl")
    openssl(f"{authority} -revoke server.pem")
    openssl(f"{authority} -gencrl -out revoked.crl")
    (folder / "home/.postgresql").mkdir(parents=True)
    shutil.copy(folder / "wrong.pem", folder / "home/.postgresql/root.crt")
    Gateway(folder, SOURCES + SERVICES).kill()
    return folder


def with_tls(files, name):
    server = Postgres()
    for source, target in [(f"{name}.pem", "server.crt"), (f"{name}.key", "server.key")]:
        shutil.copy(files / source, Path(server.folder, target))
    shutil.copy(files / "right.pem", server.folder)
    if server.user:
        shutil.chown(Path(server.folder, "server.key"), "postgres")
    with Path(server.folder, "postgresql.conf").open("a") as settings:
        settings.write("ssl = on\nssl_ca_file = 'right.pem'\nfsync = off\n")
    Path(server.folder, "pg_hba.conf").write_text(
        "hostssl all member 127.0.0.1/32 cert\nhost all postgres 127.0.0.1/32 trust\n"
    )
    return server


@pytest.fixture(scope="module")
def servers(files):
    with with_tls(files, "server") as tls, with_tls(files, "alone") as alone, Postgres() as plain:
        tls.ask("CREATE ROLE member LOGIN SUPERUSER")
        yield {"tls": tls, "self-signed": alone, "plain": plain}


def environment(files, variables):
    given = dict(pair.split("=") for pair in variables.split())
    return os.environ | given | {"HOME": str(files / given.get("HOME", ""))}


def copy(files, url, variables=""):
    options = {"env": environment(files, variables), "check": False}
    return cli(files, "store", "copy", "--to", url, **options)


READ_ONLY = "options=-cdefault_transaction_read_only%3Don"
NAMED = "host=localhost&hostaddr=127.0.0.1"
FULL = f"sslmode=verify-full&{NAMED}"
MEMBER = "user=member&sslcert=member.pem&sslkey=member.key"


@pytest.mark.parametrize(
    ("server", "query", "variables", "connects"),
    [
        ("tls", "sslmode=require", "", True),
        ("tls", "sslmode=require&sslrootcert=right.pem", "", True),
        ("tls", "sslmode=require&sslrootcert=wrong.pem", "", False),
        ("tls", "ssl=true&sslrootcert=wrong.pem", "", False),
        ("tls", "sslmode=require", "PGSSLROOTCERT=wrong.pem", False),
        ("tls", "sslrootcert=wrong.pem", "PGSSLMODE=require", False),
        ("tls", "sslmode=require", "HOME=home", False),
        ("tls", "sslmode=require&sslrootcert=right.pem", "HOME=home", True),
        ("tls", "sslmode=verify-ca&sslrootcert=wrong.pem", "SSL_CERT_FILE=right.pem", False),
        ("tls", f"{FULL}&sslrootcert=wrong.pem", "SSL_CERT_FILE=right.pem", False),
        ("tls", "sslmode=verify-ca", "SSL_CERT_FILE=right.pem", False),
        ("tls", "sslmode=verify-full&sslrootcert=right.pem", "", False),
        ("tls", f"{FULL}&sslrootcert=right.pem", "", True),
        ("tls", f"sslmode=verify-ca&sslrootcert=right.pem&{MEMBER}", "", True),
        ("tls", "sslmode=require&sslrootcert=right.pem&sslcrl=empty.crl", "", True),
        ("tls", "sslmode=require&sslrootcert=right.pem&sslcrl=revoked.crl", "", False),
        ("tls", "sslmode=require&channel_binding=require", "", False),
        ("self-signed", "sslmode=require&sslrootcert=alone.pem", "", True),
        ("self-signed", "sslmode=require&sslrootcert=right.pem", "", False),
        ("self-signed", "sslmode=verify-full&sslrootcert=alone.pem", "", False),
        ("plain", "ssl=true", "", False),
        ("plain", "requiressl=1", "", False),
        ("plain", "ssl=true&channel_binding=require", "", False),
        ("plain", "sslmode=require&sslrootcert=right.pem", "", False),
        ("plain", "application_name=a#b&sslmode=require", "", False),
        ("plain", "gssencmode=require", "", False),
        ("plain", "sslmod=require", "", False),
        ("plain", "", "PGREQUIRESSL=1", False),
        ("plain", "", "PGSSLMODE=required", False),
        ("plain", "", "PGCHANNELBINDING=require", False),
        ("plain", "target_session_attrs=standby", "", False),
        ("plain", "target_session_attrs=read-write", "", True),
        ("plain", "target_session_attrs=primary&channel_binding=prefer", "", True),
        ("plain", "connect_timeout=5&application_name=a&keepalives=1&gssencmode=disable", "", True),
    ],
)
def test_it_connects_where_psql_does(server, query, variables, connects, servers, files):
    server = servers[server]
    url = f"{server.url}?{query}"
    options = {"env": environment(files, variables), "cwd": files, "check": False}
    assert (run(server.bin / "psql", "-c", "", url, **options).returncode == 0) == connects
    server.ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    result = copy(files, url, variables)
    assert (result.returncode == 0) == connects, result.stderr


@pytest.mark.parametrize(
    ("query", "variables", "connects"),
    [
        (f"sslrootcert=system&{NAMED}", "SSL_CERT_FILE=right.pem", True),
        (NAMED, "SSL_CERT_FILE=right.pem PGSSLROOTCERT=system", True),
        (f"sslrootcert=system&{NAMED}", "SSL_CERT_FILE=wrong.pem", False),
        ("sslrootcert=system", "SSL_CERT_FILE=right.pem", False),
        (f"sslrootcert=system&sslmode=require&{NAMED}", "SSL_CERT_FILE=right.pem", False),
        (FULL, "SSL_CERT_FILE=right.pem", True),
        ("ssl-mode=require&ssl-ca=right.pem&statement-cache-capacity=9&options[a.b]=c", "", True),
        ("ssl-mode=require&ssl-root-cert=wrong.pem", "", False),
    ],
)
def test_what_an_older_psql_does_not_know(query, variables, connects, servers, files):
    servers["tls"].ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    result = copy(files, f"{servers['tls'].url}?{query}", variables)
    assert (result.returncode == 0) == connects, result.stderr


@pytest.mark.parametrize(
    ("rest", "named"),
    [
        (":MARKER@127.0.0.1/a?sslmod=MARKER", "`sslmod`"),
        ("@127.0.0.1/a?password=MARKER&tls=true", "`tls`"),
        ("@127.0.0.1/a?password=a&MARKER", "unknown parameter"),
        (":1?MARKER=a@127.0.0.1/a", "unknown parameter"),
        (":MARKER@127.0.0.1/a?require_auth=scram-sha-256", "`require_auth`"),
        (":MARKER@127.0.0.1/a?ssl_min_protocol_version=TLSv1.3", "`ssl_min_protocol_version`"),
        (":MARKER@127.0.0.1/a?sslnegotiation=direct", "`sslnegotiation"),
        (":MARKER@127.0.0.1/a?sslmode=require&sslrootcert=absent.pem", "`sslrootcert`"),
    ],
)
def test_check_names_the_parameter_and_no_password(rest, named, tmp_path):
    (tmp_path / "countersign.toml").write_text(
        f"[[listen]]\naddress = '127.0.0.1:0'\n{SOURCES}{SERVICES}"
        f"[store]\npostgres = 'postgres://user{rest}'"
    )
    result = cli(tmp_path, "check", check=False)
    assert result.returncode != 0 and named in result.stderr
    assert "MARKER" not in result.stdout + result.stderr


def test_a_gateway_serves_only_over_a_connection_that_it_has_verified(start, servers, files):
    def gateway(name, query):
        store = f"[store]\npostgres_timeout = 2\npostgres = '{servers['tls'].url}?{query}'"
        return start(SOURCES + SERVICES + store, files / name)

    good, content = gateway("good", "sslmode=require&sslrootcert=../right.pem"), os.urandom(2 << 20)
    paste = requests.post(f"{good.url}/paste", content, headers=TOKEN).json()["id"]
    assert requests.get(f"{good.url}/paste/{paste}/raw", headers=TOKEN).content == content
    bad = gateway("bad", "sslmode=require&sslrootcert=../wrong.pem")
    assert readiness(bad).status_code == 503 and "UnknownIssuer" in bad.messages()
    standby = gateway("standby", f"target_session_attrs=read-write&{READ_ONLY}")
    assert readiness(standby).status_code == 503


@pytest.mark.parametrize("kind", ["version 1", "critical policy"])
def test_certificates_that_psql_takes_and_webpki_alone_would_not(kind, pki, files):
    pki.make("middle", "root", extensions=f"{CA}certificatePolicies=critical,2.5.29.32.0")
    if kind == "version 1":
        pki.make("database", "root", extensions="")
    else:
        pki.make("database", "middle", extensions="subjectAltName=DNS:localhost")
    pki.make("member", "root", extensions="")
    shutil.copy(pki.folder / "database.chain", pki.folder / "database.pem")
    shutil.copy(pki.folder / "root.pem", pki.folder / "right.pem")
    trusted = f"sslrootcert={pki.folder}/root.pem"
    member = f"user=member&sslcert={pki.folder}/member.pem&sslkey={pki.folder}/member.key"
    with with_tls(pki.folder, "database") as server:
        server.ask("CREATE ROLE member LOGIN SUPERUSER")
        for query, connects in [
            (f"sslmode=verify-ca&{trusted}", True),
            (f"sslmode=verify-ca&{trusted}&{member}", True),
            (f"{FULL}&{trusted}", kind != "version 1"),
            (f"sslmode=verify-full&{trusted}", False),
            ("sslmode=verify-ca&sslrootcert=wrong.pem", False),
        ]:
            url = f"{server.url}?{query}"
            psql = run(server.bin / "psql", "-c", "", url, cwd=files, check=False)
            assert (psql.returncode == 0) == connects, (query, psql.stderr)
            server.ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
            result = copy(files, url)
            assert (result.returncode == 0) == connects, (query, result.stderr)
