"""Seeds for the targets that sign or seal each input. Each target explains its `$` marks."""

import base64
import hashlib
import hmac
import json
import re
import zlib
from pathlib import Path

from corpus import NOW, SECRET, der, run, seed

ISSUER = "http://127.0.0.1:1"
WEBHOOKS = [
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
SOURCES = f"""
    listen = {{ address = "127.0.0.1:0", mode = "forward-auth" }}
    server.trusted_proxies = "127.0.0.1"
    route = {{ path = "/", auth = "anonymous" }}
    [auth]
    aws = {{ scheme = "aws-sigv4", keys.a = "{SECRET}", region = "us-east-1", require = "content-type", single_use = true }}
    unsigned = {{ scheme = "aws-sigv4", keys.a = "{SECRET}", unsigned_payload = true }}
    cavage = {{ scheme = "cavage", keys.a = "{SECRET}", single_use = true }}
    draft = {{ scheme = "cavage", keys.a.file = "own.pub", require = ["(request-target)", "(created)", "host", "digest"] }}
    kong = {{ scheme = "cavage", format = "kong", keys.a = "{SECRET}" }}
    apisix = {{ scheme = "cavage", format = "apisix", keys.a = "{SECRET}" }}
    hmac = {{ scheme = "http-signature", keys.a = "{SECRET}" }}
    bots = {{ scheme = "http-signature", profile = "web-bot-auth", directories.a = "{ISSUER}" }}
    discord = {{ scheme = "webhook", format = "discord", public_key.file = "own.pub" }}
    gitlab = {{ scheme = "webhook", format = "gitlab", secret = ["whsec_{SECRET}", "{SECRET}"] }}
    custom = {{ scheme = "webhook", format = "custom", secret = "{SECRET}", header = "X-S", signed = "{{id}}.{{url}}{{body}}.{{timestamp}}", id_header = "X-I", timestamp_prefix = "t=", timestamp_format = "rfc3339" }}
    framed = {{ scheme = "webhook", format = "custom", secret = "{SECRET}", header = "X-S", signed = "{{method}} {{target}} {{header:accept}} {{timestamp}} {{body}}", prefix = "s=", encoding = "base64", algorithm = "hmac-sha512", timestamp_header = "X-T", timestamp_format = "milliseconds" }}
    bound = {{ scheme = "jwt", algorithms = "HS512", secret = "{SECRET}", dpop = "optional", header = "Authorization", cookie = "t", query = "t" }}
    asked = {{ scheme = "introspection", url = "{ISSUER}", client_id = "a", client_secret = "{SECRET}", dpop = "optional", certificate_bound = "optional", certificate_header = "X-C" }}
    strict = {{ scheme = "introspection", url = "{ISSUER}", client_id = "a", client_secret = "{SECRET}", dpop = "required", issuer = "i", audience = "a", scopes = "b", claim_headers.d = "X-D" }}
    people = {{ scheme = "oidc", issuer = "{ISSUER}", client_id = "a", request_parameters.max_age = "9", cookie_secret = "{SECRET}" }}
    staff = {{ scheme = "oidc", issuer = "{ISSUER}", client_id = "a", request_parameters.max_age = "9", cookie_secret = ["an older {SECRET}", "{SECRET}"], email_domains = "example.com", groups = "g", refresh_interval = "1m" }}
""" + "".join(
    f'{name} = {{ scheme = "webhook", format = "{name}", secret = "{SECRET}" }}\n'
    for name in WEBHOOKS
    if name != "gitlab"
)
# The marks of a signature in hex and in base64, by its length.
MARKS = {64: "$b", 128: "$e", 28: "$1", 44: "$B", 88: "$5"}


def write(binary: str) -> None:
    endpoints = ["authorization", "token", "userinfo", "revocation", "end_session"]
    document = {"issuer": ISSUER} | {f"{name}_endpoint": ISSUER for name in endpoints}
    for name, secret in [("own", SECRET), ("other", "A" * 28)]:
        run(binary, "keygen", "ed25519", name)
        Path(f"{name}.der").write_bytes(der(Path(f"{name}.key").read_bytes()))
        Path(f"{name}.json").write_text(json.dumps({**document, "keys": [jwk(name)]}))
        Path(f"{name}.toml").write_text(SOURCES.replace(SECRET, secret).replace("own.", f"{name}."))
    signed_requests(binary)
    aws_requests(binary)
    tokens()
    sessions(binary)


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def jwk(name: str) -> dict[str, str]:
    point = base64url(der(Path(f"{name}.pub").read_bytes())[-32:])
    return {"crv": "Ed25519", "kty": "OKP", "x": point}


def compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def marked_head(binary: str, words: str, body: str, target: str = "/b?c=d%20e") -> str:
    """A head from `countersign sign`, with marks for its signature and its body's digest."""
    options = ["--at", str(NOW), "-c", "own.toml", "--source", *words.split()]
    options += ["--json" if body[0] == "{" else "-d", body] if body else []
    head = run(binary, "sign", *options, f"http://a{target}").decode().strip()
    if head.startswith("http:"):
        head = f"GET {head.removeprefix('http://a')} HTTP/1.1\nHost: a"
    else:
        head = f"{'POST' if body else 'GET'} {target} HTTP/1.1\nHost: a\n{head}"
    digest = hashlib.sha256(body.encode()).digest()
    head = head.replace(digest.hex(), "$d").replace(base64.b64encode(digest).decode(), "$D")
    signature = r"(?<![\w+/])([0-9a-f]{128}|[0-9a-f]{64}|[\w+/]{27}=|[\w+/]{43}=|[\w+/]{86}==)"
    head = re.sub(signature, lambda found: MARKS[len(found[0])], head)
    return head.replace("$5", "$E") if "own.key" in words else head


def signed_requests(binary: str) -> None:
    for words in [
        *WEBHOOKS,
        *["custom", "framed", "hmac", "cavage", "kong", "apisix"],
        "cavage --algorithm hs2019 --expires-in 1m --token-header Signature",
        "kong --token-header Proxy-Authorization",
        "draft --key own.key --algorithm hs2019",
        "discord --key own.key",
        "bots --key own.key",
        f'bots --key own.key -HSignature-Agent:sig="{ISSUER}"',
        f'bots --key own.key -HSignature-Agent:"{ISSUER}"',
    ]:
        source = words.split()[0]
        usual = "a=b" if source == "twilio" else f'{{"a":["\\""],"webhookTimestamp":{NOW}000}}'
        for body in [usual] if source in [*WEBHOOKS, "framed"] else [usual, ""]:
            head = marked_head(binary, words, body)
            # The second has a signature that is not its key's.
            seed("signed", *(f"{source}\0{it}\0{body}" for it in (head, head.replace("$E", "$5"))))
    start = "POST /?c=d HTTP/1.1\nHost: a\nX: k=1\nX: l\n"
    names = "(request-target) request-line (keyid) (algorithm) (opaque) (created) x-date content-digest x"
    covered = '"@query-param";name="c" "x";sf "x";bs "x";key="k" "@target-uri" "@method" "@scheme" "@request-target" "content-digest"'
    digest = "Content-Digest: sha-512=:$L:\n"
    seed(
        "signed",
        f'cavage\0{start}{digest}X-Date: 2027-01-15T08:00:00Z\nSignature: keyId="a", algorithm=hs2019,opaque="",created={NOW}.5,headers="{names}",signature="$5"\0a',
        f'hmac\0{start}{digest}Signature: s=:$B:\nSignature-Input: s=({covered});created={NOW};keyid="a"\0a',
        f"twilio\0{start}Content-Type: application/x-www-form-urlencoded\nX-Twilio-Signature: $1\0b=%41+c&a&b=2&CallSid=1",
        "twilio\0POST /?bodySHA256=$d HTTP/1.1\nHost: a:80\nX-Twilio-Signature: $1\0{}",
        f"gitlab\0{start}X-Gitlab-Token: {SECRET}\nIdempotency-Key: 1\0a",
        f"standard\0{start}Svix-Id: 1\nSvix-Timestamp: {NOW}\nSvix-Signature: v2,a v1,$B\0a",
    )


def aws_requests(binary: str) -> None:
    for words, body in [
        ("aws", "{}"),
        ("aws --service s3", "a"),
        ("aws --presign", ""),
        ("aws --service s3 --presign", ""),
    ]:
        for target in ("/b?c=d%20e", "/a%20b/./c//%7e+?b=2&a&b=1+%2f"):
            seed("aws", f"{marked_head(binary, words, body, target)}\0{body}")

    def head(**lines: str) -> str:
        headers = {"host": "a", "x-amz-date": "20270115T080000Z"}
        headers |= {f"x-amz-{name.replace('_', '-')}": value for name, value in lines.items()}
        credential = "Credential=a/20270115/us-east-1/s3/aws4_request"
        headers["authorization"] = (
            f"AWS4-HMAC-SHA256 {credential}, SignedHeaders={';'.join(sorted(headers))}, Signature=$b"
        )
        return "PUT /b HTTP/1.1\n" + "\n".join(f"{name}: {it}" for name, it in headers.items())

    signed = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
    chunks = "2;chunk-signature=$c\r\nab\r\n1;chunk-signature=$c\r\nc\r\n0;chunk-signature=$c\r\n"
    seed("aws", f"{head(meta='a  b')}\0a", f"{head(content_sha256='UNSIGNED-PAYLOAD')}\0a")
    seed("aws", f"{head(content_sha256=signed, decoded_content_length='3')}\0{chunks}\r\n")
    sums = {
        name: hashlib.new(name, b"abc").digest() for name in ("md5", "sha1", "sha256", "sha512")
    }
    sums |= dict.fromkeys(
        ["crc32", "crc32c", "crc64nvme", "xxhash64", "xxhash3", "xxhash128"],
        zlib.crc32(b"abc").to_bytes(4),
    )
    for algorithm, checksum in sums.items():
        name = f"x-amz-checksum-{algorithm}"
        trailer = f"{name}:{base64.b64encode(checksum).decode()}\r\n"
        for kind, body in [
            (f"{signed}-TRAILER", f"{chunks}{trailer}x-amz-trailer-signature:$t\r\n\r\n"),
            ("STREAMING-UNSIGNED-PAYLOAD-TRAILER", f"3\r\nabc\r\n0\r\n{trailer}\r\n"),
        ]:
            seed("aws", f"{head(content_sha256=kind, trailer=name)}\0{body}")


def tokens() -> None:
    start, own = "GET /a%2Fb?c HTTP/1.1\nHost: a\n", jwk("own")
    claims = {"active": True, "iss": "i", "aud": ["a"], "scope": "b", "sub": "a", "d": 1}
    claims |= {"nbf": NOW, "exp": NOW + 9, "token_type": "Bearer"}
    proof = compact({"htm": "GET", "htu": "http://a/a%2fb", "iat": NOW, "jti": "1", "ath": "$A"})
    for algorithm, key in [
        ("EdDSA", own),
        ("ES256", {"crv": "P-256", "kty": "EC", "x": own["x"], "y": own["x"]}),
        ("RS256", {"e": "AQAB", "kty": "RSA", "n": "x" * 341 + "w"}),
    ]:
        header = compact({"typ": "dpop+jwt", "alg": algorithm, "jwk": key})
        bound = {"jkt": base64url(hashlib.sha256(compact(key).encode()).digest())}
        for more in ({"token_type": "DPoP", "cnf": bound}, {}):
            for lines in ("Authorization: DPoP $T\nDPoP: $P", "Authorization: Bearer $T"):
                seed("tokens", "\0".join([start + lines, header, proof, compact(claims | more)]))
    for changes in ({"active": "false"}, {"cnf": {"x5t#S256": "ab" * 32}}, {"typ": "ID"}):
        for lines in ("Authorization: Bearer $T", 'Cookie: a=b; t="$T"'):
            seed("tokens", f"{start}{lines}\0\0\0{compact(claims | changes)}")
    bound = {"x5t#S256": base64url(hashlib.sha256(b"abc").digest())}
    for certificate in (
        ":YWJj:,a",
        "-----BEGIN%20CERTIFICATE-----%0AYWJj%0A-----END%20CERTIFICATE-----",
    ):
        head = f"{start}Authorization: Bearer $T\nX-C: {certificate}"
        seed("tokens", f"{head}\0\0\0{compact(claims | {'cnf': bound})}")


def sessions(binary: str) -> None:
    line = run(binary, "sign", "-c", "own.toml", "--source", "people", "http://a/").decode()
    realm = re.findall(r"session0-(\w+)=", line)[0]
    first, second = (f"countersign-session{part}-{realm}" for part in range(2))
    state, nonce = (hmac.digest(b"s", word, "sha256").hex() for word in (b"state", b"nonce"))
    person = {"sub": "a", "email": "a@example.com", "email_verified": True, "groups": ["g"]}
    claims = person | {"iss": ISSUER, "aud": "a", "exp": NOW + 9, "nbf": NOW, "nonce": nonce}
    claims["auth_time"] = NOW
    token = {"header": "a", "payload": compact(person), "signature": "a"}
    # The provider's token and UserInfo endpoints give this same answer.
    answer = {"access_token": "a", "refresh_token": "r", "expires_in": 9, "id_token": "$T"}
    answered = compact(answer | {"sub": "a", "email": "b@example.com"})
    # It serves as a session's profile, and as the claims of an ID token.
    profile = compact(claims | {"id_token": token, "more": {"name": "a"}})
    for start, cookies, age in [
        ("GET /", f"a=b; {first}=1.$S;c", 1),
        ("GET /", f"{first}=2.$F\nCookie: {second}=$R; __Host-{first}=1.a", 1),
        ("GET /", f"{first}=1.$S; {second}=a", 900),
        ("POST /", f"{first}=1.$S\nOrigin: http://a", 1),
        ("POST /oauth2/sign_out", f"{first}=1.$S\nSec-Fetch-Site: same-origin", 1),
        ("GET /oauth2/sign_out", f"{first}=1.$S\nSec-Fetch-Mode: no-cors", 1),
        ("GET /oauth2/sign_in?a", f"countersign-attempt1={'a' * 3000}; countersign-b=c", 1),
    ]:
        for refresh in ("r", None):
            grant = {"granted_at": NOW - age, "lasts": 300, "refresh_token": refresh}
            session = compact({"id": 0, "host": "a", "started_at": NOW - age, "grant": grant})
            head = f"{start} HTTP/1.1\nHost: a\nCookie: {cookies}"
            seed("sessions", "\0".join([head, session.replace(":0,", ":$I,"), profile, answered]))
    attempt = compact({"seed": "s", "base": "http://a", "target": "/b", "started_at": NOW})
    for query in (f"code=c&iss={ISSUER}", "error=denied"):
        head = f"GET /oauth2/callback?state={state}&{query} HTTP/1.1\nHost: a\n"
        head += f"Cookie: countersign-attempt{state[:8]}-{realm}=$A"
        seed("sessions", "\0".join([head, attempt, profile, answered]))
