"""Usage: seeds.py BINARY. Fills the current folder with keys, configurations and `corpus/`."""

import base64
import hashlib
import io
import json
import re
import struct
import sys
import tempfile
import zipfile
from pathlib import Path

import connection_seeds
import file_seeds
import signed_seeds
from corpus import ROOT, SECRET, der, run, seed

FORMATS = [
    "github",
    "stripe",
    "slack",
    "standard",
    "shopify",
    "twilio",
    "gitlab",
    "paddle",
    "linear",
]
START = """
    listen = [{ address = "127.0.0.1:0" }, { address = "127.0.0.2:0", mode = "forward-auth" }]
    route = [{ path = "/", auth = "anonymous" }, { path = "/admin", auth = "anonymous" }]
"""
SECRETS = f"""
    [auth]
    jwt = {{ scheme = "jwt", algorithms = "HS512", secret = "{SECRET}" }}
    bound = {{ scheme = "jwt", algorithms = "HS512", secret = "{SECRET}", dpop = "optional", header = "Authorization", cookie = "t", query = "t" }}
    hawk = {{ scheme = "hawk", keys.a = "{SECRET}", bewit = true }}
    link = {{ scheme = "signed-url", secret = "{SECRET}", methods = ["GET", "POST"] }}
    aws = {{ scheme = "aws-sigv4", keys.a = "{SECRET}", unsigned_payload = true }}
    custom = {{ scheme = "webhook", format = "custom", secret = "{SECRET}", header = "X-S", signed = "{{id}}.{{url}}{{body}}.{{timestamp}}", id_header = "X-I", timestamp_prefix = "t=", timestamp_format = "rfc3339" }}
    hmac = {{ scheme = "http-signature", keys.a = "{SECRET}" }}
    cavage = {{ scheme = "cavage", keys.a = "{SECRET}", single_use = true }}
    kong = {{ scheme = "cavage", format = "kong", keys.a = "{SECRET}" }}
    apisix = {{ scheme = "cavage", format = "apisix", keys.a = "{SECRET}" }}
""" + "".join(
    f'{name} = {{ scheme = "webhook", format = "{name}", secret = "{SECRET}" }}\n'
    for name in FORMATS
)
KEYS = f"""
    shaarli = {{ scheme = "shaarli", secret = "{SECRET}" }}
    bearer = {{ scheme = "bearer", tokens.a = "{SECRET}" }}
    strict = {{ scheme = "jwt", algorithms = "HS512", secret = "{SECRET}", max_age = 9, audience = "a", scopes = "b", claims.c = 1, claim_headers.d = "X-D" }}
    public = {{ scheme = "jwt", algorithms = ["ES256", "RS256"], key = ["p256.pub", "rsa.pub"] }}
    bots = {{ scheme = "http-signature", profile = "web-bot-auth", directories.a = "http://127.0.0.1:1" }}
    signature = {{ scheme = "http-signature", keys.a.file = "p256.pub" }}
    draft = {{ scheme = "cavage", keys.a = [{{ file = "rsa.pub" }}, {{ file = "ed25519.pub" }}] }}
    discord = {{ scheme = "webhook", format = "discord", public_key.file = "ed25519.pub" }}
    crypto = {{ scheme = "exchange-crypto", keys = {{ dsa.file = "dsa.pub", rsa.file = "rsa.pub" }} }}
    keyczar = {{ scheme = "exchange-keyczar", keys.a.dir = "a.pub", timezone = "Europe/Stockholm" }}
    staff = {{ scheme = "client-cert", any_certificate = true, proxy_secret = "{SECRET}" }}
"""
SERVICES = f"""
    server = {{ threads = 1, access_log = "/dev/null", trusted_proxies = "127.0.0.1", max_nonces = 1000 }}
    listen = [{{ address = "127.0.0.1:0" }}, {{ address = "127.0.0.2:0", mode = "forward-auth" }}]
    route = [
        {{ path = "/paste", auth = ["a", "anonymous"], service = "paste", cors.origins = "*" }},
        {{ path = "/signing", auth = "a", service = "signing" }},
        {{ path = "/exchange", auth = "a", service = "exchange" }},
    ]
    auth.a = {{ scheme = "bearer", tokens.a = "{SECRET}" }}
    paste = {{ pow_difficulty = 0, quota = "50MiB" }}
    pki.ca_password = "{SECRET}"
    [signing]
    permissions."a:a" = ["mar", "apk", "debsign", "rpmsign"]
    max_unpacked = "8MiB"
    signers.mar = {{ type = "mar", private_key = "p256.key" }}
    signers.apk = {{ type = "apk2", private_key = "certificate.key", certificate = "certificate.pem" }}
    signers.debsign = {{ type = "gpg2", private_key = "pgp.key", mode = "debsign" }}
    signers.rpmsign = {{ type = "gpg2", private_key = "pgp.key", mode = "rpmsign" }}
"""


def keys(binary: str) -> None:
    for kind in ("p256", "rsa", "dsa", "ed25519", "certificate"):
        run(binary, "keygen", kind, kind)
    run(binary, "keygen", "keyczar", "a")
    Path("changed.pub").mkdir()
    with tempfile.TemporaryDirectory() as home:
        gpg = ["gpg", "--homedir", home, "--batch", "--passphrase", ""]
        for algorithm in ("rsa2048", "nistp256", "ed25519"):
            run(*gpg, "--quick-generate-key", algorithm, algorithm, "sign", "never")
            seed("keys", b"\7" + run(*gpg, "--export-secret-keys", algorithm))
        Path("pgp.key").write_bytes(run(*gpg, "--armor", "--export-secret-keys", "ed25519"))
    for name in ("p256", "rsa", "dsa", "ed25519"):
        seed(
            "keys",
            b"\0" + der(Path(f"{name}.pub").read_bytes()),
            b"\3" + der(Path(f"{name}.key").read_bytes()),
        )
    for number, name in enumerate(["rsa", "p256", "dsa"], 4):
        seed(
            "keys",
            bytes([number]) + der(run("openssl", "pkey", "-traditional", "-in", f"{name}.key")),
        )
    point = (
        base64.urlsafe_b64encode(der(Path("ed25519.pub").read_bytes())[-32:]).decode().rstrip("=")
    )
    jwks = [
        {"kty": "OKP", "crv": "Ed25519", "x": point},
        {"kty": "EC", "crv": "P-256", "x": point, "y": point},
        {"kty": "RSA", "n": "x" * 341 + "w", "e": "AQAB", "use": "sig"},
    ]
    seed("keys", *(f"\10{json.dumps(one)}" for one in jwks), f"\13{json.dumps({'keys': jwks})}")
    seed("keys", b"\1" + der(run("openssl", "rsa", "-in", "rsa.key", "-RSAPublicKey_out")))
    seed("keys", b"\2" + der(Path("certificate.pem").read_bytes()))
    seed("keys", b"\11" + Path("a.pub/meta").read_bytes(), b"\12" + Path("a.pub/1").read_bytes())


def credentials(binary: str) -> None:
    plain = [
        "jwt",
        "shaarli",
        "bearer",
        "hawk",
        "hawk --bewit",
        "hawk --ext e",
        "link",
        "hmac",
        "aws",
        "aws --service s3",
        "aws --presign",
        "cavage",
        "cavage --algorithm hs2019 --expires-in 1m --token-header Signature",
        "kong",
        "kong --token-header Proxy-Authorization",
        "apisix",
        "custom",
        *FORMATS,
    ]
    keyed = [
        "public --key p256.key",
        "public --key rsa.key",
        "signature --key p256.key",
        "draft --key rsa.key --algorithm rsa-pss-sha512",
        "draft --key ed25519.key",
        "discord --key ed25519.key",
        'bots --key ed25519.key -HSignature-Agent:sig="http://127.0.0.1:1"',
        "keyczar --key a.priv",
    ]
    for words in [
        *plain,
        *keyed,
        *(f"crypto --id {name} --key {name}.key" for name in ("dsa", "rsa")),
    ]:
        sign = [
            binary,
            "sign",
            "--at",
            "1800000000",
            "-c",
            "schemes.toml",
            "--source",
            *words.split(),
        ]
        body = [] if words.endswith(("bewit", "presign")) else ["--json", "{}"]
        signed = run(*sign, *body, "http://a/b?c=d%20e").decode()
        request = (
            f"GET {signed.strip()} HTTP/1.1\n"
            if signed.startswith("http:")
            else f"POST /b?c=d%20e HTTP/1.1\nHost: a\n{signed}\n{{}}"
        )
        seed("credentials", request)
        seed("explain", request, run(*sign, *body, "--curl", "http://a/b?c=d%20e"))
    streaming = [
        "-Hx-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        "-Hx-amz-trailer: x-amz-checksum-crc32",
        "-Hx-amz-decoded-content-length: 1",
    ]
    signed = run(*sign[:7], "aws", "-XPUT", *streaming, "http://a/b").decode()
    chunks = "1\r\na\r\n0\r\nx-amz-checksum-crc32:6Le+Qw==\r\n\r\n"
    seed("credentials", f"PUT /b HTTP/1.1\nHost: a\n{signed}\n{chunks}")
    digest = base64.urlsafe_b64encode(hashlib.sha256(b"a").digest()).decode()
    parts = [
        {"typ": "dpop+jwt", "alg": "EdDSA", "jwk": {"kty": "OKP", "crv": "Ed25519", "x": digest}},
        {"htm": "GET", "htu": "http://a/", "iat": 1800000000, "jti": "1", "ath": digest},
    ]
    proof = ".".join(base64.urlsafe_b64encode(json.dumps(it).encode()).decode() for it in parts)
    seed(
        "credentials",
        f'GET /?t=a HTTP/1.1\nHost: a\nAuthorization: DPoP a\nDPoP: {proof}.AA\nCookie: t="%61"\n',
    )
    seed(
        "credentials",
        "POST /?a=b HTTP/1.1\nHost: a\nX-Twilio-Signature: AAAA\n\nb=%41+c&a&CallSid=1",
        f"POST /?bodySHA256={hashlib.sha256(b'a').hexdigest()} HTTP/1.1\nHost: a\nX-Twilio-Signature: AAAA\n\na",
        'POST / HTTP/1.1\nHost: a\nLinear-Signature: 00\n\n{"a":["\\""],"webhookTimestamp":1800000000000}',
    )
    names = "request-line (keyid) (algorithm) (opaque) (created) x-date content-digest x"
    seed(
        "credentials",
        f'GET / HTTP/1.1\nHost: a\nX: 1\nX: 2\nX-Date: 2027-01-15T08:00:00Z\nContent-Digest: sha-512=:AAAA:\nSignature: keyId="a", algorithm=hs2019,opaque="",created=1800000000.5,headers="{names}",signature="AAAA"\n',
    )
    covered = '"@query-param";name="c" "x";sf "x";bs "x";key="k" "@target-uri" "@method"'
    seed(
        "credentials",
        f'GET /?c=d HTTP/1.1\nHost: a\nX: k=1\nSignature: s=:AAAA:\nSignature-Input: s=({covered});created=1800000000;keyid="a"\n',
    )
    seed(
        "credentials",
        f"GET / HTTP/1.1\nHost: a\nX-Proxy-Secret: {SECRET}\nX-SSL-Client-SHA1: {'ab' * 20}\n",
    )
    seed(
        "explain",
        "curl -sSX POST -u a:b -d $'a\\n\\x41\\u00e9' --data-urlencode 'a=b c' -G \"http://a/\"",
    )
    seed("explain", "> POST / HTTP/1.1\n> Host: a\n> Transfer-Encoding: chunked\n\n1\na\n0\n")


def services() -> None:
    for start, headers, body in [
        ("POST /paste", "X-Expiry: 60\nX-Burn-After-Read: 1\nX-Forwarded-For: [::1]:2\n", "a"),
        ("POST /paste", "Content-Type: application/json\n", '{"content": "\\u00e9"}'),
        ("GET /paste/0123456789ab/raw", "Origin: http://a\nX-Forwarded-Host: a:1\n", ""),
        ("OPTIONS /paste", "Origin: http://a\nAccess-Control-Request-Method: PUT\n", ""),
        ("POST /paste/pki/ca", "Content-Type: application/json\n", '{"common_name": "a"}'),
        ("POST /paste/pki/issue", "Content-Type: application/json\n", '{"common_name": "a"}'),
        ("GET /paste/pki/certs", "X-Forwarded-Method: GET\nX-Forwarded-Uri: /paste?a\n", ""),
        ("POST /exchange/file/", "Expect: 100-continue\nContent-Type: a/b\n", "a"),
        ("GET /exchange/file/?sender=a&limit=2&after=1", "Range: bytes=0-1\n", ""),
        (
            "POST /signing/sign/data",
            "Content-Type: application/json\n",
            '[{"input": "AAAA", "options": {"sigalg": 3}}]',
        ),
    ]:
        head = f"{start} HTTP/1.1\nHost: a\nAuthorization: Bearer {SECRET}\n{headers}"
        chunks = f"Transfer-Encoding: chunked\n\n{len(body):x}\n{body}\n0\n\n"
        for rest in (f"Content-Length: {len(body)}\n\n{body}", chunks):
            seed("http", (head + rest).replace("\n", "\r\n"))
    for method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile(package := io.BytesIO(), "w", method) as archive:
            for name in ("AndroidManifest.xml", "a/", "META-INF/A.SF"):
                archive.writestr(name, "text")
            with archive.open("b.so", "w", force_zip64=True) as file:
                file.write(b"text")
        seed("archives", b"\1" + package.getvalue())
    for middle in (b"", struct.pack(">QIIIII", 55, 1, 3, 4, 0, 0)):
        index = struct.pack(">IIII", 14, 8 + len(middle), 1, 0o644) + b"a\0"
        seed("archives", b"\0MAR1" + struct.pack(">I", 9 + len(middle)) + middle + b"a" + index)
    changes = f"Files:\n {'0' * 32} 1 a b a.dsc\nChecksums-Sha256:\n {'0' * 64} 1 a.dsc\n"
    signed = f"-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA1\n\n{changes}\n-----BEGIN PGP SIGNATURE-----\n"
    seed("archives", f"\2{changes}", f"\2{signed}")


def main() -> None:
    keys(binary := sys.argv[1])
    for name, text in [
        ("secrets", START + SECRETS),
        ("strangers", START + SECRETS.replace(SECRET, "A" * 28)),
        ("schemes", START + SECRETS + KEYS),
        ("services", SERVICES),
    ]:
        Path(f"{name}.toml").write_text(text)
        seed("config", text)
    for page in ROOT.glob("docs/**/*.md"):
        seed("config", *re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL))
    seed("config", *(path.read_text() for path in ROOT.glob("config/*.toml")))
    credentials(binary)
    services()
    connection_seeds.write()
    file_seeds.rpm_packages()
    file_seeds.radar_files()
    signed_seeds.write(binary)
    claims = {
        "iat": 1800000000,
        "exp": 2e9,
        "nbf": 1,
        "sub": "a",
        "aud": ["a"],
        "scope": "b",
        "c": 1,
        "d": {},
    }
    seed("claims", '{"alg":"HS512","kid":"a"}\n' + json.dumps(claims))
    seed(
        "dates",
        "20270115080000000000",
        "Fri, 15 Jan 2027 08:00:00 GMT",
        "Fri, 15 Jan 2027 09:00:00",
        "2027-01-15T08:00:00Z",
        "1800000000.5",
    )
    seed("paths", "admin", "a/../admin", "%61dmin;x", "a%2Fb", "./%252e/\\admin", "Admin.", "admi")
    seed("paths", "1/admin", "a/1/b/2", "a/b/c/../d", "s/%2e/x/..%23y", "s/1//admin", "a;b/%C3%A9")
    seed("paths", "a/x/y/%2e%2e/z", "//a/a/1", "a%2fb", "a/%85/..%a0", "s/a%3fb/%61dmin")
    own = ["/{id}/b", "/a/{id}/{id}", "/a/:id/*", "~ ^/a/[^/]+$", "/<int:id>/$x/<path:p>", "/a;b"]
    seed("paths", *(f"a/%62/c\n{path}" for path in own))


if __name__ == "__main__":
    main()
