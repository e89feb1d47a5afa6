"""`aws-sigv4` against botocore, the AWS SDK for JavaScript and curl."""

import base64
import hashlib
import http.client
import io
import json
import os
import random
import socket
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote, urlencode, urlsplit

import botocore.session
import pytest
import requests
from botocore import auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.crt import auth as crt
from botocore.exceptions import ClientError
from harness import cli, eventually, run

SECRET = "a-secret-access-key-for-tests"
SOURCE = f"[auth.sdk]\nscheme = 'aws-sigv4'\nkeys.alice = '{SECRET}'\n"
TLS = "tls = { cert = 'localhost.pem', key = 'localhost.key' }\n"
UNSIGNED = "unsigned_payload = true\n"
# The upstream answers with the subject, and S3's client takes any text but XML for an error.
SILENT = "strip_headers = ['X-Auth-Subject']"
KEY = "a folder//é+&=%41:;.txt"
TARGETS = ["/", "/a%20b/%C3%A9", "/a//b/./c/", "/a:b@c,d=e", "/100%25?b=2&a=%2F&a=1&flag&c=x%20y"]
CONTENT = random.Random(1).randbytes(1_200_000)


@pytest.fixture(autouse=True)
def no_other_aws(monkeypatch):
    """Keeps the SDKs from this machine's own AWS settings, and from the metadata service."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)


@pytest.fixture
def serve(start, upstream, tmp_path):
    def serve(options="", tls=False, route=""):
        if tls:
            cli(tmp_path, "keygen", "certificate", "localhost")
        return start(TLS * tls + SOURCE + options + upstream.route("sdk", options=route))

    return serve


def exchange(gateway, method, url, headers, body=None):
    """Sends the target as it is."""
    connection = http.client.HTTPConnection("127.0.0.1", gateway.port, timeout=30)
    try:
        connection.request(method, url.removeprefix(gateway.url), body, dict(headers))
        return connection.getresponse()
    finally:
        connection.close()


def send(gateway, *request):
    """The status, and the log's reason."""
    response = exchange(gateway, *request)
    response.status_code = response.status
    return gateway.verdict(response)


def signed(url, method="GET", body=None, signer=auth.SigV4Auth, service="orders", **options):
    request = AWSRequest(method, url, data=body, **options)
    signer(Credentials("alice", SECRET), service, "eu-north-1").add_auth(request)
    prepared = request.prepare()
    return method, prepared.url, dict(prepared.headers), body


def client(gateway, service="s3", secret=SECRET, **options):
    return botocore.session.Session().create_client(
        service,
        "eu-north-1",
        endpoint_url=gateway.url.replace("https://127.0.0.1", "https://localhost"),
        aws_access_key_id="alice",
        aws_secret_access_key=secret,
        verify=str(gateway.folder / "localhost.pem"),
        config=Config(
            retries={"total_max_attempts": 1}, s3={"addressing_style": "path"}, **options
        ),
    )


def javascript(job, gateway, argument):
    script = Path(__file__).with_name("aws_client.js")
    return json.loads(run("node", script, job, gateway.url, SECRET, json.dumps(argument)).stdout)


def curl(gateway, target, *options, service="orders"):
    signing = ["--aws-sigv4", f"aws:amz:eu-north-1:{service}", "--user", f"alice:{SECRET}"]
    fixed = ["--silent", "--path-as-is", "--output", os.devnull, "--write-out", "%{http_code}"]
    return int(run("curl", *fixed, *signing, *options, gateway.url + target).stdout)


def flipped(text, place):
    return text[:place] + ("1" if text[place] == "0" else "0") + text[place + 1 :]


@pytest.mark.parametrize(
    "signer, service",
    [
        (auth.SigV4Auth, "orders"),
        (auth.S3SigV4Auth, "s3"),
        (auth.SigV4QueryAuth, "orders"),
        (auth.S3SigV4QueryAuth, "s3"),
        (crt.CrtSigV4Auth, "orders"),
        (crt.CrtS3SigV4Auth, "s3"),
        (crt.CrtS3SigV4QueryAuth, "s3"),
    ],
)
def test_botocore_signers(signer, service, serve, upstream):
    gateway = serve()
    for target in TARGETS:
        request = signed(gateway.url + target, signer=signer, service=service)
        assert send(gateway, *request) == (200, None), target
        path, headers, _ = upstream.seen.pop()
        assert (gateway.url + path, headers["X-Auth-Subject"]) == (request[1], "alice")


def test_botocore_bodies_parameters_and_headers(serve, upstream):
    gateway = serve()
    for options in [
        {"params": {"q": "a b+c/é", "empty": ""}},
        {"headers": {"X-Amz-Meta-A": "  two   spaces ", "Content-Type": "text/plain"}},
        {"headers": {"Date": "replaced by the signer"}},
    ]:
        assert send(gateway, *signed(gateway.url + "/", "POST", CONTENT, **options)) == (200, None)
        assert upstream.seen.pop()[2] == CONTENT


@pytest.mark.parametrize("signer, service", [(auth.SigV4Auth, "a"), (auth.S3SigV4Auth, "s3")])
def test_a_changed_byte_in_anything_signed_is_refused(signer, service, serve, upstream):
    gateway, target = serve(), "/bucket/key?a=1&b=2"
    more = {"X-Amz-Acl": "private", "X-Own": "mine"}
    method, url, headers, body = signed(
        gateway.url + target, "PUT", b"content", signer, service, headers=more
    )
    forgeries = [("POST", url, headers, body), (method, url, headers | {"Host": "other"}, body)]
    forgeries += [(method, url, headers, other) for other in [b"", b"Content", body + b"s"]]
    forgeries += [(method, flipped(target, at), headers, body) for at in range(1, len(target))]
    for name, value in headers.items():
        for at in range(len(value) * (name != "Content-Length")):
            forgeries.append((method, url, headers | {name: flipped(value, at)}, body))
    for forgery in forgeries:
        stated = {name: value for name, value in forgery[2].items() if name != "Content-Length"}
        assert exchange(gateway, *forgery[:2], stated, forgery[3]).status == 401, forgery
    assert not upstream.seen
    assert send(gateway, method, url, headers, body) == (200, None)


def test_a_changed_byte_in_a_link_is_refused(serve, upstream):
    gateway, place = serve(), {"Bucket": "bucket", "Key": "key", "VersionId": "7"}
    url = client(gateway, signature_version="s3v4").generate_presigned_url("get_object", place)
    target = url.removeprefix(gateway.url)
    for at in range(1, len(target)):
        assert exchange(gateway, "GET", flipped(target, at), {}).status in (400, 401), at
    assert send(gateway, "DELETE", url, {}) == (401, "bad_signature")
    assert send(gateway, "GET", url, {}, b"a body") == (401, "policy")
    assert not upstream.seen
    assert send(gateway, "GET", url, {}) == (200, None)


def test_unsigned_headers_that_change_the_meaning_are_refused(serve, upstream):
    gateway = serve("require = 'Content-Type'")
    for signer in [auth.S3SigV4Auth, auth.S3SigV4QueryAuth]:
        _, url, headers, _ = signed(gateway.url + "/b/k", signer=signer, service="s3")
        names = ["X-Amz-Copy-Source", "X_Amz_Acl", "x.amz.date", "Content-Type", "Content_Type"]
        for name in names:
            assert send(gateway, "GET", url, headers | {name: "a"}) == (401, "policy"), name
        override = {"X-HTTP-Method-Override": "DELETE"}
        assert send(gateway, "GET", url, headers | override)[0] == 400
        assert not upstream.seen
        assert send(gateway, "GET", url, headers | {"X-Amzn-Trace-Id": "a"}) == (200, None)
        upstream.seen.clear()
    _, url, headers, _ = signed(gateway.url + "/", headers={"X-Amz-Acl": "private"})
    assert send(gateway, "GET", url, headers | {"Connection": "X-Amz-Acl"})[0] == 400


def test_botocore_clients_over_http(serve, upstream):
    gateway = serve(route=SILENT)
    client(gateway).put_object(Bucket="bucket", Key=KEY, Body=CONTENT, Metadata={"a": "b"})
    path, headers, body = upstream.seen.pop()
    assert (path, body) == (f"/bucket/{quote(KEY)}", CONTENT)
    assert headers["X-Amz-Content-SHA256"] == hashlib.sha256(CONTENT).hexdigest()
    client(gateway, "lambda").invoke(FunctionName="a:b c", Payload=b"{}", Qualifier="$LATEST")
    assert upstream.seen.pop()[2] == b"{}"
    with pytest.raises(ClientError, match="401"):
        client(gateway, "lambda", "another secret").invoke(FunctionName="a", Payload=b"{}")
    assert not upstream.seen


def test_s3_streams_over_https_with_each_checksum(serve, upstream):
    gateway = serve(tls=True, route=SILENT)
    s3 = client(gateway)
    with pytest.raises(ClientError, match="401"):
        s3.put_object(Bucket="bucket", Key=KEY, Body=b"unsigned")
    assert "unsigned_payload" in eventually(gateway.log, "a log line")[0]["detail"]
    gateway.reload(SOURCE, SOURCE + UNSIGNED)
    names = ["CRC32C", "CRC64NVME", "SHA1", "SHA256", "SHA512", "XXHASH64", "XXHASH3", "XXHASH128"]
    for name, content in [(None, CONTENT), (None, b""), *((name, CONTENT) for name in names)]:
        options = {"ChecksumAlgorithm": name, "ContentEncoding": "gzip"} if name else {}
        s3.put_object(Bucket="bucket", Key=KEY, Body=io.BytesIO(content), **options)
        _, headers, body = upstream.seen.pop()
        assert body == content and headers[f"X-Amz-Checksum-{name or 'CRC32'}"], name
        assert headers["Content-Encoding"] == options.get("ContentEncoding")
        assert not {"x-amz-trailer", "x-amz-content-sha256"} & {key.lower() for key in headers}


def test_an_unsigned_body_cannot_be_cut_off_either(serve, upstream):
    gateway, place = serve(), {"Bucket": "bucket", "Key": "key"}
    url = client(gateway, signature_version="s3v4").generate_presigned_url("put_object", place)
    for body in [b"content", b""]:
        assert send(gateway, "PUT", url, {}, body) == (401, "policy")
    gateway.reload(SOURCE, SOURCE + UNSIGNED)
    assert send(gateway, "PUT", url, {}, b"content") == (200, None)
    assert [body for *_, body in upstream.seen] == [b"content"]


def test_a_wrong_trailer_keeps_the_whole_upload_back(serve, upstream):
    gateway, content = serve(UNSIGNED), b"content"
    headers = {
        "X-Amz-Content-SHA256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        "X-Amz-Trailer": "x-amz-checksum-md5",
        "X-Amz-Decoded-Content-Length": "7",
    }

    def upload(content, trailer):
        body = b"%x\r\n%s\r\n0\r\n%s\r\n" % (len(content), content, trailer)
        return send(gateway, *signed(gateway.url + "/b/k", "PUT", body, headers=headers))

    def md5(content):
        return b"x-amz-checksum-md5:%s\r\n" % base64.b64encode(hashlib.md5(content).digest())

    for forgery in [
        (b"Content", md5(content)),
        (b"contents", md5(b"contents")),
        (content, b""),
        (content, md5(content) + b"x-amz-acl:public-read\r\n"),
        (content, md5(content).replace(b"md5", b"sha1")),
    ]:
        assert upload(*forgery) == (401, "body_mismatch"), forgery
    assert upload(content, md5(content)) == (200, None)
    assert [body for *_, body in upstream.seen] == [content]


def test_the_javascript_signer(serve, upstream):
    gateway, query = serve(), {"b": ["2", "1"], "a": "x y+é;*", "flag": ""}
    rules = [{"service": "orders"}, {"service": "s3", "uriEscapePath": False}]
    rules.append({"service": "orders", "applyChecksum": False})
    cases = [
        {"options": options, "presign": presign, "path": path, "query": query} | content
        for options in rules
        for presign in [False, True]
        for path in ["/", "/a%20b//%C3%A9/./c:d"]
        for content in [{"method": "GET"}, {"method": "POST", "body": "{}"}]
    ]
    for one in javascript("sign", gateway, cases):
        url = f"{one['path']}?{urlencode(one['query'], doseq=True, quote_via=quote)}"
        request = one["method"], url, one["headers"]
        assert send(gateway, *request, one.get("body")) == (200, None), one
        assert send(gateway, *request, "[]")[0] == 401, one
    assert len(upstream.seen) == len(cases)


def test_the_javascript_s3_client(serve, upstream):
    gateway, text = serve(UNSIGNED), "some text " * 7000
    link = javascript("s3", gateway, {"key": KEY, "text": text})
    assert [body for *_, body in upstream.seen] == [text.encode()] * 2
    assert ["X-Amz-Content-SHA256" in headers for _, headers, _ in upstream.seen] == [True, False]
    assert send(gateway, "GET", link, {}) == (200, None)


@pytest.mark.parametrize("has_trailer", [False, True])
def test_signed_chunks(has_trailer, serve, upstream):
    gateway, chunks = serve(), ["a" * 65536, "b" * 9000, "the end"]
    content = "".join(chunks).encode()
    crc = base64.b64encode(zlib.crc32(content).to_bytes(4)).decode()
    stated = {
        "content-encoding": "aws-chunked",
        "x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" + "-TRAILER" * has_trailer,
        "x-amz-decoded-content-length": str(len(content)),
    } | ({"x-amz-trailer": "x-amz-checksum-crc32"} if has_trailer else {})
    job = {"request": {"method": "PUT", "path": "/b/k", "headers": stated}, "chunks": chunks}
    trailer = f"x-amz-checksum-crc32:{crc}" * has_trailer
    upload = javascript("chunks", gateway, job | {"trailer": trailer})
    request, body = ("PUT", "/b/k", upload["headers"]), upload["body"]

    forgeries = [body.replace("the end", "The end"), flipped(body, len(body) - 9), body[:-90]]
    for forgery in forgeries:
        assert send(gateway, *request, forgery) == (401, "body_mismatch")
    assert not upstream.seen
    assert send(gateway, *request, body) == (200, None)
    _, headers, received = upstream.seen.pop()
    assert (received, headers["Content-Encoding"]) == (content, None)
    assert headers["X-Amz-Checksum-CRC32"] == (crc if has_trailer else None)

    gateway.reload("path = '/'", "path = '/'\nmode = 'shadow'")
    assert send(gateway, *request, forgeries[0])[0] == 200
    assert upstream.seen.pop()[2] == forgeries[0].encode()
    gateway.reload(SOURCE, SOURCE + "decode_chunks = false")
    assert send(gateway, *request, body) == (200, None)
    _, headers, received = upstream.seen.pop()
    assert (received, headers["Content-Encoding"]) == (body.encode(), "aws-chunked")


@pytest.mark.parametrize("service", ["orders", "s3"])
def test_curl(service, serve, upstream, tmp_path):
    gateway, file = serve(), tmp_path / "file"
    file.write_bytes(CONTENT)
    for target in [*TARGETS[:-1], "/a/../b?b=2&a=%2f&flag&c=x+y"]:
        assert curl(gateway, target, service=service) == 200, target
        assert upstream.seen.pop()[0] == target
    named = ["-H", "X-Amz-Meta-A: 1", "-H", "X-Amz-Meta-A-B: 2", "-H", "Host: example.com"]
    assert curl(gateway, "/", "--json", "{}", *named, service=service) == 200
    assert curl(gateway, "/", "-X", "PUT", "--data-binary", f"@{file}", service=service) == 200
    digest = f"x-amz-content-sha256: {hashlib.sha256(CONTENT).hexdigest()}"
    assert curl(gateway, "/k", "-T", file, "-H", digest, service=service) == 200
    assert [body for *_, body in upstream.seen] == [b"{}", CONTENT, CONTENT]
    # With -T alone, curl leaves the body out of the signature.
    file.write_bytes(b"short")
    assert curl(gateway, "/k", "-T", file, service=service) == 401


def test_equal_requests_pass_unless_the_source_is_single_use(serve):
    gateway = serve()
    url = gateway.url + "/"
    all_kinds = [signed(url), signed(url, "POST", b"a"), signed(url, signer=auth.SigV4QueryAuth)]
    assert [send(gateway, *one) for one in all_kinds * 2] == [(200, None)] * 6
    gateway.reload(SOURCE, SOURCE + "single_use = true")
    # A forgery must not use the signature up.
    assert send(gateway, *all_kinds[1][:3], b"b") == (401, "bad_signature")
    assert [send(gateway, *one) for one in all_kinds] == [(200, None)] * 3
    assert [send(gateway, *one) for one in all_kinds] == [(401, "replayed")] * 3
    for _ in range(3):
        cli(gateway.folder, "request", url)


def test_a_request_in_flight_ends_when_its_secret_is_replaced(start):
    """Without its body, the head of such a request does not show which key has signed it."""
    with socket.create_server(("127.0.0.1", 0)) as slow, ThreadPoolExecutor() as pool:
        slow.settimeout(30)
        route = f"path = '/'\nauth = 'sdk'\nupstream = 'http://127.0.0.1:{slow.getsockname()[1]}'"
        gateway = start(f"{SOURCE}[[route]]\n{route}")
        request = signed(gateway.url + "/", "POST", b"a")
        old, both = f"'{SECRET}'", f"['the-next-secret-access-key', '{SECRET}']"

        answer = pool.submit(send, gateway, *request)
        with slow.accept()[0] as connection:
            connection.recv(65536)
            gateway.reload(old, both)
            connection.sendall(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
            assert answer.result() == (204, None)

        answer = pool.submit(send, gateway, *request)
        with slow.accept()[0]:
            gateway.reload(f", {old}", "")
            assert answer.result() == (401, "unknown_key")


def test_the_client_signs_for_the_public_address(serve):
    gateway = serve(route="public_url = 'https://api.example.com/v1'")
    _, _, headers, _ = signed("https://api.example.com/v1/a%20b")
    assert send(gateway, "GET", "/a%20b", headers) == (200, None)
    assert send(gateway, *signed(gateway.url + "/a%20b")) == (401, "bad_signature")


def test_sign_agrees_with_botocore_and_makes_links(serve):
    gateway = serve("region = 'eu-north-1'\nservice = ['orders', 's3']")
    url = gateway.url + "/a%20b//c?b=2&a=%2F"
    for service, signer in [("orders", auth.SigV4Auth), ("s3", auth.S3SigV4Auth)]:
        lines = cli(gateway.folder, "sign", "--service", service, "--json", "{}", url).stdout
        headers = dict(line.split(": ", 1) for line in lines.splitlines())
        ours = headers.pop("Authorization")
        request = AWSRequest("POST", url, headers, b"{}")
        request.context["timestamp"] = headers["X-Amz-Date"]
        theirs = signer(Credentials("alice", SECRET), service, "eu-north-1")
        text = theirs.string_to_sign(request, theirs.canonical_request(request))
        assert ours.endswith(f"Signature={theirs.signature(text, request)}")
        link = cli(gateway.folder, "sign", "--service", service, "--presign", url).stdout.strip()
        assert "X-Amz-Expires=3600" in urlsplit(link).query
        assert requests.get(link).text == "alice"


def test_a_signed_escape_does_not_pass_for_a_byte_that_upstreams_read_otherwise(serve, upstream):
    gateway = serve()
    for service, escaped, bare in [
        ("s3", "/a%3Bb", "/a;b"),
        ("s3", "/a%5Cb", "/a\\b"),
        ("s3", "/a%2Bb", "/a+b"),
    ]:
        assert curl(gateway, escaped, service=service) == 200
        headers = {name: upstream.seen[-1][1][name] for name in ["Authorization", "X-Amz-Date"]}
        assert send(gateway, "GET", escaped, headers) == (200, None)
        assert send(gateway, "GET", bare, headers) == (401, "bad_signature"), bare
        assert curl(gateway, bare, service=service) == 200
    for target in ["/a%3Bb", "/a;b", "/a+b"]:
        assert send(gateway, *signed(gateway.url + target)) == (200, None)


def test_a_secret_in_place_of_the_service_stays_out_of_the_log(serve):
    gateway = serve("service = 'orders'\n")
    for service in ["payments", SECRET]:
        assert send(gateway, *signed(gateway.url + "/", service=service))[0] == 401
    assert "`payments`" in json.dumps(gateway.log())
    assert SECRET not in json.dumps(gateway.log())
