"""The gateway of a soak, with a source of every scheme.

A request to `/signed/NAME` is signed by `sign_as`, and comes back over TLS to `/NAME`, where the
source verifies it. One to `/forged/NAME` is signed with another key. Each window for replays is a
minute, so that the nonces level off early and cannot hide a leak.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import servers
from credentials import HAWK, SECRET
from rig import BINARY, Server, free_port, output
from soak_peers import Issuer, Witness, serving

SETTINGS = 'max_spool = "6MiB"\nheader_timeout = 5\nbody_timeout = 5'
SHARED, KEYS = f"secret = '{SECRET}'", f"keys.alice = '{SECRET}'\nmax_skew = 60"
ALICE = f"id = 'alice', {SHARED}"
WHSEC = f"secret = 'whsec_{SECRET}'"
# By name: the scheme, the source's other keys, and those of `sign_as`.
RELAYED = {
    "jwt": ("jwt", "algorithms = 'ES256'\nkey = 'p256.pub'", "key = 'p256.key', id = 'alice'"),
    "shaarli": ("shaarli", SHARED, SHARED),
    "static": ("bearer", f"tokens.alice = '{SECRET}'", SHARED),
    "basic": ("basic", "htpasswd = 'users'", ALICE),
    "signed-hawk": ("hawk", f"{KEYS}\nsign_responses = true", ALICE),
    "http-signature": ("http-signature", KEYS, ALICE),
    "aws-sigv4": ("aws-sigv4", f"{KEYS}\nsingle_use = true", ALICE),
    "cavage": ("cavage", f"{KEYS}\nsingle_use = true", ALICE),
    "signed-url": ("signed-url", f"{SHARED}\nmethods = 'POST'", SHARED),
    "exchange-crypto": (
        "exchange-crypto",
        "keys.alice.file = 'dsa.pub'\nmax_skew = 60",
        "id = 'alice', key = 'dsa.key'",
    ),
    "exchange-keyczar": (
        "exchange-keyczar",
        "keys.alice.dir = 'keyczar.pub'",
        "id = 'alice', key = 'keyczar.priv'",
    ),
    **{
        name: (
            "webhook",
            f"format = '{name}'\n{secret}\nreplay_window = 60" + "\nmax_skew = 60" * is_dated,
            f"format = '{name}', {secret}",
        )
        for name, secret, is_dated in [
            ("github", SHARED, False),
            ("stripe", SHARED, True),
            ("slack", SHARED, True),
            ("standard", WHSEC, True),
        ]
    },
}


@dataclass
class Site:
    gateway: Server
    tls_port: int
    admin_url: str
    issuer: str
    # Of the upstream that restarts.
    flaky_port: int


def route(path: str, sources: list[str], upstream: str, more: str = "") -> str:
    return f"[[route]]\npath = '{path}'\nauth = {sources}\nupstream = '{upstream}'\n{more}\n"


def relayed(tls_port: int, witness: str) -> Iterator[str]:
    trust = "upstream_tls = { ca = 'certificate.pem', server_name = 'certificate' }"
    for number, (name, (scheme, source, signer)) in enumerate(RELAYED.items()):
        yield f"[auth.{name}]\nscheme = '{scheme}'\n{source}\n"
        yield route(f"/{name}", [name], witness)
        forger = signer.replace(SECRET, SECRET[::-1]).replace("key = '", "key = 'other-")
        for prefix, keys in [("signed", signer), ("forged", forger)]:
            options = f"{trust}\nupstream_protocol = 'http{1 + number % 2}'\n"
            options += f"replace_prefix = '/{name}'\nsign_as = {{ scheme = '{scheme}', {keys} }}"
            yield route(
                f"/{prefix}/{name}", ["anonymous"], f"https://127.0.0.1:{tls_port}", options
            )


def direct(issuer: str, witness: str) -> Iterator[str]:
    client = f"client_id = 'gateway'\nclient_secret = '{SECRET}'"
    for name, keys in {
        "people": f"scheme = 'oidc'\nissuer = '{issuer}'\n{client}\ncookie_secret = '{SECRET}'\n"
        "refresh_interval = 2\nmax_session = 60",
        "opaque": f"scheme = 'introspection'\nurl = '{issuer}/introspect'\n{client}",
        "bound": f"scheme = 'jwt'\nalgorithms = 'EdDSA'\nissuer = '{issuer}'\ndpop = 'required'",
        "bots": "scheme = 'http-signature'\nprofile = 'web-bot-auth'\nmax_skew = 60\n"
        f"directories.crawler = '{issuer}/keys'",
        "machines": "scheme = 'client-cert'\nca = 'ca.pem'",
    }.items():
        yield f"[auth.{name}]\n{keys}\n"
        # Most of their callers come once, and each leaves a rate counter behind.
        yield route(f"/{name}", [name], witness, "rate_limit = '1000 per minute'")


def make_keys() -> None:
    for kind in ("certificate", "p256", "dsa", "keyczar"):
        output(BINARY, "keygen", kind, kind)
        output(BINARY, "keygen", kind, f"other-{kind}")
    Path("users").write_text("alice:" + output("openssl", "passwd", "-5", SECRET))
    request = ["openssl", "req", "-x509", "-nodes", "-newkey", "ed25519"]
    issued = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    for name, more in [("ca", []), ("machine", issued)]:
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem"]
        output(*request, *files, "-subj", f"/CN={name}", *more)


@contextlib.contextmanager
def site() -> Iterator[Site]:
    make_keys()
    with servers.upstream() as origin, serving(Witness) as witness, serving(Issuer) as issuer:
        tls_port, admin_port, flaky_port = (free_port() for _ in range(3))
        parts = [
            HAWK,
            f"""
            [[listen]]
            address = '127.0.0.1:{tls_port}'
            tls = {{ cert = 'certificate.pem', key = 'certificate.key' }}
            [admin]
            address = '127.0.0.1:{admin_port}'
            console = {{ auth = 'bearer', keep_refusals = 500, max_kept = '2MiB' }}
            [identity_token]
            private_key = 'p256.key'
            [traces]
            endpoint = '{issuer}'
            sample = 0.01
            """,
            route("/", ["app", "bearer", "link"], origin.url("")),
            route("/witness", ["hawk", "app"], witness),
            route("/flaky", ["hawk"], witness),
            route("/open", ["anonymous"], f"http://127.0.0.1:{flaky_port}"),
            *relayed(tls_port, witness),
            *direct(issuer, witness),
        ]
        with servers.countersign("".join(parts), log=True, alone=True, server=SETTINGS) as gateway:
            yield Site(gateway, tls_port, f"http://127.0.0.1:{admin_port}", issuer, flaky_port)
