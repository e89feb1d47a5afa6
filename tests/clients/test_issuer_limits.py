"""The limits that an authority's own certificate sets, which OpenSSL also enforces."""

import pytest
from authorities import CA, outcome, source

EXPIRED = ["-days", "-1"]
NO_SIGNING = "basicConstraints=CA:TRUE\nkeyUsage=digitalSignature"


def depth(count):
    return f"basicConstraints=CA:TRUE,pathlen:{count}"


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

    (pki.folder / "extensions").write_text(CA)
    files = ["-in", "old.csr", "-key", "old.key", "-extfile", "extensions", "-out", "renewed.pem"]
    pki("x509", "-req", *files)
    gateway.reload("'old.pem'", "['old.pem', 'renewed.pem']")
    assert outcome(gateway, "new") == "new"
