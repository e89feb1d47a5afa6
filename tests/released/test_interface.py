"""What operators and their scripts rely on: files, commands, metrics, log fields and headers."""

import json
import os
import re
import tomllib

import harness
import pytest
import requests
from harness import BINARY, ROOT, Gateway, cli, free_port, run
from release import RELEASED, TREE

SECRET = "a-shared-secret-for-tests"
# What `keygen` needs to make the files that the configurations name.
KEYS = """certificate localhost, certificate server, certificate ca, p256 identity, p384 appkey1,
    dsa north, dsa central, keyczar dex, keyczar south, ed25519 alice, rsa carol, password users"""


def configurations():
    for path in [*sorted(TREE.glob("config/*.toml")), TREE / "examples/demo/countersign.toml"]:
        yield pytest.param(path.read_text(), id=str(path.relative_to(TREE)))
    yield pytest.param((TREE / "packaging/countersign.toml").read_text(), id="packaging")
    for page in [TREE / "README.md", *sorted(TREE.glob("docs/**/*.md"))]:
        for text in re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL):
            yield pytest.param(text, id=str(page.relative_to(TREE)))


def completed(text):
    """Adds the tables that a page's fragment leaves out."""
    tables = tomllib.loads(text)
    if "listen" not in tables:
        text += "\n[[listen]]\naddress = '127.0.0.1:8080'\n"
    if "auth" not in tables:
        text += f"\n[auth.app]\nscheme = 'bearer'\ntokens.alice = '{SECRET}'\n"
    if "route" not in tables:
        sources = list(tables.get("auth", ["app"]))
        text += f"\n[[route]]\npath = '/'\nauth = {sources}\nupstream = 'http://127.0.0.1:3000'\n"
    if "client-cert" in text and "tls" not in text:
        text += "[[listen]]\naddress = '127.0.0.1:8443'\n"
        text += "tls = { cert = 'localhost.pem', key = 'localhost.key' }\n"
    # The package's file names a folder that exists only where the package is installed.
    return text.replace('"/var/lib/countersign"', '"data"').replace('dir = "north', 'dir = "dex')


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for key in KEYS.split(","):
        run(RELEASED, "keygen", *key.split(), cwd=folder)
    (folder / "north.public").symlink_to("north.pub")
    return folder


@pytest.mark.parametrize("text", list(configurations()))
def test_a_configuration_that_the_release_shows_passes_check(text, keys):
    (keys / "countersign.toml").write_text(completed(text))
    for name in re.findall(r'file = "(.*?)"', text):
        if not (keys / name).exists():
            (keys / name).write_text(SECRET)
    variables = {name: f"{SECRET}-{name}" for name in re.findall(r'env = "(\w+)"', text)}
    variables["DATABASE_URL"] = "postgres://gateway@127.0.0.1/gateway"
    for binary in [RELEASED, BINARY]:
        run(binary, "check", cwd=keys, env=os.environ | variables)


def command_line(binary, *command):
    """Yields each subcommand, option, default, variable and choice that `--help` names."""
    text = run(binary, *command, "--help", text=True).stdout
    text = re.sub(r"\n+ {10}", " ", text)
    for entry in re.findall(r"^ +((?:-\w, )?--[\w-]+|[<\[][A-Z_]+[>\]])(.*)", text, re.MULTILINE):
        names, rest = entry
        notes = re.findall(r"\[(env: \w+|default: \S+(?=\]))", rest)
        choices = "".join(re.findall(r"\[possible values: (.*?)\]", rest)).split(", ")
        notes += filter(None, choices + re.findall(r" - ([\w-]+)", rest))
        notes += ["takes a value"] * rest.startswith(" <")
        yield from ((*command, name) for name in names.split(", "))
        yield from ((*command, names.split()[-1], note) for note in notes)
    for listing in re.findall(r"Commands:\n(.*?)\n\n", text, re.DOTALL):
        for name in set(re.findall(r"^  (\S+)", listing, re.MULTILINE)) - {"help"}:
            yield from command_line(binary, *command, name)


def test_every_command_and_option_remains():
    released = set(command_line(RELEASED))
    assert len(released) > 300
    # The default is the same, but its description now also speaks of converted files.
    assert released - set(command_line(BINARY)) == {("init", "--listen", "default: 127.0.0.1:8080")}
    assert "[default: 127.0.0.1:8080," in cli(".", "init", "--help").stdout


def schema_facts(schema, node, path="", inside=()):
    """Yields each key, choice and bound, with the scheme or signer that it belongs to."""
    if not isinstance(node, dict):
        return
    name, keys = node.get("$ref", "").removeprefix("#/definitions/"), node.get("properties", {})
    if name and name not in inside:
        yield from schema_facts(schema, schema["definitions"][name], path, (*inside, name))
    for variant in [keys[key] for key in ["scheme", "type"] if key in keys]:
        path += "".join(re.findall(r'"(?:const": |enum": \[)("[^"]*")', json.dumps(variant)))
    children = [(f"{path}.{key}", child) for key, child in keys.items()]
    yield from (place for place, _ in children)
    children += [(f"{path}.*", node.get("additionalProperties")), (path, node.get("items"))]
    children += [(path, one) for key in ["anyOf", "oneOf", "allOf"] for one in node.get(key, [])]
    for place, child in children:
        yield from schema_facts(schema, child, place, inside)
    yield from (f"{path} = {choice}" for choice in node.get("enum", []))
    yield from (f"{path} {key} {node[key]}" for key in ["minimum", "maximum"] if key in node)


def test_every_key_and_choice_remains():
    def facts(binary):
        schema = json.loads(run(binary, "schema").stdout)
        return set(schema_facts(schema, schema))

    released = facts(RELEASED)
    assert '.auth.*"hawk".bewit' in released
    assert released - facts(BINARY) == set()


def observations(folder, upstream, nobody):
    """Yields what the metrics, the log, the caller and the upstream show of a few requests."""
    folder.mkdir()
    config = f"""
        [admin]\naddress = '127.0.0.1:0'
        [auth.ci]\nscheme = 'bearer'\ntokens.deploy = '{SECRET}'
        [[route]]\npath = '/shadow'\nauth = ['ci']\nmode = 'shadow'\nupstream = '{upstream.url}'
        [[route]]\npath = '/down'\nauth = ['ci']\nupstream = '{nobody}'
        {upstream.route("ci", options="rate_limit = '1 per hour'")}"""
    calls = [("/", SECRET), ("/", SECRET), ("/", "wrong"), ("/shadow", "wrong"), ("/down", SECRET)]
    gateway = Gateway(folder, config)
    try:
        for number, (path, token) in enumerate(calls):
            headers = {"Authorization": f"Bearer {token}"}
            response = requests.post(gateway.url + path, "body", headers=headers)
            yield number, "verdict", gateway.verdict(response)
            yield from ((number, "response header", name.lower()) for name in response.headers)
            yield from ((number, "log", k, type(v)) for k, v in gateway.log()[number].items())
        yield from (("forwarded", name.lower()) for _, seen, _ in upstream.seen for name in seen)
        upstream.seen.clear()
        for line in requests.get(f"{gateway.others[0]}/metrics").text.splitlines():
            if line.startswith("# TYPE"):
                yield line
            elif not line.startswith("#"):
                yield frozenset(re.findall(r'^\w+|\w+=".*?"', line))
        yield "health", requests.get(f"{gateway.others[0]}/healthz").text
        yield from requests.get(f"{gateway.others[0]}/readyz").json().items()
    finally:
        gateway.kill()


def test_every_metric_log_field_and_header_remains(tmp_path, upstream, monkeypatch):
    nobody = f"http://127.0.0.1:{free_port()}"
    current = set(observations(tmp_path / "current", upstream, nobody))
    monkeypatch.setattr(harness, "BINARY", RELEASED)
    released = set(observations(tmp_path / "released", upstream, nobody))
    assert len(released) > 150
    assert released - current == set()


def test_the_library_still_exports_its_entry_point():
    """Its only other public module is hidden, behind a feature that promises nothing."""

    def exports(tree):
        return set(re.findall(r"^pub .*", (tree / "src/lib.rs").read_text(), re.MULTILINE))

    assert exports(TREE) == {"pub mod internals;", "pub use cli::run;"}
    assert exports(TREE) <= exports(ROOT)
