"""`countersign add`, and a whole rotation with it in each scheme that has keys."""

import re
import shlex
import subprocess
import tomllib

import pytest
from harness import BINARY, Gateway, Upstream, cli, eventually, free_port, run

BY_CALLER = [
    "bearer",
    "basic",
    "hawk",
    "aws-sigv4",
    "http-signature",
    "exchange-crypto",
    "exchange-keyczar",
    "client-cert",
]
SHARED = ["jwt", "shaarli", "signed-url", "webhook"]

CONFIG = """# Our gateway — ask before you edit.
[[listen]]
address = "127.0.0.1:8080"

[auth.partners]   # outside firms
scheme = "bearer"

[auth.partners.tokens]
acme = { env = "UNSET_ACME_TOKEN" }  # since spring

# The only route.
[[route]]
path = "/orders/{id}"
auth = ["partners"]
allow = ["partners:acme"]
upstream = "http://127.0.0.1:3000"
"""


def printed_request(result):
    line = next(line for line in result.stdout.splitlines() if " request " in line)
    return shlex.split(line)[1:]


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def config(tmp_path):
    (tmp_path / "countersign.toml").write_text(CONFIG)
    return tmp_path / "countersign.toml"


def test_the_advice_names_the_option_that_reload_needs(config):
    assert "reload --pid ID`" in cli(config.parent, "add", "globex").stdout


@pytest.mark.parametrize("scheme", BY_CALLER + SHARED)
def test_the_printed_commands_rotate_a_key(tmp_path, scheme):
    upstream, listen = Upstream(), f"127.0.0.1:{free_port()}"
    cli(tmp_path, "init", "--scheme", scheme, "--upstream", upstream.url, "--listen", listen)
    first = ["--rotate"] if scheme in SHARED else []
    old = printed_request(cli(tmp_path, "add", "ann", "--expires", "2100-01-01", *first))
    gateway = Gateway(tmp_path, None)

    def call(command):
        count = len(gateway.log())
        cli(tmp_path, *command, check=False)
        return eventually(lambda: gateway.log()[count:], "a log line")[0]

    try:
        before = call(old)
        assert before["status"] == 200
        assert scheme in SHARED or before["subject"] == "ann"
        new = printed_request(cli(tmp_path, "add", "ann", "--rotate"))
        gateway.reload("", "")
        during = [call(old), call(new)]
        assert [entry["status"] for entry in during] == [200, 200]
        assert before["key"] == during[0]["key"] != during[1]["key"]

        gateway.reload("2100-01-01", "2020-01-01")
        assert call(old)["reason"] == "expired"
        assert call(new)["status"] == 200
    finally:
        gateway.kill()
        upstream.shutdown()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_all_else_in_the_file_stays(tmp_path, encoding, line_end):
    real = tmp_path / "real.toml"
    real.write_bytes(CONFIG.replace("\n", line_end).encode(encoding))
    real.chmod(0o640)
    (tmp_path / "countersign.toml").symlink_to(real)
    output = cli(tmp_path, "add", "globex").stdout

    added = 'spring\nglobex = { sha256 = { file = "globex.sha256" } }'
    expected = CONFIG.replace("spring", added).replace("\n", line_end)
    assert real.read_bytes() == expected.encode(encoding)
    modes = [(tmp_path / name).stat().st_mode & 0o777 for name in ["real.toml", "globex.sha256"]]
    assert modes == [0o640, 0o640]
    assert (tmp_path / "globex.token").stat().st_mode & 0o777 == 0o600
    assert (tmp_path / "globex.token").read_text() not in output
    assert "http://127.0.0.1:8080/orders/1" in output
    assert 'do not admit "partners:globex"' in output


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        ("", ["acme"], "give --rotate"),
        ("", ["acne", "--rotate"], "nobody named `acne`"),
        ("", ["bob", "--source", "partner"], "there is no [auth.partner]"),
        ("", ["bob", "--expires", "2020-01-01"], "has passed"),
        ("", ["bob", "--kind", "rsa"], "no key of that kind"),
        ("scheme = 'hawk'\nkeys.a.env = 'A'", ["bob"], "choose with --source"),
        ("scheme = 'hawk'\nkeys.a.env = 'A'", ['b"b', "--source", "b"], "nothing was changed"),
        ("scheme = 'shaarli'\nsecret.env = 'A'", ["bob", "--source", "b"], "share its `secret`"),
        ("scheme = 'client-cert'\nany_certificate = true", ["bob", "--source", "b"], "vouches"),
        ("scheme = 'nonsense'", ["bob"], "is unknown"),
    ],
)
def test_a_failure_changes_nothing(tmp_path, config, source, arguments, message):
    config.write_text(CONFIG + (source and f"[auth.b]\n{source}\n"))
    before = snapshot(tmp_path)
    result = cli(tmp_path, "add", *arguments, check=False)
    assert result.returncode != 0
    assert message in result.stderr
    assert snapshot(tmp_path) == before


def test_commands_at_once_lose_no_caller_and_a_name_stays_text(tmp_path, config):
    names = ["../up", "a.b", "a/b", 'x" = "y', "Zoë", "env", "expires"]
    commands = [[BINARY, "add", name] for name in names]
    running = [subprocess.Popen(it, cwd=tmp_path, stdout=subprocess.DEVNULL) for it in commands]
    assert [process.wait(120) for process in running] == [0] * len(names)
    tokens = tomllib.loads(config.read_text())["auth"]["partners"]["tokens"]
    assert set(tokens) == {"acme", *names}
    files = {tokens[name]["sha256"]["file"] for name in names}
    assert len(files) == len(names)
    assert all(re.fullmatch(r"[\w-]+\.sha256", name) for name in files)


@pytest.mark.parametrize("form", ["'discord'", "'custom'\nheader = 'X-S'\nalgorithm = 'ed25519'"])
def test_a_webhooks_public_key_is_rotated(form, tmp_path, upstream):
    cli(tmp_path, "keygen", "ed25519", "old")
    source = f"[auth.a]\nscheme = 'webhook'\nformat = {form}\npublic_key = {{ file = 'old.pub' }}"
    gateway = Gateway(tmp_path, source + upstream.route("a"), free_port())
    try:
        command = printed_request(cli(tmp_path, "add", "new", "--rotate"))
        gateway.reload("", "")
        cli(tmp_path, *command)
        entry = eventually(gateway.log, "a log line")[0]
        assert (entry["status"], entry["key"]) == (200, "file:new.pub")
    finally:
        gateway.kill()


def test_a_key_that_only_the_body_shows_is_named_and_expires(tmp_path):
    upstream = Upstream()
    keys = "keys.ann = { literal = 'hK3vQ9zLw27XbTn5', name = 'old', expires = 2100-01-01 }"
    gateway = Gateway(tmp_path, f"[auth.a]\nscheme = 'aws-sigv4'\n{keys}{upstream.route('a')}")

    def call():
        count, signing = len(gateway.log()), ["--aws-sigv4", "aws:amz:eu-north-1:orders"]
        run("curl", *signing, "-u", "ann:hK3vQ9zLw27XbTn5", "-d", "a=1", gateway.url + "/")
        return eventually(lambda: gateway.log()[count:], "a log line")[0]

    try:
        assert call()["key"] == "old"
        gateway.reload("2100", "2020")
        assert call()["reason"] == "expired"
    finally:
        gateway.kill()
        upstream.shutdown()
