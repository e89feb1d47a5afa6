"""The paste service with its own commands, curl, openssl and Chromium."""

import base64
import json
import os
import ssl

import pytest
import requests
from Crypto.Cipher import AES
from Crypto.Util.asn1 import DerBitString, DerSequence
from harness import BINARY, run
from test_curl import self_signed

CONFIG = """
    [[listen]]
    address = "127.0.0.1:0"
    tls = { cert = "server.pem", key = "server.key" }
    [auth.staff]
    scheme = "client-cert"
    builtin_ca = true
    [[route]]
    path = "/paste"
    auth = ["staff", "anonymous"]
    service = "paste"
    [[route]]
    path = "/unguarded"
    auth = ["anonymous"]
    service = "paste"
    strip_response_headers = ["Content-Security-Policy"]
    [pki]
    ca_password = "a-ca-password-for-tests"
    [paste]
"""


@pytest.fixture
def gateway(start, tmp_path, request):
    self_signed(tmp_path, "server")
    return start(CONFIG + f"pow_difficulty = {getattr(request, 'param', 12)}")


@pytest.fixture
def cli(gateway, tmp_path):
    server = {
        "COUNTERSIGN_SERVER": f"{gateway.others[0]}/paste",
        "COUNTERSIGN_CACERT": "server.pem",
    }

    def cli(arguments, **options):
        return run(BINARY, *arguments.split(), cwd=tmp_path, env=os.environ | server, **options)

    return cli


def test_create_info_and_get_with_every_option(cli, tmp_path):
    content = os.urandom(2_000_000)
    url = cli("paste create -e -b -x 1h -p pässword", input=content).stdout.decode().strip()
    info = json.loads(cli(f"paste info {url} -p pässword").stdout)
    assert (info["expires_at"] - info["created_at"], info["burn_after_read"]) == (3600, True)

    for mistake, advice in [
        (f"{url} -p wrong", b"Invalid password"),
        (f"{url[:-4]} -p pässword", b"cut short"),
        (f"{url} -p pässword -o no/such/folder", b"cannot write"),
    ]:
        result = cli(f"paste get {mistake}", check=False)
        assert result.returncode == 1 and advice in result.stderr
    assert cli(f"paste get {url} -p pässword").stdout == content
    assert b"Paste not found" in cli(f"paste get {url}", check=False).stderr


def test_the_server_holds_only_ciphertext(cli, tmp_path):
    (tmp_path / "note").write_text("a secret note")
    url, key = cli("paste create -e note").stdout.decode().strip().split("#")
    sealed = requests.get(url, verify=tmp_path / "server.pem").content
    cipher = AES.new(base64.urlsafe_b64decode(key + "="), AES.MODE_GCM, nonce=sealed[:12])
    assert cipher.decrypt_and_verify(sealed[12:-16], sealed[-16:]) == b"a secret note"


def test_a_certificate_from_issue_to_revocation(cli, gateway, tmp_path):
    assert b"CA not initialized" in cli("pki issue alice", check=False).stderr
    assert not (tmp_path / "alice.key").exists()
    cli("pki init")
    assert json.loads(cli("pki status").stdout)["ca_exists"]
    issued = json.loads(cli("pki issue alice").stdout)
    assert (tmp_path / "alice.key").stat().st_mode & 0o777 == 0o600
    assert b"exists already" in cli("pki issue alice", check=False).stderr

    (tmp_path / "ca.crt").write_bytes(requests.get(f"{gateway.url}/paste/pki/ca.crt").content)
    verify = ["openssl", "verify", "-x509_strict", "-purpose", "sslclient", "-CAfile"]
    run(*verify, "ca.crt", "alice.pem", cwd=tmp_path)
    assert run(*verify, "server.pem", "alice.pem", cwd=tmp_path, check=False).returncode != 0

    alice = "--cert alice.pem --key alice.key"
    curl = [
        "curl",
        "-sS",
        "--cacert",
        "server.pem",
        *alice.split(),
        f"{gateway.others[0]}/paste/pki/certs",
    ]
    assert json.loads(run(*curl, cwd=tmp_path).stdout) == json.loads(
        cli(f"pki list {alice}").stdout
    )
    assert json.loads(run(*curl, cwd=tmp_path).stdout)["count"] == 1

    paste = cli(f"paste create {alice}", input=b"mine").stdout.decode().split("/")[-2]
    assert cli(f"paste delete {paste}", check=False).returncode == 1
    cli(f"paste delete {paste} {alice}")
    cli(f"pki revoke {issued['serial']} {alice}")
    assert json.loads(run(*curl, cwd=tmp_path).stdout)["count"] == 0


@pytest.mark.parametrize("gateway", [0], indirect=True)
@pytest.mark.parametrize("kind", ["text/html", "image/svg+xml"])
def test_a_browser_runs_no_script_from_a_paste(gateway, tmp_path, kind):
    script = "document.documentElement.setAttribute('id', 'script-' + 'ran')"
    page = (
        f'<svg xmlns="http://www.w3.org/2000/svg" onload="{script}"><script>{script}</script></svg>'
    )
    paste = requests.post(f"{gateway.url}/paste", data=page, headers={"Content-Type": kind}).json()[
        "id"
    ]

    def document(mount):
        offline = [
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        browser = [
            "chromium",
            "--headless",
            "--no-sandbox",
            f"--user-data-dir={tmp_path}/browser",
            *offline,
        ]
        return run(*browser, "--dump-dom", f"{gateway.url}/{mount}/{paste}/raw").stdout

    guarded = document("paste")
    assert b"<script>" in guarded and b"script-ran" not in guarded
    assert b"script-ran" in document("unguarded")


def respelled(pem):
    """The same certificate under the other valid form of its P-384 signature."""
    order = 2**384 - 0x389CB27E0BC8D220A7E5F24DB74F58851313E695333AD68D
    body, algorithm, bits = DerSequence().decode(ssl.PEM_cert_to_DER_cert(pem))
    r, s = DerSequence().decode(DerBitString().decode(bits).value)
    bits = DerBitString(DerSequence([r, order - s]).encode()).encode()
    return ssl.DER_cert_to_PEM_cert(DerSequence([body, algorithm, bits]).encode())


def test_revocation_reaches_a_respelled_certificate(cli, gateway, tmp_path, upstream):
    cli("pki init")
    serial = json.loads(cli("pki issue alice").stdout)["serial"]
    (tmp_path / "ca.crt").write_bytes(requests.get(f"{gateway.url}/paste/pki/ca.crt").content)
    (tmp_path / "twin.pem").write_text(respelled((tmp_path / "alice.pem").read_text()))
    source = "[auth.by-ca]\nscheme = 'client-cert'\nca = 'ca.crt'"
    gateway.reload("[pki]", source + upstream.route("by-ca") + "[pki]")

    def status(name):
        files = (tmp_path / f"{name}.pem", tmp_path / "alice.key")
        return gateway.verdict(
            requests.get(gateway.others[0], cert=files, verify=tmp_path / "server.pem")
        )

    assert status("alice") == status("twin") == (200, None)
    cli(f"pki revoke {serial} --cert alice.pem --key alice.key")
    assert status("alice") == status("twin") == (401, "revoked")


def test_a_failure_is_explained_and_loses_nothing(cli, gateway, tmp_path):
    kept = tmp_path / "kept"
    kept.write_text("the old and longer content")
    assert cli("paste get 000000000000 -o kept", check=False).returncode == 1
    assert kept.read_text() == "the old and longer content"
    cli(f"paste get {cli('paste create', input=b'new').stdout.decode()} -o kept")
    assert kept.read_text() == "new"

    plain = f"pki status --cert server.pem --key server.key --server {gateway.url}/paste"
    assert b"--cert needs an https URL" in cli(plain, check=False).stderr
    untrusted = run(BINARY, "pki", "status", "--server", gateway.others[0], check=False)
    assert b"give --cacert" in untrusted.stderr
