"""The limits that an authority's own certificate sets, which OpenSSL also enforces."""

import contextlib
import http.client
import socket
import ssl
import time

import pytest
from authorities import CA, CLIENT, LISTENER, outcome, source
from harness import eventually

EXPIRED = ["-days", "-1"]
NO_SIGNING = "basicConstraints=CA:TRUE\nkeyUsage=digitalSignature"


def depth(count):
    return f"basicConstraints=CA:TRUE,pathlen:{count}"


def renew(pki, name, issuer=None):
    """Writes renewed.pem, with the same key and name, and valid from now."""
    (pki.folder / "extensions").write_text(CA)
    files = ["-in", f"{name}.csr", "-out", "renewed.pem"]
    if issuer:
        files += ["-CA", f"{issuer}.pem", "-CAkey", f"{issuer}.key"]
    else:
        files += ["-key", f"{name}.key"]
    pki("x509", "-req", "-extfile", "extensions", *files)


@pytest.mark.parametrize(
    "root, signing, middle, name, cause",
    [
        (CA, EXPIRED, CA, "middle", "outside its validity dates"),
        (depth(0), [], CA, "middle", "pathlen"),
        (depth(1), [], CA, "middle", None),
        # An authority that changes its key gives the new one its own name.
        (depth(0), [], CA, "root", None),
        (NO_SIGNING, [], CA, "middle", "keyCertSign"),
        (CA, [], NO_SIGNING, "middle", "keyCertSign"),
        (CA + "extendedKeyUsage=serverAuth", [], CA, "middle", "not for client use"),
        (CA + "extendedKeyUsage=serverAuth,clientAuth", [], CA, "middle", None),
    ],
)
def test_an_authority_issues_only_within_its_limits(
    root, signing, middle, name, cause, pki, start, upstream
):
    pki.make("root", extensions=root, signing=signing)
    pki.make("middle", "root", middle, subject=f"/CN={name}")
    pki.make("admin", "middle")
    chain = ["-CAfile", "root.pem", "-untrusted", "middle.pem", "admin.pem"]
    verified = pki("verify", "-purpose", "sslclient", *chain, check=False)
    assert (verified.returncode == 0) == (cause is None)
    found = outcome(start(source("ca = 'root.pem'", upstream)), "admin")
    assert found == "admin" if cause is None else cause in found


def test_an_expired_holder_in_ca_cannot_issue_itself_a_new_certificate(pki, start, upstream):
    pki.make("old", extensions=CA, signing=EXPIRED)
    pki.make("new", "old")
    gateway = start(source("ca = 'old.pem'", upstream))
    assert "outside its validity dates" in outcome(gateway, "new")

    renew(pki, "old")
    gateway.reload("'old.pem'", "['old.pem', 'renewed.pem']")
    assert outcome(gateway, "new") == "new"


@pytest.mark.parametrize("above", [None, "constrained"])
def test_a_stream_outlives_the_renewal_of_its_authority(above, pki, start):
    pki.make("constrained", extensions=CA + "nameConstraints=critical,permitted;DNS:partner.test")
    pki.make("issuer", above, CA)
    pki.make("alice", "issuer", CLIENT + "subjectAltName=DNS:a.partner.test")
    context = ssl.create_default_context(cafile=pki.folder / "server.pem")
    context.load_cert_chain(pki.folder / "alice.pem", pki.folder / "alice.key")
    with socket.create_server(("127.0.0.1", 0)) as origin:
        origin.settimeout(20)
        route = f"path = '/'\nauth = 'a'\nupstream = 'http://127.0.0.1:{origin.getsockname()[1]}'"
        keys = "scheme = 'client-cert'\nca = ['issuer.pem', 'constrained.pem']"
        gateway = start(f"{LISTENER}[auth.a]\n{keys}\n[[route]]\n{route}")
        client = http.client.HTTPSConnection("127.0.0.1", gateway.port, context=context, timeout=20)
        client.request("GET", "/")
        with contextlib.closing(client), origin.accept()[0] as served:
            served.recv(65536)
            served.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\na")
            response = client.getresponse()
            assert response.read(1) == b"a"
            admitted = time.time()
            eventually(lambda: time.time() > admitted + 1.1, "a later second")
            renew(pki, "issuer", above)
            gateway.reload("'issuer.pem'", "'renewed.pem'")
            served.sendall(b"b")
            assert response.read() == b"b"


def test_name_constraints_reach_the_intermediates_in_ca(pki, start, upstream):
    pki.make("root", extensions=CA + "nameConstraints=critical,permitted;DNS:partner.test")
    pki.make("middle", "root", CA)
    pki.make("lower", "middle", CA)
    pki.make("partner", "lower", CLIENT + "subjectAltName=DNS:a.partner.test")
    pki.make("bold", "lower", CLIENT + "subjectAltName=DNS:admin.test")
    bundle = "".join(pki.read(f"{name}.pem") for name in ["lower", "middle", "root"])
    (pki.folder / "bundle.pem").write_text(bundle)
    for name, passes in [("partner", True), ("bold", False)]:
        verified = pki("verify", "-CAfile", "bundle.pem", f"{name}.pem", check=False)
        assert (verified.returncode == 0) == passes
    gateway = start(source("ca = 'bundle.pem'\nsubject = 'dns'", upstream))
    for file in ["pem", "chain"]:
        assert outcome(gateway, "partner", file) == "a.partner.test"
        assert "name constraints" in outcome(gateway, "bold", file)
    gateway.reload("'bundle.pem'", "'lower.pem'")
    assert outcome(gateway, "bold") == "admin.test"


def test_a_sha1_signature_does_not_free_an_intermediate_of_name_constraints(pki, start, upstream):
    pki.make("root", extensions=CA + "nameConstraints=critical,permitted;DNS:partner.test")
    pki.make("middle", "root", CA, signing=["-sha1"])
    pki.make("bold", "middle", CLIENT + "subjectAltName=DNS:admin.test")
    gateway = start(source("ca = ['root.pem', 'middle.pem']\nsubject = 'dns'", upstream))
    assert outcome(gateway, "bold", "pem").startswith("bad_certificate")
    gateway.reload("'root.pem', ", "")
    assert outcome(gateway, "bold", "pem") == "admin.test"


def test_a_respelled_issuer_does_not_free_an_intermediate_of_name_constraints(pki, start, upstream):
    pki.make("root", extensions=CA)
    pki.make("middle", "root", CA)
    pki.make("bold", "middle", CLIENT + "subjectAltName=DNS:admin.test")
    (pki.folder / "limits").write_text(CA + "nameConstraints=critical,permitted;DNS:partner.test")
    files = ["-in", "root.csr", "-key", "root.key", "-out", "renewed.pem"]
    pki("x509", "-req", "-extfile", "limits", "-subj", "/CN=ROOT", *files)
    chain = ["-CAfile", "renewed.pem", "-untrusted", "middle.pem", "bold.pem"]
    assert "permitted subtree violation" in pki("verify", *chain, check=False).stderr
    gateway = start(source("ca = ['renewed.pem', 'middle.pem']\nsubject = 'dns'", upstream))
    assert outcome(gateway, "bold", "pem").startswith("bad_certificate")
    gateway.reload("'renewed.pem', ", "")
    assert outcome(gateway, "bold", "pem") == "admin.test"


def respell(pki, extensions):
    """Writes renewed.pem, with the root's key and its name in capitals."""
    (pki.folder / "limits").write_text(extensions)
    files = ["-in", "root.csr", "-key", "root.key", "-out", "renewed.pem"]
    pki("x509", "-req", "-extfile", "limits", "-subj", "/CN=ROOT", *files)


def test_name_constraints_hold_over_sha1_and_a_respelled_issuer_together(pki, start, upstream):
    pki.make("root", extensions=CA)
    pki.make("middle", "root", CA, signing=["-sha1"])
    pki.make("bold", "middle", CLIENT + "subjectAltName=DNS:admin.test")
    respell(pki, CA + "nameConstraints=critical,permitted;DNS:partner.test")
    gateway = start(source("ca = ['renewed.pem', 'middle.pem']\nsubject = 'dns'", upstream))
    assert outcome(gateway, "bold", "pem").startswith("bad_certificate")


@pytest.mark.parametrize(
    "root, signing", [("renewed", []), ("root", ["-sha1"])], ids=["respelled", "sha1"]
)
def test_a_roots_list_reaches_the_intermediates_in_ca(root, signing, pki, start, upstream):
    pki.make("root", extensions=CA)
    pki.make("middle", "root", CA)
    pki.make("lower", "middle", CA, signing=signing)
    pki.make("alice", "lower")
    respell(pki, CA)
    (pki.folder / "lists.cnf").write_text(
        "[ca]\ndefault_ca=a\n[a]\ndatabase=lists.txt\ndefault_md=sha256\ndefault_crl_days=2\n"
    )
    (pki.folder / "lists.txt").write_text("")
    as_lower = ["ca", "-config", "lists.cnf", "-cert", "lower.pem", "-keyfile", "lower.key"]
    as_root = ["ca", "-config", "lists.cnf", "-cert", f"{root}.pem", "-keyfile", "root.key"]
    pki(*as_lower, "-gencrl", "-out", "lower.crl")
    pki(*as_root, "-gencrl", "-out", "before.crl")
    pki(*as_root, "-revoke", "middle.pem")
    pki(*as_root, "-gencrl", "-out", "after.crl")
    keys = f"ca = ['{root}.pem', 'middle.pem', 'lower.pem']\ncrl = ['lower.crl', 'before.crl']"
    gateway = start(source(keys, upstream))
    assert outcome(gateway, "alice", "pem") == "alice"
    gateway.reload("before.crl", "after.crl")
    assert outcome(gateway, "alice", "pem").startswith("revoked")


@pytest.mark.parametrize("roots", [["root", "renewed"], ["root"], []], ids=["both", "old", "none"])
def test_a_list_counts_however_it_spells_its_issuer(roots, pki, start, upstream):
    pki.make("root", extensions=CA)
    pki.make("middle", "root", CA)
    pki.make("alice", "middle")
    respell(pki, CA)
    (pki.folder / "lists.cnf").write_text(
        "[ca]\ndefault_ca=a\n[a]\ndatabase=lists.txt\ndefault_md=sha256\ndefault_crl_days=2\n"
    )
    (pki.folder / "lists.txt").write_text("")
    as_middle = ["ca", "-config", "lists.cnf", "-cert", "middle.pem", "-keyfile", "middle.key"]
    as_root = ["ca", "-config", "lists.cnf", "-cert", "renewed.pem", "-keyfile", "root.key"]
    pki(*as_middle, "-gencrl", "-out", "middle.crl")
    pki(*as_root, "-gencrl", "-out", "before.crl")
    pki(*as_root, "-revoke", "middle.pem")
    pki(*as_root, "-gencrl", "-out", "after.crl")
    files = [f"{name}.pem" for name in [*roots, "middle"]]
    gateway = start(source(f"ca = {files}\ncrl = ['middle.crl', 'before.crl']", upstream))
    assert outcome(gateway, "alice", "pem") == "alice"
    gateway.reload("before.crl", "after.crl")
    assert outcome(gateway, "alice", "pem").startswith("revoked")
