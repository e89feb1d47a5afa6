"""PyPI's shaarli-client, through the gateway, against Debian's Shaarli."""

import json
import shutil
import time

import jwt
import pytest
import requests
from harness import ROOT, free_port, server
from shaarli_client.client import ShaarliV1Client

SECRET = "a1b2c3d4e5f6"


@pytest.fixture
def shaarli(tmp_path):
    application = tmp_path / "usr/share/shaarli"
    shutil.copytree(ROOT / ".tools/shaarli/usr/share/shaarli", application, symlinks=True)
    for name in ["index.php", "init.php", "application/config/ConfigManager.php"]:
        text = (application / name).read_text()
        for folder in ["/usr/share/shaarli", "/var/lib/shaarli", "/var/cache/shaarli"]:
            text = text.replace(folder, f"{tmp_path}{folder}")
        (application / name).write_text(text)
    for folder in ["lib/shaarli/data", "cache/shaarli/tmp", "cache/shaarli/pagecache"]:
        (tmp_path / "var" / folder).mkdir(parents=True)
    settings = {
        "credentials": {"login": "test", "salt": "x", "hash": "x"},
        "general": {"title": "Test", "timezone": "UTC", "retrieve_description": False},
        "api": {"enabled": True, "secret": SECRET},
        "updates": {"check_updates": False},
        "thumbnails": {"mode": "none"},
    }
    config = tmp_path / "var/lib/shaarli/data/config.json.php"
    config.write_text(f"<?php /*\n{json.dumps(settings)}\n*/ ?>")
    port = free_port()
    php = ["php", "-d", f"session.save_path={tmp_path}", "-S", f"127.0.0.1:{port}"]
    with server(port, *php, cwd=application):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def gateway(start, shaarli):
    return start(f"""
        [auth.app]
        scheme = "shaarli"
        secret = "{SECRET}"
        [[route]]
        path = "/api"
        auth = ["app"]
        upstream = "{shaarli}"
        errors = "shaarli"
    """)


def test_the_client_creates_finds_and_deletes_a_bookmark(gateway):
    client = ShaarliV1Client(gateway.url, SECRET)
    before = client.get_info().json()["global_counter"]
    link = {"url": "https://example.com/é", "title": "two words", "tags": ["a"], "private": True}
    created = client.post_link(link)
    assert created.status_code == 201
    found = client.get_links({"searchterm": ["two", "words"]}).json()
    assert [link["id"] for link in found] == [created.json()["id"]]
    assert client.delete_link(found[0]["id"], {}).status_code == 204
    assert client.get_info().json()["global_counter"] == before


def test_a_wrong_secret_stops_at_the_gateway(gateway):
    response = ShaarliV1Client(gateway.url, "f6e5d4c3b2a1").get_info()
    assert gateway.verdict(response) == (401, "bad_signature")


def test_gateway_and_shaarli_give_the_same_answers(gateway, shaarli):
    def token(age=0, algorithm="HS512"):
        return jwt.encode({"iat": int(time.time()) - age}, SECRET, algorithm)

    for credential, status in [
        (token(), 200),
        (token(age=500), 200),
        (token(age=600), 401),
        (token(age=-60), 401),
        (token(algorithm="HS256"), 401),
        (token() + "==", 401),
        (token().replace(".e", ".f"), 401),
    ]:
        headers = {"Authorization": f"Bearer {credential}"}
        ours, theirs = (
            requests.get(f"{url}/api/v1/info", headers=headers) for url in [gateway.url, shaarli]
        )
        assert (ours.status_code, ours.json()) == (theirs.status_code, theirs.json())
        assert ours.status_code == status
        assert (gateway.verdict(ours)[1] is None) == (status == 200)
