"""PostgreSQL as operators run it: behind PgBouncer, with a standby, and with few permissions."""

import contextlib
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests
from harness import cli, eventually
from replicas import Address, PgBouncer, Standby
from stored_formats import STORES, configure, unpack, version
from stores import Postgres
from test_fleet import SECRET, SERVICES, SOURCES, TOKEN, each, readiness, status
from test_stored_formats import check_whole

BACKENDS = "SELECT COUNT(*) FROM pg_stat_activity WHERE backend_type = 'client backend'"


@pytest.fixture(scope="module")
def server():
    with Postgres() as server:
        yield server


@pytest.fixture
def postgres(server):
    server.ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public; DROP ROLE IF EXISTS app")
    server.ask("GRANT USAGE ON SCHEMA public TO PUBLIC")
    return server


def config(url, timeout=5):
    return f"{SOURCES}{SERVICES}[store]\npostgres = '{url}'\npostgres_timeout = {timeout}\n"


def through(server, mode, **options):
    if mode == "direct":
        return contextlib.nullcontext(server)
    return PgBouncer(server, mode, **options)


def paste(gateway):
    return status(gateway, TOKEN, "/paste", os.urandom(16))


def round_trip(gateway):
    content = os.urandom(16)
    created = requests.post(f"{gateway.url}/paste", content, headers=TOKEN)
    assert created.status_code == 201, gateway.messages()
    assert requests.get(gateway.url + created.json()["raw"], headers=TOKEN).content == content
    return created.json()["raw"], content


def backends(server):
    """Without the one that asks."""
    return int(server.ask(BACKENDS)) - 1


@contextlib.contextmanager
def locked(server, table):
    """Gives a function that runs statements in the lock's transaction."""
    command = [server.bin / "psql", "-qAt", server.url]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as psql:
        psql.stdin.write(f"BEGIN; LOCK TABLE {table}; SELECT 1;\n".encode())
        psql.stdin.flush()
        assert psql.stdout.readline() == b"1\n"
        yield lambda text: psql.stdin.write(f"{text}\n".encode())


def waiting(server):
    return int(server.ask("SELECT COUNT(*) FROM pg_locks WHERE NOT granted"))


@pytest.mark.parametrize("mode", ["session", "transaction"])
def test_a_kept_store_opens_whole_through_pgbouncer(mode, postgres, start, upstream, tmp_path):
    answers = unpack(STORES / "format-1", tmp_path, postgres)
    with PgBouncer(postgres, mode) as pooler:
        gateway = start(configure(tmp_path, upstream.url, upstream.url, pooler.url))
        check_whole(gateway, answers, upstream)
        assert readiness(gateway).ok


def test_gateways_share_two_backends_and_leave_nothing_on_them(postgres, start, tmp_path):
    # With these, its backends start as the gateway's own would.
    options = "client_encoding=UTF8 datestyle='ISO, MDY' timezone=UTC"
    with PgBouncer(postgres, "transaction", 2, options) as pooler:
        gateways = each(lambda name: start(config(pooler.url, 20), tmp_path / name), "ab")
        each(round_trip, gateways * 40)
        left = (
            "SELECT (SELECT COUNT(*) FROM pg_prepared_statements)"
            " + (SELECT COUNT(*) FROM pg_settings WHERE name ~ 'timeout' AND source = 'session')"
        )
        assert set(each(lambda _: postgres.ask(left, pooler.url), range(4))) == {"0"}


def test_a_store_is_copied_through_pgbouncer(postgres, start, upstream, tmp_path):
    answers = unpack(STORES / "format-1", tmp_path, None)
    with PgBouncer(postgres, "transaction") as pooler:
        text = configure(tmp_path, upstream.url, upstream.url, pooler.url)
        (tmp_path / "countersign.toml").write_text(text)
        cli(tmp_path, "store", "copy")
        check_whole(start(text), answers, upstream)


def test_a_direct_connection_keeps_its_prepared_statements(postgres, start):
    gateway = start(config(postgres.url))
    postgres.ask(
        "CREATE TABLE seen (count BIGINT); CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql"
        " AS 'BEGIN INSERT INTO seen SELECT COUNT(*) FROM pg_prepared_statements; RETURN NEW; END';"
        "CREATE TRIGGER note AFTER INSERT ON pastes FOR EACH ROW EXECUTE FUNCTION note()"
    )
    round_trip(gateway)
    assert int(postgres.ask("SELECT count FROM seen")) > 0


@pytest.mark.parametrize("mode", ["direct", "transaction"])
def test_a_locked_table_takes_no_more_than_eight_backends(mode, postgres, start):
    with through(postgres, mode) as entry:
        gateway = start(config(entry.url, 1))
        path, _ = round_trip(gateway)

        def impatient(turn):
            """Half of the callers leave before the answer."""
            with contextlib.suppress(requests.Timeout):
                options = {"headers": TOKEN, "timeout": 0.2 if turn % 2 else 30}
                if turn % 4 < 2:
                    return requests.get(gateway.url + path, **options).status_code
                return requests.post(f"{gateway.url}/paste", str(turn), **options).status_code

        with locked(postgres, "pastes"), ThreadPoolExecutor(16) as pool:
            answers, most = [pool.submit(impatient, turn) for turn in range(64)], 0
            while not all(answer.done() for answer in answers):
                most = max(most, backends(postgres) - 1)
            assert {answer.result() for answer in answers} - {None} == {503}
            assert 4 < most <= 8
            waiting = f"{BACKENDS} AND wait_event_type = 'Lock'"
            eventually(lambda: postgres.ask(waiting) == "0", "the server to give up too")
        round_trip(gateway)


def test_the_servers_defaults_weaken_no_transaction(postgres, start):
    postgres.ask(
        "CREATE ROLE app LOGIN; GRANT CREATE ON SCHEMA public TO app;"
        "ALTER ROLE app SET default_transaction_isolation = serializable;"
        "ALTER ROLE app SET synchronous_commit = off"
    )
    gateway = start(config(postgres.url.replace("postgres@", "app@"), 20))
    postgres.ask("ALTER TABLE pastes ADD mode TEXT DEFAULT current_setting('synchronous_commit')")
    assert set(each(lambda _: paste(gateway), range(40))) == {201}
    assert postgres.ask("SELECT DISTINCT mode FROM pastes") == "local"


@pytest.mark.parametrize("mode", ["direct", "transaction"])
def test_connections_to_a_standby_are_dropped(mode, postgres, start):
    with (
        Standby(postgres) as standby,
        Address(postgres) as address,
        through(address, mode) as entry,
    ):
        gateway = start(config(entry.url))
        path, content = round_trip(gateway)
        standby.catch_up()
        address.move_to(standby)
        postgres.ask(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
            " WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
        )
        eventually(lambda: "read-only" in readiness(gateway).text, "the news")
        assert set(each(lambda _: paste(gateway), range(12))) == {503}
        assert requests.get(gateway.url + path, headers=TOKEN).content == content

        standby.ask("SELECT pg_wal_replay_pause()")
        address.move_to(postgres)
        if mode == "direct":
            assert [paste(gateway) for _ in range(12)] == [201] * 12
        else:
            # Each attempt rids PgBouncer of one backend on the standby.
            assert [paste(gateway) for _ in range(12)][4:] == [201] * 8
        eventually(lambda: backends(standby) == 0 or not readiness(gateway), "the last to close")
        each(round_trip, [gateway] * 12)


@pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "silent"])
def test_a_failover_to_a_synchronous_standby_loses_nothing(end, start):
    with (
        Postgres() as primary,
        Standby(primary, synchronous=True) as standby,
        Address(primary) as address,
    ):
        gateway = start(config(address.url, 4))
        stored = each(round_trip, [gateway] * 12)
        primary.signal(end)
        standby.promote()
        address.move_to(standby)
        round_trip(gateway)
        for path, content in stored:
            assert requests.get(gateway.url + path, headers=TOKEN).content == content
        assert readiness(gateway).ok


def test_commits_that_wait_for_a_standby_keep_their_places(start):
    with Postgres() as primary:
        gateway = start(config(primary.url, 1))
        paths = [round_trip(gateway)[0] for _ in range(12)]
        primary.ask("UPDATE pastes SET accessed_at = accessed_at - 9")
        Standby.require_standby(primary, "absent")
        time.sleep(0.2)
        # Each read notes its time, in a row of its own.
        each(lambda path: requests.get(gateway.url + path, headers=TOKEN), paths, 4)
        assert paste(gateway) == 503
        assert 0 < int(primary.ask(f"{BACKENDS} AND wait_event = 'SyncRep'")) <= 4
        Standby.require_standby(primary, "")
        eventually(lambda: paste(gateway) == 201, "a commit")


def check_named(gateway, words):
    answer = readiness(gateway)
    assert answer.status_code == 503 and paste(gateway) == 503
    for text in (gateway.messages(), answer.json()["records"]):
        assert "misconfigured" in text and words in text and "unavailable" not in text


def test_a_missing_permission_is_named_until_it_is_granted(postgres, start, tmp_path):
    postgres.ask("CREATE ROLE app LOGIN")
    gateway = start(config(postgres.url.replace("postgres@", "app@")))
    check_named(gateway, "permission denied for schema public")

    cli(tmp_path, "store", "migrate", "--postgres", postgres.url)
    postgres.ask("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app")
    assert readiness(gateway).ok
    round_trip(gateway)

    postgres.ask("REVOKE INSERT ON chunks FROM app")
    gateway.kill()
    gateway.start()
    check_named(gateway, "INSERT on chunks")


@pytest.mark.parametrize(
    ("mode", "old", "new", "words"),
    [
        ("direct", "postgres@", "nobody@", 'role "nobody" does not exist'),
        ("direct", "/postgres'", "/absent'", 'database "absent" does not exist'),
        ("direct", "/postgres'", "/postgres?options=-csearch_path%3Dabsent'", "`search_path`"),
        ("direct", "/postgres'", "/postgres?sslmode=require'", "TLS"),
        ("session", "postgres@", "nobody@", "authentication failed"),
        ("session", "/postgres'", "/absent'", "no such database"),
        ("session", "/postgres'", "/postgres?options=-cwork_mem%3D9MB'", "ALTER ROLE"),
        ("statement", "", "", "`pool_mode`"),
    ],
)
def test_a_mistake_in_the_url_is_no_outage(mode, old, new, words, postgres, start):
    with through(postgres, mode) as entry:
        check_named(start(config(entry.url).replace(old, new)), words)


def test_a_wrong_password_is_named_and_not_shown(postgres, start):
    postgres.ask("CREATE ROLE app LOGIN PASSWORD 'right'")
    rules = Path(postgres.folder, "pg_hba.conf")
    before = rules.read_text()
    rules.write_text("host all app 127.0.0.1/32 scram-sha-256\n" + before)
    try:
        postgres.ask("SELECT pg_reload_conf(), pg_sleep(0.2)")
        gateway = start(config(postgres.url.replace("postgres@", "app:MARKER@")))
        check_named(gateway, "password authentication failed")
        assert "MARKER" not in gateway.messages() + readiness(gateway).text
    finally:
        rules.write_text(before)
        postgres.ask("SELECT pg_reload_conf(), pg_sleep(0.2)")


def test_another_programs_tables_are_named(postgres, start):
    postgres.ask("CREATE TABLE files (name TEXT)")
    check_named(start(config(postgres.url)), "a schema of its own")


def test_an_upgrade_that_cannot_migrate_leaves_the_old_process(postgres, start, tmp_path):
    gateway = start(config(postgres.url, 1))
    unpack(STORES / "format-1", tmp_path, postgres)
    with locked(postgres, "shared_values"):
        gateway.process.send_signal(signal.SIGUSR2)
        eventually(lambda: "not upgraded" in gateway.messages(), "the refusal")
    assert gateway.process.poll() is None and version(tmp_path, postgres) == 1


def test_retention_spares_a_file_that_is_being_sent_again(postgres, start, tmp_path):
    exchange = "[exchange]\ninbox = 'in'\n"
    exchange += "subscriptions.again = { senders = 'ci:deploy', allow_duplicates = true }\n"
    gateway = start(config(postgres.url, 30) + exchange)
    assert status(gateway, TOKEN, "/exchange/file", b"twice") == 200
    [delivered] = (tmp_path / "in").iterdir()
    delivered.unlink()

    psql = [postgres.bin / "psql", "-qAt", postgres.url]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ThreadPoolExecutor() as pool, subprocess.Popen(psql, **pipes) as holder:
        print("BEGIN; LOCK outbox IN SHARE MODE; SELECT 1;", file=holder.stdin, flush=True)
        assert holder.stdout.readline() == "1\n"
        again = pool.submit(status, gateway, TOKEN, "/exchange/file", b"twice")
        eventually(lambda: waiting(postgres), "the upload")
        gateway.reload("[exchange]", "[exchange]\nmax_total = 1")
        files = "SELECT id FROM files"
        eventually(lambda: waiting(postgres) > 1 or not postgres.ask(files), "the sweep")
    assert again.result() == 200
    assert delivered.read_bytes() == b"twice"


def test_sealing_a_ca_anew_does_not_undo_its_replacement(postgres, start):
    gateway = start(config(postgres.url, 30))
    url = f"{gateway.url}/paste/pki"

    def post(action, name):
        return requests.post(f"{url}/{action}", json={"common_name": name}, headers=TOKEN)

    assert post("ca", "new").status_code == 201
    postgres.ask("UPDATE shared_values SET name = 'next' WHERE name = 'pki/ca'")
    assert post("ca", "old").status_code == 201
    gateway.reload(f'ca_password = "{SECRET}"', f'ca_password = ["another-{SECRET}", "{SECRET}"]')
    sealing = "SELECT 1 FROM pg_stat_activity WHERE query LIKE 'UPDATE shared_values%'"
    with ThreadPoolExecutor() as pool, locked(postgres, "shared_values IN SHARE MODE") as tell:
        issued = pool.submit(post, "issue", "alice")
        eventually(lambda: postgres.ask(f"{sealing} AND wait_event_type = 'Lock'"), "the sealing")
        tell("DELETE FROM shared_values WHERE name = 'pki/ca';")
        tell("UPDATE shared_values SET name = 'pki/ca' WHERE name = 'next'; COMMIT;")
    assert issued.result().status_code == 201
    assert requests.get(url, headers=TOKEN).json()["common_name"] == "new"


def test_a_retry_does_not_promise_a_file_that_retention_is_removing(postgres, start):
    gateway = start(config(postgres.url, 30) + "[exchange]\ninbox = 'in'\n")
    assert status(gateway, TOKEN, "/exchange/file", b"refused") == 200
    eventually(lambda: not postgres.ask("SELECT file FROM outbox"), "an empty outbox")
    postgres.ask("INSERT INTO refusals SELECT id, 'south', 1, 0, 'refused', 1 FROM files")
    with ThreadPoolExecutor() as pool, locked(postgres, "chunks"):
        gateway.reload("[exchange]", "[exchange]\nmax_total = 1")
        eventually(lambda: waiting(postgres), "the sweep")
        retry = pool.submit(cli, gateway.folder, "outbox", "retry")
        eventually(lambda: waiting(postgres) > 1, "the retry")
    assert retry.result().stdout == "Due again: 0\n"
    assert postgres.ask("SELECT id FROM files UNION SELECT file FROM outbox") == ""
