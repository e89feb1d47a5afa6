"""The credentials of a soak that a route's `sign_as` cannot make."""

import base64
import hashlib
import json
import os
import time
from typing import Any

import jwt
from credentials import encode, hawk
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from soak_client import vouch

# The issuer, the bot and the holder of bound tokens all sign with this key.
KEY: Any = Ed25519PrivateKey.generate()
PUBLIC = {"crv": "Ed25519", "kty": "OKP", "x": encode(KEY.public_key().public_bytes_raw())}
THUMBPRINT = encode(hashlib.sha256(json.dumps(PUBLIC, separators=(",", ":")).encode()).digest())
JWK = PUBLIC | {"kid": THUMBPRINT}


def access_token(**claims: object) -> str:
    now = int(time.time())
    return jwt.encode({"iat": now, "exp": now + 60} | claims, KEY, "EdDSA", {"kid": THUMBPRINT})


def dpop(issuer: str, path: str) -> dict[str, str]:
    """A new caller's token and its proof, for a POST."""
    caller = os.urandom(12).hex()
    token = access_token(iss=issuer, sub=caller, cnf={"jkt": THUMBPRINT})
    claims = {"jti": caller, "htm": "POST", "htu": f"http://gateway{path}", "iat": int(time.time())}
    claims["ath"] = encode(hashlib.sha256(token.encode()).digest())
    proof = jwt.encode(claims, KEY, "EdDSA", {"typ": "dpop+jwt", "jwk": PUBLIC})
    return {"Authorization": f"DPoP {token}", "DPoP": proof}


def bot() -> dict[str, str]:
    now = int(time.time())
    listed = f'("@authority");created={now};expires={now + 60};keyid="{THUMBPRINT}"'
    listed += f';nonce="{os.urandom(12).hex()}";tag="web-bot-auth"'
    signature = KEY.sign(f'"@authority": gateway\n"@signature-params": {listed}'.encode())
    return {
        "Signature-Input": f"sig={listed}",
        "Signature": f"sig=:{base64.b64encode(signature).decode()}:",
    }


def signed_body(path: str, body: bytes) -> dict[str, str]:
    digest = base64.b64encode(hashlib.sha256(b"hawk.1.payload\n\n%s\n" % body).digest()).decode()
    return {"Authorization": hawk(path, "POST", digest)} | vouch(body)
