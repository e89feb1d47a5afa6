"""git and the WebDAV suite litmus, through a gateway with several routes to one Apache."""

import os
import random
import re
import shutil
import tempfile
from pathlib import Path

import pytest
import requests
from harness import free_port, run, server

MODULES = ["mpm_event", "authz_core", "authn_core", "alias", "env", "cgid", "dav", "dav_fs"]
APACHE = """
ServerName 127.0.0.1
Listen 127.0.0.1:{port}
User nobody
Group nogroup
PidFile {home}/apache.pid
ErrorLog {home}/error.log
DefaultRuntimeDir {home}
DocumentRoot {home}/files
DavLockDB {home}/locks
<Directory {home}/files/dav>
    Dav On
</Directory>
ScriptAlias /git/ {backend}/
SetEnv GIT_PROJECT_ROOT {home}/repositories
SetEnv GIT_HTTP_EXPORT_ALL
"""
PASSWORD = "correct-horse-battery"


@pytest.fixture(scope="module")
def apache():
    """Its URL and its folder. Apache will not run as root, so the folder is open to all."""
    with tempfile.TemporaryDirectory() as name:
        home, port = Path(name), free_port()
        (home / "files/dav").mkdir(parents=True)
        repository = home / "repositories/project.git"
        run("git", "init", "--bare", "--initial-branch", "main", repository)
        run("git", "-C", repository, "config", "http.receivepack", "true")
        backend = run("git", "--exec-path", text=True).stdout.strip() + "/git-http-backend"
        modules = "".join(
            f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n" for name in MODULES
        )
        config = home / "apache.conf"
        config.write_text(modules + APACHE.format(port=port, home=home, backend=backend))
        if os.getuid() == 0:
            for path in [home, *home.rglob("*")]:
                shutil.chown(path, "nobody")
        # Apache signals its whole process group when it stops.
        with server(port, "apache2", "-DFOREGROUND", "-f", config, start_new_session=True):
            yield f"http://127.0.0.1:{port}", home


@pytest.fixture
def gateway(apache, start, tmp_path):
    url, _ = apache
    run("htpasswd", "-cbB", "-C", 4, tmp_path / "users", "ada", PASSWORD)
    routes = [
        f"path = '/'\nauth = 'anonymous'\nupstream = '{url}'",
        f"path = '/git'\nauth = 'people'\nupstream = '{url}'",
        f"path = '/code'\nauth = 'people'\nupstream = '{url}/git'\nstrip_prefix = true",
        f"path = '/dav'\nauth = 'people'\nupstream = '{url}'",
    ]
    source = "[auth.people]\nscheme = 'basic'\nhtpasswd = 'users'\n"
    return start(source + "".join(f"[[route]]\n{route}\n" for route in routes))


@pytest.mark.parametrize("prefix", ["git", "code"])
def test_git_pushes_and_clones_a_large_commit(prefix, gateway, tmp_path):
    environment = os.environ | {"GIT_CONFIG_GLOBAL": "/dev/null", "GIT_TERMINAL_PROMPT": "0"}
    settings = ["-c", "user.name=test", "-c", "user.email=test@a.test", "-c", "core.compression=0"]

    def git(*arguments, **options):
        return run("git", *settings, *arguments, cwd=tmp_path, env=environment, **options)

    # Past its 1 MiB `http.postBuffer`, git sends the pack in chunks.
    content = random.Random(prefix).randbytes(16 << 20)
    git("init", "--initial-branch", prefix, "work")
    (tmp_path / "work/large").write_bytes(content)
    git("-C", "work", "add", "large")
    git("-C", "work", "commit", "--message", "Add a large file")
    anonymous = f"{gateway.url}/{prefix}/project.git"
    assert git("-C", "work", "push", anonymous, prefix, check=False).returncode != 0
    url = anonymous.replace("://", f"://ada:{PASSWORD}@")
    git("-C", "work", "push", url, prefix)
    git("clone", "--single-branch", "--branch", prefix, url, "copy")
    assert (tmp_path / "copy/large").read_bytes() == content


def litmus(folder, url):
    """The outcome of each of its tests, and its warnings."""
    command = ["litmus", "--keep-going", url, "ada", PASSWORD]
    output = run(*command, cwd=folder, check=False, text=True, errors="replace").stdout
    return re.findall(r"(\w+)\.* (pass|FAIL|SKIPPED|WARNING)", output), output


def test_litmus_finds_nothing_that_apache_alone_does_not_have(apache, gateway, tmp_path):
    direct, _ = litmus(tmp_path, f"{apache[0]}/dav/")
    proxied, output = litmus(tmp_path, f"{gateway.url}/dav/")
    assert sum(outcome == "pass" for _, outcome in direct) > 90
    assert proxied == direct, output


@pytest.mark.parametrize("sources", [["all"], ["all", "staff"]])
def test_a_destination_is_denied_under_any_name_of_the_caller(sources, apache, start, tmp_path):
    url, home = apache
    run("htpasswd", "-cbB", "-C", 4, tmp_path / "staff", "ada", PASSWORD)
    shutil.copy(tmp_path / "staff", tmp_path / "all")
    run("htpasswd", "-bB", "-C", 4, tmp_path / "all", "bob", PASSWORD)
    guarded = f"/dav/guarded-{len(sources)}"
    gateway = start(
        "".join(f"[auth.{it}]\nscheme = 'basic'\nhtpasswd = '{it}'\n" for it in ["all", "staff"])
        + f"[[route]]\npath = '/dav'\nauth = {sources}\nupstream = '{url}'\n"
        + f"[[route]]\npath = '{guarded}'\nauth = ['all', 'staff']\nupstream = '{url}'\n"
        + "deny = ['staff:ada']"
    )

    def status(user, method, path, **headers):
        login = (user, PASSWORD)
        return requests.request(method, gateway.url + path, auth=login, headers=headers).status_code

    assert status("ada", "PUT", "/dav/draft") in (201, 204)
    assert status("ada", "PUT", guarded) == 403
    assert status("ada", "COPY", "/dav/draft", Destination=gateway.url + guarded) == 403
    assert not (home / f"files{guarded}").exists()
    assert status("bob", "COPY", "/dav/draft", Destination=gateway.url + guarded) == 201
