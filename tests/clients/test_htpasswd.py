"""Password files as Apache's `htpasswd` and OpenSSL write them."""

import base64
import hashlib

import requests
from harness import cli, run

SOURCE = "[auth.a]\nscheme = 'basic'\nhtpasswd = 'users'"
# Their lengths lie either side of each digest's.
PASSWORDS = ["a", "pass:wörd", "x" * 16, "0123456789" * 7, ""]


def htpasswd(*flags):
    return lambda word: run("htpasswd", "-nb", *flags, "u", word, text=True).stdout.strip()[2:]


def openssl(*flags):
    def make(word):
        return run(
            "openssl", "passwd", *flags, "-stdin", input=word + "\n", text=True
        ).stdout.strip()

    return make


def salted_sha1(word):
    digest = hashlib.sha1(word.encode() + b"salt").digest()
    return "{SSHA}" + base64.b64encode(digest + b"salt").decode()


WEAK = [htpasswd(), htpasswd("-s"), openssl("-1"), openssl("-apr1", "-salt", "ab"), salted_sha1]
STRONG = [htpasswd("-B"), htpasswd("-2"), htpasswd("-5", "-r", "1234"), openssl("-6")]


def test_each_kind_of_hash_admits_its_password_alone(tmp_path, start, upstream):
    users = {
        f"user-{kind}-{len(word)}": (word, make(word))
        for kind, make in enumerate(WEAK + STRONG)
        for word in PASSWORDS
        if word or kind < 2
    }
    (tmp_path / "users").write_text("".join(f"{name}:{it[1]}\n" for name, it in users.items()))
    gateway = start(SOURCE + upstream.route("a"))
    for name, (word, _) in users.items():
        assert requests.get(gateway.url, auth=(name, "y" + word)).status_code == 401, name
        assert requests.get(gateway.url, auth=(name, word)).text == name
    assert requests.get(gateway.url, auth=("nobody", "a")).status_code == 401
    assert "line 1 and 21 more are not bcrypt, and have a weak hash" in gateway.messages()


def test_check_judges_each_kind(tmp_path, upstream):
    config = "listen.address = '127.0.0.1:0'\n" + SOURCE + upstream.route("a")
    (tmp_path / "countersign.toml").write_text(config)

    def check(digest):
        (tmp_path / "users").write_text(f"alice:{digest}")
        result = cli(tmp_path, "check", check=False)
        return result.returncode, result.stderr

    for make in STRONG:
        assert check(make("word")) == (0, "")
    for make in WEAK:
        status, message = check(make("word"))
        assert status == 0 and "line 1 is not bcrypt, and has a weak hash" in message
    endless = openssl("-6")("word").replace("$6$", "$6$rounds=999999999$")
    for digest in [htpasswd("-d")("word"), "word", htpasswd()("word")[:-1], endless]:
        status, message = check(digest)
        assert status == 1 and "hash it again" in message, digest
