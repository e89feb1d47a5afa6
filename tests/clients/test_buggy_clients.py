"""`explain` against 40 clients in six languages, written with no knowledge of its search."""

import base64
import json
import shutil
import subprocess
import sys
import time

import pytest
from harness import BINARY, ROOT, run

SOURCE = ROOT / "tests/clients/buggy"
# What the diagnosis of each client must say.
WORDS = {
    "java-jwt-base64-decoded-secret": "decoded the secret from base64",
    "java-jwt-no-exp": "no `exp`",
    "java-hawk-port-minus-one": "port as `-1`",
    "java-signed-url-milliseconds": "milliseconds",
    "java-basic-no-space": "one space",
    "java-exchange-crypto-iso-date": "Date is written as",
    "java-http-signature-der": "in DER",
    "python-jwt-naive-utc": "local time",
    "python-shaarli-hex-signature": "in hex",
    "python-hawk-body-serialized-twice": "JSON with no spaces",
    "python-signed-url-signs-encoded": "still percent-encoded",
    "python-basic-bytes-repr": "Python prints bytes",
    "python-exchange-crypto-local-time": "local time",
    "python-http-signature-hex-digest": "Content-Digest is in hex",
    "node-jwt-milliseconds": "milliseconds",
    "node-hawk-pathname": "without the query",
    "node-signed-url-plain-base64": "wrong base64 alphabet or padding",
    "node-bearer-bare-token": "lacks its first word",
    "node-exchange-crypto-der": "in DER",
    "node-http-signature-final-newline": "trailing newline",
    "node-github-reserialized": "JSON with no spaces",
    "php-jwt-base64-of-hex": "base64 of hex",
    "php-shaarli-plain-base64": "wrong base64 alphabet or padding",
    "php-hawk-single-quotes": "a backslash and an n",
    "php-signed-url-unsorted": "not sorted",
    "php-http-signature-unquoted-names": "without the quotes",
    "php-stripe-swapped-arguments": "swapped",
    "php-standard-undecoded-secret": "did not decode it",
    "rust-jwt-untrimmed-key": "secret has a trailing newline",
    "rust-shaarli-hs256": "SHA-256",
    "rust-hawk-no-final-newline": "last newline",
    "rust-exchange-crypto-final-newline": "trailing newline",
    "rust-http-signature-no-question-mark": "leading ?",
    "rust-slack-unpadded-hex": "leading zero",
    "shell-hawk-form-content-type": "Content-Type",
    "shell-signed-url-bare-plus": "literal +",
    "shell-bearer-quoted": "in quotes",
    "shell-basic-echo-newline": "trailing newline",
    "shell-http-signature-digest-uncovered": "no signed Content-Digest",
    "shell-github-echo-newline": "newline at its end",
}
COMMANDS = {
    "java": ["java", SOURCE / "Clients.java"],
    "python": [sys.executable, SOURCE / "clients.py"],
    "node": ["node", SOURCE / "clients.js"],
    "php": ["php", SOURCE / "clients.php"],
    "rust": ["./clients"],
    "shell": ["bash", SOURCE / "clients.sh"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("buggy")
    shutil.copy(SOURCE / "countersign.toml", folder)
    run("bash", SOURCE / "keys.sh", cwd=folder)
    run("rustc", "--edition=2021", "-Dwarnings", "-o", folder / "clients", SOURCE / "clients.rs")
    return folder


def diagnoses(folder, *command):
    """The mistakes that are named for each request that the command prints."""
    lines, now, found = run(*command, cwd=folder).stdout.splitlines(), str(int(time.time())), {}
    for client in map(json.loads, lines):
        (folder / "request").write_bytes(base64.b64decode(client["request"]))
        arguments = ["explain", "--json", "--at", now, "request"]
        report = subprocess.run([BINARY, *arguments], cwd=folder, capture_output=True, check=False)
        found[client["name"]] = json.loads(report.stdout)["mistakes"]
    return found


@pytest.mark.parametrize("language", COMMANDS)
def test_each_mistake_is_named(language, folder):
    found = diagnoses(folder, *COMMANDS[language])
    assert set(found) == {name for name in WORDS if name.startswith(language)}
    for name, mistakes in found.items():
        assert any(WORDS[name] in sentence for sentence in mistakes), (name, mistakes)


def test_the_same_steps_without_a_mistake_draw_no_diagnosis(folder):
    found = diagnoses(folder, *COMMANDS["python"], "correct")
    assert found and not any(found.values())
