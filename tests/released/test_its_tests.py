"""The release's own black-box tests, unchanged, against the current binary."""

import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from differences import DIFFERENCES
from harness import BINARY, ROOT
from release import RELEASED, TREE
from stores import Postgres, Redis

EXPECTED = {test: words for tests in DIFFERENCES.values() for test, words in tests.items()}
# These call cargo. Two read the release's source, and the third would rebuild the release over
# the binary under test, so `test_its_rust_tests_on_shared_stores` does its work.
NOT_RUN = [
    "test_installing.py::test_every_dependency_has_a_permissive_licence",
    "test_installing.py::test_the_stated_rust_version_builds_every_dependency",
    "test_fleet.py::test_the_embedded_stores_suite_passes_on_the_shared_ones",
]


@pytest.fixture(scope="module")
def binary():
    """Puts the current binary at the path that the release's Rust tests were compiled with."""
    path = TREE / "target/debug/countersign"
    assert path not in (RELEASED, BINARY.resolve()), f"{path} will be replaced; keep a copy of it"
    path.unlink(missing_ok=True)
    shutil.copy(BINARY, path)
    return path


def run_in_tree(*command, **variables):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    return subprocess.run(command, cwd=TREE, env=os.environ | variables, timeout=3600, **options)


def rust_outcomes(*arguments, **variables):
    """Maps each test to the text of its failure, or to None."""
    programs = [path for path in TREE.glob("target/debug/deps/gateway-*") if not path.suffix]
    program = max(programs, key=os.path.getmtime)
    output = run_in_tree(program, *arguments, RUST_BACKTRACE="0", **variables).stdout
    assert "\ntest result:" in output, output
    # The panic comes first, and the gateway's own messages follow it.
    panics = dict(re.findall(r"^thread '(\S+)'.* panicked at (.*(?:\n.+){1,3})", output, re.M))
    verdicts = re.findall(r"^test (\S+) \.\.\. (\w+)", output, re.M)
    return {test: None if word == "ok" else panics.get(test, word) for test, word in verdicts}


def judge(outcomes, count):
    surprises = []
    for test, failure in outcomes.items():
        words = EXPECTED.get(test.partition("[")[0])
        if words and not failure:
            surprises.append(f"{test} passes, but is listed as a difference")
        elif failure and not (words and words in failure):
            surprises.append(f"{test} fails: {failure}")
    passed = list(outcomes.values()).count(None)
    print(f"\n{passed} of {len(outcomes)} pass")
    assert not surprises, "\n".join(surprises)
    assert len(outcomes) == count


def test_each_difference_has_its_row_on_the_deployment_page():
    page = (ROOT / "docs/deployment.md").read_text()
    assert [row for row in DIFFERENCES if f"\n| {row}" not in page] == []


def test_its_rust_tests(binary):
    judge(rust_outcomes(), 132)


def test_its_rust_tests_on_shared_stores(binary):
    modules = ["credentials::", "exchange::", "limits::", "paste::", "pki::", "webhooks::"]
    with Redis() as redis, Postgres() as postgres:
        stores = {"TEST_REDIS": redis.url, "TEST_POSTGRES": postgres.url}
        judge(rust_outcomes("--skip", "a_full_nonce_store", *modules, **stores), 46)
        assert int(postgres.ask("SELECT COUNT(*) FROM pg_tables WHERE tablename = 'pastes'")) > 10


def test_its_client_tests(binary, tmp_path):
    report = tmp_path / "report.xml"
    options = [f"--deselect=tests/clients/{test}" for test in NOT_RUN]
    result = run_in_tree("pytest", f"--junitxml={report}", *options, COUNTERSIGN=str(binary))
    assert result.returncode in (0, 1), result.stdout
    outcomes = {}
    for case in ElementTree.parse(report).iter("testcase"):
        module = case.get("classname").rpartition(".")[2]
        problems = [f"{problem.tag}: {problem.get('message')}" for problem in case]
        outcomes[f"{module}::{case.get('name')}"] = "\n".join(problems) or None
    judge(outcomes, 206)
