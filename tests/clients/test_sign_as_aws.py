"""`sign_as` with `aws-sigv4`. botocore computes each signature again from what arrives."""

import hashlib
import io
import os
import re

import botocore.session
import pytest
import requests
from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from harness import cli, run
from test_aws_sigv4 import no_other_aws as no_other_aws
from test_sign_as import CALLER, KEY, documented, route

SIGV4 = f"scheme = 'aws-sigv4', id = 'AKIDEXAMPLE', secret = '{KEY}', region = 'eu-north-1'"
BUCKET = "https://s3.eu-north-1.amazonaws.com"


def botocore_accepts(method, seen, service="s3", payload=None):
    """Returns the names of the signed headers."""
    target, headers, body = seen
    (line,) = headers.get_all("Authorization")
    scope = f"AKIDEXAMPLE/{headers['X-Amz-Date'][:8]}/eu-north-1/{service}/aws4_request"
    pattern = f"AWS4-HMAC-SHA256 Credential={scope}, SignedHeaders=(.*), Signature=(.*)"
    names, signature = re.fullmatch(pattern, line).groups()
    names = set(names.split(";"))
    assert {name.lower() for name in headers if name.lower().startswith("x-amz-")} <= names
    assert headers.get_all("X-Amz-Content-Sha256") == [payload or hashlib.sha256(body).hexdigest()]
    url = f"http://{headers['Host']}{target}"
    request = AWSRequest(method, url, {name: headers[name] for name in names}, body)
    request.context["timestamp"] = headers["X-Amz-Date"]
    kind = S3SigV4Auth if service == "s3" else SigV4Auth
    signer = kind(Credentials("AKIDEXAMPLE", KEY), service, "eu-north-1")
    text = signer.string_to_sign(request, signer.canonical_request(request))
    assert signer.signature(text, request) == signature
    return names


@pytest.fixture
def bucket(upstream, monkeypatch):
    monkeypatch.setenv("UPSTREAM_KEY", KEY)
    assert BUCKET in documented(2)
    return documented(2).replace(BUCKET, upstream.url)


def test_curl_uploads_with_the_documented_file(tmp_path, start, upstream, bucket):
    url = f"http://localhost:{start(bucket).port}/"
    (tmp_path / "a report.pdf").write_bytes(content := os.urandom(2_000_000))
    chosen = ["-HX-Amz-Date: 20010101T000000Z", "-HX-Amz-Content-Sha256: UNSIGNED-PAYLOAD"]
    chosen += ["-HX-Amz-Security-Token: mine", "-HX-Amz-Meta-A: 1", "-HX-Other: 1"]
    run("curl", "--fail", "-T", "a report.pdf", *chosen, url, cwd=tmp_path)
    run("curl", "--fail", f"{url}?prefix=a%20b&list-type=2&X-Amz-Signature=mine")
    upload, listing = upstream.seen
    assert (upload[0], upload[2]) == ("/my-bucket/a%20report.pdf", content)
    assert listing[0] == "/my-bucket/?prefix=a%20b&list-type=2"
    always = {"host", "x-amz-date", "x-amz-content-sha256", "amz-sdk-invocation-id"}
    assert botocore_accepts("PUT", upload) == always | {"x-amz-meta-a"}
    assert botocore_accepts("GET", listing) == always
    assert "2001" not in upload[1]["X-Amz-Date"][:4]


def test_a_path_is_sent_as_it_is_signed(start, upstream):
    """S3 would read a bare `+` as a space, and compute another signature."""
    gateway = start(
        route(upstream.url, SIGV4) + route(upstream.url, f"{SIGV4}, service = 's3'", path="/s3")
    )
    for service, target, sent in [
        ("s3", "/s3/c++;1.txt?a=b", "/s3/c%2B%2B%3B1.txt?a=b"),
        ("execute-api", "/c++;1", "/c++;1"),
    ]:
        requests.get(gateway.url + target).raise_for_status()
        assert upstream.seen[-1][0] == sent
        botocore_accepts("GET", upstream.seen[-1], service)


def test_a_caller_cannot_add_what_s3_would_act_on(start, upstream, bucket):
    gateway = start(bucket.replace('"x-amz-meta-*"', '"x-amz-meta-*", "x-amz-decoded-*"'))
    for query, headers in [
        ("", {"X-Amz-Copy-Source": "/another-bucket/file"}),
        ("", {"X_Amz_Acl": "public-read"}),
        ("", {"X-Amz-Decoded-Content-Length": "1"}),
        ("?X-Amz-Acl=public-read", {}),
        ("?a=1;%78-amz-acl=public-read", {}),
    ]:
        response = requests.put(f"http://localhost:{gateway.port}/a{query}", b"x", headers=headers)
        assert gateway.verdict(response) == (400, "bad_request")
    assert not upstream.seen


def test_other_services_and_a_temporary_key(start, upstream):
    token = "set_headers.X-Amz-Security-Token = 'ours'"
    streaming = "set_headers.X-Amz-Content-Sha256 = 'UNSIGNED-PAYLOAD'"
    gateway = start(
        route(upstream.url, SIGV4, token)
        + route(upstream.url, f"{SIGV4}, service = 's3'", streaming, path="/s3")
    )
    requests.post(f"{gateway.url}/a%20b?b=2&a=%2F", json={}, headers={"X-Amz-Security-Token": "x"})
    assert "x-amz-security-token" in botocore_accepts("POST", upstream.seen[0], "execute-api")
    assert upstream.seen[0][1].get_all("X-Amz-Security-Token") == ["ours"]
    requests.put(f"{gateway.url}/s3/large", bytes((64 << 20) + 1)).raise_for_status()
    botocore_accepts("PUT", upstream.seen[1], payload="UNSIGNED-PAYLOAD")


def test_an_sdk_with_a_key_of_its_own(tmp_path, start, upstream, bucket):
    cli(tmp_path, "keygen", "certificate", "localhost")
    source = f"""tls = {{ cert = 'localhost.pem', key = 'localhost.key' }}
        [auth.sdk]
        scheme = 'aws-sigv4'
        keys.alice = '{CALLER}'
        unsigned_payload = true
    """
    # The upstream answers with the subject, which S3's client would take for an error.
    gateway = start(
        source + bucket.replace('["anonymous"]', "'sdk'\nstrip_headers='X-Auth-Subject'")
    )
    s3 = botocore.session.Session().create_client(
        "s3",
        region_name="us-east-1",
        endpoint_url=f"https://localhost:{gateway.port}",
        verify=str(tmp_path / "localhost.pem"),
        aws_access_key_id="alice",
        aws_secret_access_key=CALLER,
        config=Config(signature_version="s3v4", s3={"addressing_style": "path"}),
    )
    content, place = os.urandom(300_000), {"Bucket": "folder", "Key": "a b"}
    s3.put_object(**place, Body=io.BytesIO(content), Metadata={"a": "1"})
    s3.get_object(**place)
    link = s3.generate_presigned_url("get_object", place)
    requests.get(link, verify=tmp_path / "localhost.pem").raise_for_status()
    upload, *downloads = upstream.seen
    assert upload[2] == content and len(downloads) == 2
    assert {"x-amz-meta-a", "x-amz-checksum-crc32"} <= botocore_accepts("PUT", upload)
    for download in downloads:
        assert download[0] == "/my-bucket/folder/a%20b" and botocore_accepts("GET", download)
    assert not any("alice" in str(headers) for _, headers, _ in upstream.seen)
