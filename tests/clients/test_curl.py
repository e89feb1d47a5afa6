"""curl, with certificates made by openssl."""

import pytest
from harness import run


def openssl(folder, arguments):
    return run("openssl", *arguments.split(), cwd=folder).stdout.decode().strip()


def self_signed(folder, name):
    new_key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
    names = f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
    openssl(folder, f"req -x509 {new_key} {names} -out {name}.pem")


def issued(folder, name, days):
    openssl(
        folder, f"req -newkey rsa:2048 -nodes -keyout {name}.key -subj /CN={name} -out {name}.csr"
    )
    openssl(
        folder, f"x509 -req -in {name}.csr -CA ca.pem -CAkey ca.key -days {days} -out {name}.pem"
    )


@pytest.fixture
def curl(start, upstream, tmp_path):
    for name in ["server", "ca", "pinned", "stranger"]:
        self_signed(tmp_path, name)
    issued(tmp_path, "alice", 1)
    issued(tmp_path, "expired", -1)
    pin = openssl(tmp_path, "x509 -in pinned.pem -noout -fingerprint -sha256")
    config = f"""
        [[listen]]
        address = "127.0.0.1:0"
        tls = {{ cert = "server.pem", key = "server.key" }}
        [auth.staff]
        scheme = "client-cert"
        ca = {{ file = "ca.pem" }}
        fingerprints = {{ bob = "{pin}" }}
    """
    gateway = start(config + upstream.route("staff"))

    def curl(options, name=None):
        identity = f"--cert {name}.pem --key {name}.key" if name else ""
        arguments = f"-sS --cacert server.pem -w %{{http_code}} {identity} {options}".split()
        return run("curl", *arguments, gateway.others[0], cwd=tmp_path).stdout.decode()

    return curl


def test_only_a_trusted_certificate_passes(curl, upstream):
    for options in ["--http1.1", "--http2", "--http2 --tls-max 1.2"]:
        assert curl(options, "alice") == "alice200"
        assert curl(options, "pinned") == "bob200"
        for name in ["stranger", "expired", None]:
            assert curl(options, name).endswith("}401")
    assert len(upstream.seen) == 6


@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
def test_an_upload_that_waits_for_continue(curl, upstream, tmp_path, version):
    (tmp_path / "big").write_bytes(bytes(range(256)) * 8000)
    options = f"{version} -H Expect:100-continue --expect100-timeout 600 --data-binary @big"
    assert curl(options, "alice") == "alice200"
    assert upstream.seen[0][2] == (tmp_path / "big").read_bytes()
    assert curl(options).endswith("}401")
    assert curl(f"{version} -H Expect: --data-binary @big").endswith("}401")
