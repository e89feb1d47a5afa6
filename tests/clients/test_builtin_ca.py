"""The built-in CA, judged by OpenSSL, with its key sealed in the store or kept in SoftHSM."""

import contextlib
import datetime
import json
import sqlite3

import pytest
import requests
from authorities import CA, LISTENER, outcome, source
from certificates import EC
from cryptography import x509
from harness import cli, eventually, run
from softhsm import in_token

TOKEN = "a-token-of-the-operator"
SEALED = "ca_password = 'a-ca-password-for-tests'"


class Service:
    """A gateway with a CA under /paste, and an upstream for the holders of its certificates."""

    def __init__(self, start, upstream, keys):
        self.gateway = start(f"""{LISTENER}
            [auth.a]
            scheme = "client-cert"
            builtin_ca = true
            subject = "common-name"
            [auth.staff]
            scheme = "bearer"
            tokens.operator = "{TOKEN}"
            [[route]]
            path = "/paste"
            auth = ["staff", "anonymous"]
            service = "paste"
            {upstream.route("a")}
            [pki]
            issuers = ["staff:operator"]
            {keys}
        """)
        self.folder = self.gateway.folder
        self.command("init")
        (self.folder / "ca.pem").write_text(self.call("GET", "ca.crt").text)

    def command(self, *arguments, **options):
        remote = ["--server", f"{self.gateway.url}/paste", "--cacert", "server.pem"]
        remote += ["-H", f"Authorization: Bearer {TOKEN}"]
        return cli(self.folder, "pki", *arguments, *remote, **options)

    def call(self, method, path, token=TOKEN, **options):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        url, trusted = f"{self.gateway.url}/paste/pki/{path}", self.folder / "server.pem"
        return requests.request(method, url, headers=headers, verify=trusted, **options)


@pytest.fixture(params=["sealed", "p384", "rsa"])
def each_ca(request, pki, start, upstream, token):
    if request.param == "sealed":
        return Service(start, upstream, SEALED)
    token.generate(request.param)
    return Service(start, upstream, f"ca_key = {in_token(request.param)}")


def test_a_csr_gets_a_certificate_for_its_key_and_common_name_alone(each_ca, pki):
    wishes = ["-addext", CA.splitlines()[0], "-addext", "subjectAltName=DNS:bank.test"]
    wishes += ["-addext", "extendedKeyUsage=serverAuth", "-addext", "1.2.3.4=ASN1:NULL"]
    keys = {"p_256": EC, "rsa": ["rsa:2048"], "ed": ["ed25519"]}
    keys |= {f"p{n}": ["ec", "-pkeyopt", f"ec_paramgen_curve:P-{n}"] for n in (384, 521)}
    for name, key in keys.items():
        pki.request(name, *wishes, subject=f"/O=Bank/CN={name}", key=key, mask="nombstr")
        answer = json.loads(each_ca.command("sign", f"{name}.csr").stdout)
        assert answer["saved"] == [f"{name}.pem"] and "private_key_pem" not in answer
        pki("verify", "-purpose", "sslclient", "-CAfile", "ca.pem", f"{name}.pem")
        assert pki.show(name, "-pubkey") == pki("pkey", "-in", f"{name}.key", "-pubout").stdout
        text = pki.show(name, "-text")
        assert not any(wish in text for wish in ["CA:TRUE", "ank", "Server", "1.2.3.4"])
        assert outcome(each_ca.gateway, name, "pem") == name
    each_ca.command("revoke", answer["serial"])
    assert outcome(each_ca.gateway, name, "pem").startswith("revoked")


def test_the_forms_of_a_csr_and_what_is_refused(pki, start, upstream):
    service = Service(start, upstream, SEALED + "\nissue_rate_limit = '6 per hour'")
    pki.request("alice", "-newhdr")
    pki("req", "-in", "alice.csr", "-outform", "DER", "-out", "alice.der")
    text, der = pki.read("alice.csr"), (pki.folder / "alice.der").read_bytes()

    def sign(**options):
        response = service.call("POST", "sign", **options)
        return response.status_code, response.json().get(
            "common_name", response.json().get("error")
        )

    assert sign(data=text) == sign(data=der) == sign(json={"csr": text}) == (201, "alice")
    assert sign(data=text, token=None)[0] == 401
    assert sign(json={"common_name": "alice"}) == sign() == (400, "csr required")
    pki.request("short", key=["rsa:1024"])
    pki.request("nameless", subject="/O=Shop")
    pki.request("lines", subject="/CN=a\nb")
    for data, message in [
        (der.replace(b"alice", b"admin"), "not signed by its own key"),
        (der[:-1], "damaged"),
        (text + text, "several requests"),
        (pki.read("root.pem"), "no CERTIFICATE REQUEST"),
        (pki.read("short.csr"), "2048"),
        (pki.read("nameless.csr"), "common_name required"),
        (pki.read("lines.csr"), "printable"),
    ]:
        status, error = sign(data=data)
        assert status == 400 and message in error

    assert "no CERTIFICATE REQUEST" in service.command("sign", "alice.key", check=False).stderr
    (pki.folder / "both").write_text(pki.read("nameless.key") + pki.read("nameless.csr"))
    service.command("sign", "both", "--name", "till", "-o", "nameless")
    assert outcome(service.gateway, "nameless", "pem") == "till"
    service.command("sign", "alice.der")
    assert "exists already" in service.command("sign", "alice.der", check=False).stderr
    assert sign(data=text)[0] == 429
    assert json.loads(service.command("list").stdout)["count"] == 5


def test_the_list_revokes_for_openssl_and_for_another_gateway(each_ca, pki, start, upstream):
    names = ["alice", "bob"]
    serials = [json.loads(each_ca.command("issue", name).stdout)["serial"] for name in names]

    def fetch():
        (pki.folder / "ca.crl").write_text(each_ca.command("crl").stdout)
        assert "verify OK" in pki("crl", "-in", "ca.crl", "-CAfile", "ca.pem", "-noout").stderr
        verify = ["verify", "-crl_check", "-CAfile", "ca.pem", "-CRLfile", "ca.crl"]
        results = [pki(*verify, f"{name}.pem", check=False) for name in names]
        assert all(not one.returncode or "certificate revoked" in one.stderr for one in results)
        number = pki("crl", "-in", "ca.crl", "-noout", "-crlnumber").stdout.split("=")[1]
        return [not one.returncode for one in results], int(number, 16)

    before, first = fetch()
    each_ca.command("revoke", serials[1])
    after, second = fetch()
    assert (before, after) == ([True, True], [True, False]) and first < second

    assert each_ca.call("GET", "crl.pem", token=None).text == pki.read("ca.crl")
    der = each_ca.call("GET", "crl.der", token=None)
    assert der.headers["Content-Type"] == "application/pkix-crl"
    left = x509.load_der_x509_crl(der.content).next_update_utc - datetime.datetime.now(datetime.UTC)
    assert round(left / datetime.timedelta(days=1)) == 7

    keys = source("ca = '../ca.pem'\ncrl = '../ca.crl'", upstream).replace(
        "'server.", "'../server."
    )
    other = start(keys, folder=pki.folder / "other")
    for file in ["server.pem", "alice.pem", "alice.key", "bob.pem", "bob.key"]:
        (other.folder / file).symlink_to(pki.folder / file)
    assert outcome(other, "alice", "pem") == "alice"
    assert outcome(other, "bob", "pem").startswith("revoked")


def test_a_list_that_lacks_a_revocation_is_not_served_while_the_token_is_away(
    pki, start, upstream, token
):
    token.generate("p256")
    service = Service(start, upstream, f"ca_key = {in_token('p256')}")
    serial = json.loads(service.command("issue", "alice").stdout)["serial"]
    first = service.call("GET", "crl.der").content
    token.unplug()
    assert service.call("GET", "crl.der").content == first
    service.command("revoke", serial)
    assert service.call("GET", "crl.der").status_code == 503
    token.plug_in()
    listed = x509.load_der_x509_crl(
        eventually(lambda: service.call("GET", "crl.der"), "the token").content
    )
    assert [entry.serial_number for entry in listed] == [int(serial, 16)]


def test_a_long_list_is_whole_and_leaves_out_what_expired_long_ago(pki, start, upstream):
    service, now = Service(start, upstream, SEALED), int(datetime.datetime.now().timestamp())
    ends = {n: now + 60 for n in range(1, 50_001)} | {7: now - 86400, 8: now - 8 * 86400}
    [file] = pki.folder.rglob("*.sqlite")
    with contextlib.closing(sqlite3.connect(file)) as database, database:
        rows = [(f"{n:032x}", f"{n:040x}", end, now) for n, end in ends.items()]
        database.executemany("INSERT INTO certificates VALUES (?, ?, 'a', 0, ?, ?, '', '')", rows)
    listed = x509.load_pem_x509_crl(service.command("crl").stdout.encode())
    assert [entry.serial_number for entry in listed] == [n for n in ends if n != 8]


def test_an_output_that_names_a_file_is_that_file(pki, start, upstream):
    service = Service(start, upstream, SEALED)
    (service.folder / "team").mkdir()
    for output, saved in [
        ("bob.pem", ["bob.pem", "bob.key"]),
        ("b.crt", ["b.crt", "b.key"]),
        ("c.key", ["c.pem", "c.key"]),
        ("bob.smith", ["bob.smith.pem", "bob.smith.key"]),
        ("team/", ["team/bob.pem", "team/bob.key"]),
    ]:
        assert json.loads(service.command("issue", "-o", output, "bob").stdout)["saved"] == saved
        assert "BEGIN CERTIFICATE" in (service.folder / saved[0]).read_text()
    assert cli(service.folder, "keygen", "p256", "d.key").stdout.split() == ["d.key", "d.pub"]
    run(
        "openssl",
        *["req", "-new", "-key", "d.key", "-subj", "/CN=d", "-out", "d.csr"],
        cwd=service.folder,
    )
    assert json.loads(service.command("sign", "d.csr", "-o", "e.pem").stdout)["saved"] == ["e.pem"]


def test_a_ca_that_is_replaced_signs_nothing_more(pki, start, upstream):
    service = Service(start, upstream, SEALED)
    for name in ("old", "new"):
        pki.request(name)
    service.command("sign", "old.csr")
    assert service.call("GET", "crl.pem").ok
    with contextlib.closing(sqlite3.connect(pki.folder / "data/records.sqlite")) as store, store:
        store.execute("DELETE FROM shared_values WHERE name = 'pki/ca'")
    service.command("init", "Second CA")
    (pki.folder / "ca.pem").write_text(service.call("GET", "ca.crt").text)
    service.command("sign", "new.csr")
    pki("verify", "-CAfile", "ca.pem", "new.pem")

    def list_is_the_new_cas():
        (pki.folder / "ca.crl").write_text(service.call("GET", "crl.pem").text)
        options = ["-crl_check", "-CAfile", "ca.pem", "-CRLfile", "ca.crl"]
        return pki("verify", *options, "new.pem", check=False).returncode == 0

    eventually(list_is_the_new_cas, "the new CA's list")
    assert [outcome(service.gateway, name, "pem") for name in ("old", "new")] == ["old", "new"]


def test_the_log_and_a_metric_tell_when_the_ca_ends(pki, start, upstream):
    admin = "[admin]\naddress = '127.0.0.1:0'"
    service = Service(start, upstream, f"{SEALED}\nca_days = 30\ncert_days = 20\n{admin}")
    gateway, about = service.gateway, json.loads(service.command("status").stdout)
    sample = f'{{sha1="{about["fingerprint_sha1"]}"}} {about["expires_at"]}\n'
    metrics = requests.get(f"{gateway.others[0]}/metrics").text
    assert f"countersign_ca_expiry_timestamp_seconds{sample}" in metrics
    gateway.reload("cert_days = 20", "cert_days = 21")
    assert service.call("GET", "crl.pem").ok and "built-in CA" not in gateway.messages()
    gateway.reload("cert_days = 21", "cert_days = 31")
    eventually(lambda: "the built-in CA is valid only until" in gateway.messages(), "the warning")
