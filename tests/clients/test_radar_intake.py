"""Subscriptions, duplicates, the watched folder and the monitoring routes."""

import datetime
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness import cli, eventually
from radar_files import radar_file, where
from radar_node import caller, configure, files_below, inline, metrics, post, stored
from stores import Postgres

SCANS = inline(where("/what/object", "in", ["SCAN"]))


@pytest.fixture(params=["sqlite", "postgres"])
def store(request):
    if request.param == "sqlite":
        yield ""
    else:
        with Postgres() as server:
            yield f"\n[store]\npostgres = '{server.url}'"


def test_subscriptions_say_what_is_taken_and_where_it_goes(start, tmp_path):
    keys = f"""
        inbox = "all"
        inbox_name = {{ SCAN = "scan/${{_baltrad/source_name}}", default = "${{/what/object}}" }}
        subscriptions.scans = {{ senders = "token:north", filter = {SCANS} }}
        subscriptions.rest.senders = "token:south"
        inboxes.south = {{ path = "south", name = "${{/what/object}}", subscriptions = "rest" }}
        inboxes.profiles = {{ path = "profiles", name.VP = "${{/what/time}}" }}
        inboxes.scans = {{ path = "scans", name = "${{/what/object}}", filter = {SCANS} }}
    """
    gateway = start(configure(tmp_path, keys))
    for sender, kind, is_taken in [
        ("north", "PVOL", False),
        ("reader", "SCAN", False),
        ("north", "SCAN", True),
        ("south", "PVOL", True),
        ("south", "VP", True),
    ]:
        response = post(gateway, radar_file(kind=kind), sender)
        assert (response.status_code, "Location" in response.headers) == (200, is_taken)
    assert len(stored(gateway)) == 3
    assert [files_below(tmp_path / name) for name in ["all", "south", "profiles", "scans"]] == [
        ["PVOL", "VP", "scan/seang"],
        ["PVOL", "VP"],
        ["080500"],
        ["SCAN"],
    ]


def test_a_duplicate_is_found_by_its_attributes_from_any_sender(start, tmp_path, store):
    keys = """
        subscriptions.all = {}
        subscriptions.again = { senders = "token:reader", allow_duplicates = true }
        inboxes.again = { path = "again", name = "file", subscriptions = "again" }
    """
    gateway, first = start(configure(tmp_path, keys + store)), radar_file()
    copies = [first, first + b"\0", radar_file(), radar_file(file_format="latest")]
    with ThreadPoolExecutor(4) as pool:
        responses = pool.map(post, [gateway] * 4, copies, ["north", "south"] * 2)
    assert sorted(response.status_code for response in responses) == [200, 409, 409, 409]
    gateway.kill()
    gateway.start()
    assert post(gateway, first, "monitor").status_code == 409
    assert post(gateway, radar_file(angles=[1.0])).status_code == 200
    for _ in range(2):
        assert post(gateway, first, "reader").status_code == 200
        assert (tmp_path / "again/file").read_bytes() == first
        (tmp_path / "again/file").unlink()
    assert len(stored(gateway)) == 3


def test_the_monitoring_routes_answer_as_baltrads_do(start, tmp_path, store):
    gateway = start(configure(tmp_path, "monitors = 'token:monitor'" + store))
    now = datetime.datetime.now(datetime.UTC).replace(microsecond=0, tzinfo=None)
    late = now - datetime.timedelta(minutes=10)
    for content, sender, status in [
        (radar_file(time=late), "north", 200),
        (radar_file(time=late, angles=[1.5]), "north", 200),
        (radar_file(time=late), "south", 409),
        (radar_file("NOD:seosd", "PVOL", now), "south", 200),
        (radar_file("NOD:dkaal", time="20990101000000"), "reader", 200),
    ]:
        assert post(gateway, content, sender).status_code == status

    def ask(path, name="monitor", **question):
        return requests.get(gateway.url + path, json=question, headers=caller(name))

    assert ask("/supervise/", "north").status_code == 403
    assert ask("/supervise/", "reader").headers["Content-Type"] == "text/plain"
    usual = {"source": "seang", "origins": "", "object_type": None, "limit": 900, "count": 1}
    for changes, status in [
        ({}, "OK"),
        ({"limit": "300"}, "ERROR"),
        ({"source": "sehuv"}, "ERROR"),
        ({"source": "sehuv,seosd", "limit": 300}, "OK"),
        ({"object_type": "PVOL"}, "ERROR"),
        ({"origins": "north", "count": 2, "entrylimit": 300, "delay": 900}, "OK"),
        ({"origins": "north", "count": 3}, "ERROR"),
        ({"delay": 300}, "ERROR"),
        ({"source": "seang') OR ('1' = '1"}, "ERROR"),
    ]:
        assert ask("/supervise/", **usual | changes).json() == {"status": status}, changes
    for limit, status in [(15, "OK"), (5, "ERROR")]:
        answer = ask("/filearrival/", source="seang", object_type="SCAN", limit=limit)
        assert answer.json() == {"status": status}
    for wrong in [{"limit": "soon"}, {"source": ["seang"]}, {"source": "\0"}, {"filter": "1=1"}]:
        assert ask("/supervise/", **wrong).status_code == 400

    def rows(spid="server-incomming", **question):
        return ask("/statistics/", spid=spid, **question).json()

    assert {"spid": "server-duplicates", "totals": True} in ask("/statistics/ids").json()
    totals = rows(totals=True, sources="seang")
    assert [(row["origin"], row["counter"]) for row in totals] == [("north", 2), ("south", 1)]
    assert set(totals[0]) == {"spid", "origin", "source", "counter", "updated_at"}
    [entry] = rows("server-duplicates")
    arrival = datetime.datetime.fromisoformat(entry.pop("entrytime"))
    assert len(entry.pop("hashid")) == 64 and entry.pop("optime") >= 0
    assert entry == {
        "spid": "server-duplicates",
        "origin": "south",
        "source": "seang",
        "optime_info": None,
        "delay": (arrival - late).seconds,
        "datetime": late.isoformat(),
        "object_type": "SCAN",
        "elevation_angle": 0.5,
    }
    fresh = rows(filter=f"datetime>={now:%Y%m%d%H%M} && delay>=0&&entrytime<20990101000000")
    assert [row["source"] for row in fresh] == ["seosd"]
    times = [row["optime"] for row in rows("server-filehandling", origins="north")]
    [mean] = rows("server-filehandling", origins="north", method="average")
    assert mean["average"] == sum(times) / 2 and rows("other") == []

    ages = {name: age for name, age in metrics(gateway).items() if "radar=" in name}
    # A nominal time in the future counts as the time of arrival.
    for radar, least in [("seang", 600), ("seosd", 0), ("dkaal", 0)]:
        assert least <= ages.pop(f'newest_file_age_seconds{{radar="{radar}"}}') < least + 120
    assert ages == {}


def test_a_watched_folder_gives_up_only_complete_files(start, tmp_path):
    keys = """
        watch.local = { path = "in", settle = "200ms" }
        subscriptions.local.senders = "watch:local"
        inbox = "out"
        inbox_name = "${/what/object}"
    """
    folder, volume, profile = tmp_path / "in", radar_file(kind="PVOL"), radar_file(kind="VP")
    folder.mkdir()
    (folder / "early.h5").write_bytes(radar_file())
    (folder / "half.h5").write_bytes(volume[:-100])
    (tmp_path / "secret.h5").write_bytes(radar_file(kind="COMP"))
    (folder / "link.h5").symlink_to(tmp_path / "secret.h5")
    gateway = start(configure(tmp_path, keys))
    eventually(lambda: not (folder / "early.h5").exists(), "the first file")

    with open(folder / "open.h5", "wb", buffering=0) as writer:
        writer.write(profile)
        (folder / "next.h5.tmp").write_bytes(radar_file(kind="ELEV"))
        time.sleep(0.6)
        (folder / "copy.h5").write_bytes(radar_file())
        (folder / "unknown.h5").write_bytes(radar_file("NOD:searl"))
        eventually(lambda: "no single radar" in gateway.messages(), "the refusal")
        assert files_below(tmp_path / "out") == ["SCAN"]
        writer.write(b"more")
    with open(folder / "half.h5", "ab") as writer:
        writer.write(volume[-100:])
    left = ["link.h5", "next.h5.tmp", "refused/unknown.h5"]
    eventually(lambda: files_below(folder) == left, "the other files")
    assert [(tmp_path / "out" / name).read_bytes() for name in ["PVOL", "VP"]] == [
        volume,
        profile + b"more",
    ]
    assert [file["sender"] for file in stored(gateway)] == ["watch:local"] * 3


def test_a_reload_does_not_take_a_file_from_its_writer(start, tmp_path):
    keys = "max_file = 100\nwatch.local = { path = 'in', settle = '200ms' }"
    gateway, folder = start(configure(tmp_path, keys, sources=False)), tmp_path / "in"
    eventually(folder.exists, "the folder")

    def pass_through(name):
        (folder / name).write_text(name)
        eventually(lambda: not (folder / name).exists(), "a complete file")

    pass_through("a")
    with open(folder / "slow", "wb", buffering=0) as writer:
        writer.write(b"first half")
        pass_through("b")
        gateway.reload("max_file = 100", "max_file = 200")
        pass_through("c")
        pass_through("d")
        writer.write(b", second half")
    eventually(lambda: not (folder / "slow").exists(), "the slow file")
    assert [file["size"] for file in stored(gateway)] == [1, 1, 1, 1, 23]


def test_a_watched_file_stays_until_it_is_stored(start, tmp_path):
    keys = "quota = 5\nmax_file = 20\nwatch.local = { path = 'in', settle = '200ms' }"
    gateway = start(configure(tmp_path, keys, sources=False))
    eventually((tmp_path / "in").exists, "the folder")
    (tmp_path / "in/large").write_bytes(bytes(21))
    (tmp_path / "in/notes").write_text("any bytes")
    eventually(lambda: "`quota` is used up" in gateway.messages(), "the refusal")
    assert (tmp_path / "in/notes").exists()
    gateway.reload("quota = 5", "quota = 50")
    eventually(lambda: files_below(tmp_path / "in") == ["refused/large"], "the file")
    assert [file["size"] for file in stored(gateway)] == [9]


def test_the_folder_of_the_store_is_not_watched(start, tmp_path):
    keys = "watch.local = { path = 'data', settle = '200ms' }"
    gateway = start(configure(tmp_path, keys, sources=False))
    assert post(gateway, b"volume").status_code == 200
    outcomes = ["holds a gateway's store", "from watch:local"]
    eventually(lambda: any(text in gateway.messages() for text in outcomes), "a look at the folder")
    assert [file["sender"] for file in stored(gateway)] == ["token:north"]


@pytest.mark.parametrize(
    "keys, message",
    [
        ("watch.local.path = 'data/nonces'", "nonce journal"),
        ("watch.local.path = 'journal'", "nonce journal"),
        ("inbox = 'link/new'\nwatch.local.path = 'other/new'", "is an inbox"),
        ("inbox = 'new'\nwatch.local.path = 'other/../new'", "is an inbox"),
    ],
)
def test_a_folder_that_the_gateway_fills_is_not_watched(tmp_path, keys, message):
    (tmp_path / "other/nonces").mkdir(parents=True)
    (tmp_path / "journal").symlink_to("other/nonces")
    (tmp_path / "link").symlink_to("other")
    config = "listen.address = '127.0.0.1:0'\n" + configure(tmp_path, keys)
    (tmp_path / "countersign.toml").write_text(config)
    result = cli(tmp_path, "check", check=False)
    assert result.returncode != 0 and message in result.stderr


def test_an_inbox_puts_no_file_into_a_watched_folder(start, tmp_path):
    keys = """
        inbox = "out"
        inbox_name = "${/what/object}/file.h5"
        watch.local = { path = "out/SCAN", settle = "200ms" }
    """
    gateway = start(configure(tmp_path, keys))
    for kind in ["SCAN", "PVOL"]:
        assert post(gateway, radar_file(kind=kind)).status_code == 200
    assert "leads into a watched folder" in cli(tmp_path, "outbox", "list").stdout
    assert files_below(tmp_path / "out") == ["PVOL/file.h5"]
    gateway.reload("out/SCAN", "in")
    assert cli(tmp_path, "outbox", "retry").stdout == "Due again: 1\n"
    eventually((tmp_path / "out/SCAN/file.h5").exists, "the retry")


def test_check_warns_of_a_folder_that_no_route_puts_to_work(tmp_path):
    config = "listen.address = '127.0.0.1:0'\n" + configure(tmp_path, "watch.local.path = 'in'")
    for service in ["exchange", "paste"]:
        (tmp_path / "countersign.toml").write_text(config.replace('"exchange"', f'"{service}"'))
        assert ("no folder is watched" in cli(tmp_path, "check").stderr) == (service == "paste")
