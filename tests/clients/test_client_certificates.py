"""Client certificates as OpenSSL issues them, shown by curl."""

import ssl

import pytest
from authorities import CA, CLIENT, outcome, source

ANY_POLICY = "certificatePolicies=critical,2.5.29.32.0\n"


@pytest.mark.parametrize(
    "name, mask, options, form",
    [
        ("build_01", "nombstr", [], "T61STRING"),
        ("Muñoz", "nombstr", ["-utf8"], "T61STRING"),
        # Without -utf8, OpenSSL stores the terminal's bytes.
        ("Muñoz", "nombstr", [], "T61STRING"),
        ("Łódź_01", "pkix", ["-utf8"], "BMPSTRING"),
        ("Łódź_01", "utf8only", ["-utf8"], "UTF8STRING"),
        ("build 01", "default", [], "PRINTABLESTRING"),
    ],
)
def test_a_common_name_in_each_string_type(name, mask, options, form, pki, start, upstream):
    pki.make("holder", "root", asking=options, subject=f"/CN={name}", mask=mask)
    assert form in pki.show("holder", "-subject", "-nameopt", "show_type,esc_msb")
    gateway = start(source("ca = 'root.pem'", upstream) + f"allow = ['a:{name}']")
    assert outcome(gateway, "holder") == name


def test_a_common_name_that_no_header_can_carry_names_nobody(pki, start, upstream):
    pki.make("holder", "root", subject="/CN=admin_\nX: y", mask="nombstr")
    assert outcome(start(source("ca = 'root.pem'", upstream)), "holder") == pki.sha1("holder")


@pytest.mark.parametrize(
    "above, own",
    [
        (ANY_POLICY, CLIENT),
        ("certificatePolicies=critical,1.2.3.4", CLIENT + "certificatePolicies=critical,1.2.3.4"),
        (ANY_POLICY + "inhibitAnyPolicy=critical,1\npolicyMappings=critical,1.2.3:1.2.4", CLIENT),
        ("", None),
        (ANY_POLICY, None),
    ],
)
def test_critical_policies_and_version_1(above, own, pki, start, upstream):
    pki.make("middle", "root", CA + above)
    pki.make("alice", "middle", own)
    pki(
        "verify",
        "-purpose",
        "sslclient",
        "-CAfile",
        "root.pem",
        "-untrusted",
        "middle.pem",
        "alice.pem",
    )
    gateway = start(source("ca = 'root.pem'", upstream))
    assert outcome(gateway, "alice") == "alice"
    assert "have the client send that too" in outcome(gateway, "alice", "pem")

    # The same names, with other keys.
    pki.make("other", extensions=CA, subject="/CN=root")
    pki.make("false", "other", CA + above, subject="/CN=middle")
    pki.make("bob", "false", own)
    (pki.folder / "bob.mixed").write_text(pki.read("bob.pem") + pki.read("middle.pem"))
    for file in ["chain", "mixed"]:
        assert "a signature in its chain is wrong" in outcome(gateway, "bob", file)


def test_a_leaf_that_was_altered_does_not_pass_beside_the_real_one(pki, start, upstream):
    pki.make("alice", "root", None)
    real = ssl.PEM_cert_to_DER_cert(pki.read("alice.pem"))

    def content(der):
        skip = 2 + (der[1] & 0x7F if der[1] > 0x7F else 0)
        length = int.from_bytes(der[2:skip]) if skip > 2 else der[1]
        return der[skip : skip + length], der[skip + length :]

    def sequence(data):
        size = (len(data).bit_length() + 7) // 8
        return bytes([0x30, 0x80 + size]) + len(data).to_bytes(size) + data

    fields, signature = content(content(real)[0])
    altered = sequence(sequence(bytes.fromhex("a003020102") + fields) + signature)
    (pki.folder / "alice.both").write_text(
        ssl.DER_cert_to_PEM_cert(altered) + pki.read("alice.pem")
    )
    gateway = start(source("ca = 'root.pem'", upstream))
    assert outcome(gateway, "alice") == "alice"
    assert "a signature in its chain is wrong" in outcome(gateway, "alice", "both")


@pytest.mark.parametrize(
    "above, own, signing, cause",
    [
        ("basicConstraints=CA:FALSE", None, [], "its issuer is not marked as a CA"),
        (None, None, [], "its issuer is not marked as a CA"),
        (CA + "extendedKeyUsage=serverAuth", None, [], "not for client use"),
        (CA + "nameConstraints=permitted;DNS:a.test", None, [], "name constraints"),
        (CA, CA, [], "CA:FALSE"),
        (CA, CLIENT + "1.2.3.4=critical,ASN1:NULL", [], "critical extension"),
        (CA, CLIENT, ["-sha1"], "SHA-1"),
    ],
)
def test_the_log_names_a_chains_fault(
    above, own, signing, cause, pki, start, upstream, monkeypatch
):
    # As an older client would, curl then shows a certificate that is signed with SHA-1.
    settings = "openssl_conf=a\n[a]\nssl_conf=b\n[b]\nsystem_default=c\n[c]\n"
    (pki.folder / "older.cnf").write_text(settings + "CipherString=DEFAULT:@SECLEVEL=0\n")
    monkeypatch.setenv("OPENSSL_CONF", str(pki.folder / "older.cnf"))
    pki.make("middle", "root", above)
    pki.make("alice", "middle", own, signing=signing)
    found = outcome(start(source("ca = 'root.pem'", upstream)), "alice")
    assert found.startswith("bad_certificate") and cause in found


def test_policy_constraints_are_refused_with_a_remedy_that_works(pki, start, upstream):
    pki.make(
        "middle", "root", CA + ANY_POLICY + "policyConstraints=critical,requireExplicitPolicy:0"
    )
    pki.make("alice", "middle")
    gateway = start(source("ca = 'root.pem'", upstream))
    assert "policyConstraints; add the intermediate" in outcome(gateway, "alice")
    gateway.reload("'root.pem'", "['root.pem', 'middle.pem']")
    assert outcome(gateway, "alice") == "alice"


@pytest.mark.parametrize("extensions", [CA, CLIENT, CA + ANY_POLICY, None])
def test_a_self_signed_certificate_as_its_own_ca(extensions, pki, start, upstream):
    pki.make("alice", extensions=extensions)
    pki.make("twin", extensions=extensions, subject="/CN=alice")
    pki.make("old", extensions=extensions, signing=["-days", "-1"])
    pki.make("site", extensions="extendedKeyUsage=serverAuth")
    gateway = start(source("ca = ['alice.pem', 'old.pem', 'site.pem']", upstream))
    assert outcome(gateway, "alice") == "alice"
    assert outcome(gateway, "twin").startswith("bad_certificate")
    assert outcome(gateway, "old").startswith("expired")
    assert "not for client use" in outcome(gateway, "site")


def test_a_holder_in_ca_who_is_no_authority_cannot_issue(pki, start, upstream):
    pki.make("alice")
    pki.make("admin", "alice")
    gateway = start(source("ca = 'alice.pem'", upstream))
    for file in ["pem", "chain"]:
        assert "its issuer is not marked as a CA" in outcome(gateway, "admin", file)


@pytest.mark.parametrize(
    "issuer, extensions, may_issue",
    [
        (None, "extendedKeyUsage=clientAuth", False),
        (None, "keyUsage=digitalSignature", False),
        ("root", None, False),
        (None, "keyUsage=keyCertSign", True),
        (None, None, True),
    ],
)
def test_a_certificate_without_basic_constraints_issues_only_if_openssl_lets_it(
    issuer, extensions, may_issue, pki, start, upstream
):
    pki.make("alice", issuer, extensions)
    pki.make("admin", "alice")
    verified = pki("verify", "-partial_chain", "-CAfile", "alice.pem", "admin.pem", check=False)
    assert (verified.returncode == 0) == may_issue
    gateway = start(source("ca = 'alice.pem'", upstream))
    assert outcome(gateway, "alice") == "alice"
    found = outcome(gateway, "admin", "pem")
    assert found == "admin" if may_issue else "its issuer is not marked as a CA" in found


def test_the_subject_can_be_a_uri_dns_or_email_name(pki, start, upstream):
    spiffe = "spiffe://example.org/ns/shop/sa/orders"
    pki.make("workload", "root", f"{CLIENT}subjectAltName=critical,URI:{spiffe}", subject="/")
    names = "subjectAltName=email:a@b.test,DNS:one.test,DNS:two.test,URI:urn:a"
    pki.make("many", "root", CLIENT + names, subject="/CN=many/emailAddress=old@b.test")
    pki.make("older", "root", subject="/CN=older/emailAddress=old@b.test")
    nameless, older, before = pki.sha1("workload"), pki.sha1("older"), "# subject"
    gateway = start(source(f"ca = 'root.pem'\n{before}", upstream))
    for setting, expected in [
        ("# subject", [nameless, "many", "older"]),
        ("subject = 'uri'", [spiffe, "urn:a", older]),
        ("subject = 'dns'", [nameless, "one.test", older]),
        ("subject = 'email'", [nameless, "a@b.test", "old@b.test"]),
        ("subject = ['dns', 'uri', 'common-name']", [spiffe, "one.test", "older"]),
    ]:
        gateway.reload(before, setting)
        before = setting
        assert [outcome(gateway, name) for name in ("workload", "many", "older")] == expected

    gateway.reload("auth = ['a']", f"auth = ['a']\nallow = ['a:{spiffe}']")
    assert outcome(gateway, "workload") == spiffe
    assert outcome(gateway, "many").startswith("not_allowed")


def test_a_name_counts_only_where_an_authority_vouches_for_it(pki, start, upstream):
    pki.make("stranger", extensions=CLIENT + "subjectAltName=email:boss@b.test")
    pki.make("middle", "root", CA + "nameConstraints=critical,permitted;email:partner.test")
    pki.make("partner", "middle", subject="/CN=partner/emailAddress=boss@b.test")
    pki.make("bolder", "middle", CLIENT + "subjectAltName=email:boss@b.test")
    gateway = start(source("ca = 'root.pem'\nsubject = 'email'\nany_certificate = true", upstream))
    for name in ["stranger", "partner", "bolder"]:
        assert outcome(gateway, name) == pki.sha1(name)
