"""Credentials, made with the standard library alone."""

import base64
import hmac
import itertools
import time
from collections.abc import Iterator

SECRET = "0123456789abcdef" * 4
BEARER = f"Authorization: Bearer {SECRET}"
SOURCES = f"""
    [auth]
    app = {{ scheme = "jwt", algorithms = ["HS512"], secret = "{SECRET}", max_age = "9m" }}
    bearer = {{ scheme = "bearer", tokens.alice = "{SECRET}" }}
    link = {{ scheme = "signed-url", secret = "{SECRET}" }}
"""
HAWK = f'hawk = {{ scheme = "hawk", keys.alice = "{SECRET}" }}\n'
serial = itertools.count()


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def mac(text: str, algorithm: str = "sha256") -> bytes:
    return hmac.digest(SECRET.encode(), text.encode(), algorithm)


def token() -> str:
    """One that was never made before."""
    claims = f'{{"sub":"alice","iat":{int(time.time())},"jti":"{next(serial)}"}}'
    text = encode(b'{"typ":"JWT","alg":"HS512"}') + "." + encode(claims.encode())
    return f"Bearer {text}.{encode(mac(text, 'sha512'))}"


def hawk(path: str = "/", method: str = "GET", body_hash: str = "") -> str:
    """For the host `gateway`, with a fresh nonce."""
    now, nonce = int(time.time()), next(serial)
    text = f"hawk.1.header\n{now}\n{nonce}\n{method}\n{path}\ngateway\n80\n{body_hash}\n\n"
    hashed = f'hash="{body_hash}", ' if body_hash else ""
    signature = base64.b64encode(mac(text)).decode()
    return f'Hawk id="alice", ts="{now}", nonce="{nonce}", {hashed}mac="{signature}"'


def link(path: str = "/") -> str:
    query = f"expires={int(time.time()) + 3600}&id=7"
    return f"{path}?{query}&signature={encode(mac(query))}"


def hawk_stock() -> Iterator[str]:
    return (f"/ {hawk()}" for _ in itertools.count())
