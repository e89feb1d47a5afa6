"""The README's commands, the Debian package, and what the docs link to."""

import json
import os
import re
import shutil

from harness import BINARY, ROOT, cli, free_port, run

LICENCES = {"Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "CC0-1.0", "ISC", "MIT", "Zlib"}
LICENCES |= {"BSL-1.0", "CDLA-Permissive-2.0", "Unicode-3.0"}


def test_the_readmes_three_commands(tmp_path, upstream):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (commands,) = [block for block in blocks if "countersign init" in block]
    address = f"127.0.0.1:{free_port()}"
    commands = commands.replace("http://127.0.0.1:3000", f"{upstream.url} --listen {address}")
    # A person takes a moment to type the next line.
    pause = f"& trap 'kill $!' EXIT; until curl -so /dev/null {address}; do sleep 0.1; done"
    script = commands.replace("127.0.0.1:8080", address).replace("&", pause)
    variables = os.environ | {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
    run("bash", "-ec", script, cwd=tmp_path, env=variables)
    assert [headers["X-Auth-Subject"] for _, headers, _ in upstream.seen] == ["client"]


def test_the_package_has_a_working_binary_and_configuration(tmp_path, start, upstream):
    run("scripts/build-deb", BINARY, tmp_path, cwd=ROOT)
    (package,) = tmp_path.glob("*.deb")
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends", text=True).stdout
    run("dpkg-deb", "--extract", package, tmp_path / "root")
    run(tmp_path / "root/usr/bin/countersign", "keygen", "secret", "client", cwd=tmp_path)
    text = (tmp_path / "root/etc/countersign/countersign.toml").read_text()
    for old, new in [("/var/lib/", ""), (":8080", ":0"), ("http://127.0.0.1:3000", upstream.url)]:
        text = text.replace(old, new)
    (tmp_path / "countersign.toml").write_text(text)
    assert cli(tmp_path, "request", start(None).url).stdout.strip() == "client"
    shutil.rmtree(tmp_path / "root")


def test_every_dependency_has_a_permissive_licence():
    listing = run(
        "cargo",
        "tree",
        "--locked",
        "-e",
        "normal",
        "--prefix",
        "none",
        "-f",
        "{l}|{p}",
        cwd=ROOT,
        text=True,
    )
    lines = set(listing.stdout.splitlines())
    assert len(lines) > 100
    # The project is built on `hawk`, whose licence binds only that crate's own files.
    lines.remove(next(line for line in lines if line.startswith("MPL-2.0|hawk v")))
    assert "[`hawk`](https://crates.io/crates/hawk)" in (ROOT / "README.md").read_text()
    for line in lines:
        terms = line.split("|")[0].split(" AND ")
        assert all(LICENCES & set(re.findall(r"[\w.-]+", term)) for term in terms), line


def test_the_stated_rust_version_builds_every_dependency():
    command = [
        "cargo",
        "metadata",
        "--locked",
        "--format-version=1",
        "--filter-platform=host-tuple",
    ]
    packages = json.loads(run(*command, cwd=ROOT).stdout)["packages"]
    minors = [int((package["rust_version"] or "1.0").split(".")[1]) for package in packages]
    version = f"1.{max(minors)}"
    assert f'rust-version = "{version}"' in (ROOT / "Cargo.toml").read_text()
    assert f"Rust {version} or later" in (ROOT / "README.md").read_text()


def test_every_link_in_the_docs_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for path, _, anchor in (
            link.partition("#") for link in re.findall(r"\]\((?!http)(.*?)\)", page.read_text())
        ):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
                ], (page, anchor)


def test_the_chart_shows_the_current_figures():
    drawn = run("python3", ROOT / "benches/chart.py", text=True).stdout
    assert drawn.count("<rect x=") >= 10
    assert drawn == (ROOT / "docs/performance.svg").read_text()
