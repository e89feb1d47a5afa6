//! The file-exchange service, apart from relaying.

use serde_json::Value as Json;

use crate::support::*;

const BOB: &str = "a-token-of-bob-for-tests";

pub fn config(keys: &str) -> String {
    format!(
        "{SOURCES}[[route]]\npath = '/x'\nauth = ['token', 'hawk']\nservice = 'exchange'\n[exchange]\nreaders = ['hawk:*']\n{keys}"
    )
}

pub fn upload(body: impl Into<bytes::Bytes>) -> Request {
    post("/x/file/", body).bearer(TOKEN)
}

fn sizes(page: &Json) -> Vec<u64> {
    page["files"].as_array().unwrap().iter().map(|file| file["size"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn each_outcome_of_an_upload() {
    let gateway = Gateway::start(&config("max_file = 10\nquota = 25")).await;
    for (request, status) in [
        (upload("0123456789"), 200),
        (upload("0123456789"), 409),
        (post("/x/BaltradDex/post_file.htm", "0123456789").bearer(BOB), 200),
        (upload("0123456789a"), 413),
        (upload("0123456789a").chunked(true), 413),
        (post("/x/file/", "0123456789a").hawk(), 413),
        (upload(""), 400),
        (upload("123456"), 507),
        (upload("12345"), 200),
        (request("PUT", "/x/file/").bearer(TOKEN), 405),
        (post("/x/file/", "a").with("Authorization", "exchange-noauth"), 401),
    ] {
        let reply = request.send(&gateway).await;
        assert_eq!(
            (reply.status, reply.header("location").starts_with("/x/file/")),
            (status, status == 200),
            "{request:?}"
        );
    }
    assert!(
        gateway
            .reload(
                &config("content_types = ['application/x-hdf5']")
                    .replace("'hawk']", "'anonymous']")
            )
            .await
    );
    let anonymous = post("/x/file/", "a").with("Authorization", "exchange-noauth");
    assert_eq!(anonymous.status(&gateway).await, 415);
    assert_eq!(anonymous.with("Content-Type", "Application/X-HDF5").status(&gateway).await, 200);
    assert_eq!(get("/x/file/").status(&gateway).await, 401);
}

#[tokio::test]
async fn a_broken_upload_leaves_nothing() {
    let gateway = Gateway::start(&config("inbox = 'inbox'")).await;
    drop(Raw::sending(&gateway, &upload(noise(900_000)).wire()[..800_000]).await);
    gateway.log_entry(|entry| entry["reason"] == "client_gone").await;
    assert_eq!(
        gateway.sql("SELECT (SELECT COUNT(*) FROM chunks) + (SELECT COUNT(*) FROM files)").await,
        0
    );

    assert_eq!(
        upload(noise(900_000)).with("Content-Type", "a/../../b").status(&gateway).await,
        200
    );
    let files: Vec<_> = std::fs::read_dir(gateway.folder.path("inbox"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(files.len() == 1 && std::fs::read(&files[0]).unwrap() == noise(900_000));
}

#[tokio::test]
async fn a_file_comes_back_whole_or_in_ranges_to_its_sender_and_to_readers() {
    let (gateway, content) = (Gateway::start(&config("")).await, noise(400_000));
    let fetch = get(&upload(content.clone())
        .with("Content-Type", "text/html")
        .send(&gateway)
        .await
        .header("location"));
    assert_eq!(fetch.clone().bearer(BOB).status(&gateway).await, 404);
    let whole = fetch.clone().hawk().send(&gateway).await;
    assert!(
        whole.body == content
            && whole.header("content-type") == "text/html"
            && whole.header("content-security-policy").contains("sandbox")
    );

    let (fetch, etag) = (fetch.bearer(TOKEN), whole.header("etag"));
    for (range, status, part) in [
        ("bytes=0-0", 206, 0..1),
        ("bytes=131000-270000", 206, 131_000..270_001),
        ("bytes=399990-", 206, 399_990..400_000),
        ("bytes=-10", 206, 399_990..400_000),
        ("bytes=1-99999999999999999999", 206, 1..400_000),
        ("bytes=0-1,5-6", 200, 0..400_000),
        ("bytes=5-1", 200, 0..400_000),
    ] {
        let reply = fetch.clone().with("Range", range).with("If-Range", &etag).send(&gateway).await;
        let stated = if status == 206 {
            format!("bytes {}-{}/400000", part.start, part.end - 1)
        } else {
            String::new()
        };
        assert!(
            (reply.status, reply.header("content-range")) == (status, stated)
                && reply.body == content[part],
            "{range}"
        );
    }
    assert_eq!(fetch.clone().with("Range", "bytes=400000-").status(&gateway).await, 416);
    assert_eq!(
        fetch
            .clone()
            .with("Range", "bytes=0-0")
            .with("If-Range", "\"other\"")
            .status(&gateway)
            .await,
        200
    );
    assert_eq!(
        fetch.with("If-None-Match", format!("\"other\", W/{etag}")).status(&gateway).await,
        304
    );
}

#[tokio::test]
async fn a_listing_filters_and_a_poller_misses_nothing() {
    let gateway = Gateway::start(&config("")).await;
    let send = async |size: usize| {
        assert_eq!(
            post("/x/file/", noise(size)).bearer([TOKEN, BOB][size % 2]).status(&gateway).await,
            200
        )
    };
    let poll = async {
        let (mut seen, mut cursor) = (Vec::new(), String::new());
        eventually("all files", async || {
            let page =
                get(&format!("/x/file/?limit=3&after={cursor}")).hawk().gets(&gateway, 200).await;
            cursor = page["cursor"].as_str().unwrap().to_owned();
            seen.extend(sizes(&page));
            (seen.len() >= 20).then_some(())
        })
        .await;
        seen
    };
    let (_, mut seen) = tokio::join!(futures_util::future::join_all((1..=20).map(send)), poll);
    seen.sort();
    assert_eq!(seen, (1..=20).collect::<Vec<_>>());

    gateway.sql("UPDATE files SET received_at = 1000 * size").await;
    for (request, expected) in [
        (get("/x/file/?until=7000").bearer(TOKEN), vec![2, 4, 6]),
        (get("/x/file/?sender=bob&since=17000").hawk(), vec![17, 19]),
        (get("/x/file/?sender=token%3Aalice&since=1970-01-01T05:00:00Z").hawk(), vec![18, 20]),
        (get("/x/file/?sender=hawk:alice").hawk(), vec![]),
    ] {
        let mut found = sizes(&request.gets(&gateway, 200).await);
        found.sort();
        assert_eq!(found, expected);
    }
    get("/x/file/?sender=bob").bearer(TOKEN).gets(&gateway, 403).await;
    for query in ["limit=0", "since=yesterday", "after=x", "sender=%00"] {
        get(&format!("/x/file/?{query}")).hawk().gets(&gateway, 400).await;
    }
}

#[tokio::test]
async fn retention_goes_by_age_and_size_and_spares_what_is_owed() {
    let gateway = Gateway::start(&config("")).await;
    for size in [1, 2, 3, 4, 5] {
        assert_eq!(upload(noise(size)).status(&gateway).await, 200);
    }
    gateway.sql("UPDATE files SET received_at = 1 WHERE size <= 2; INSERT INTO outbox SELECT id, 'south', 0, 9999999999 FROM files WHERE size = 1").await;
    for (keys, kept) in [("", &[1, 3, 4, 5][..]), ("max_total = 10", &[1, 4, 5])] {
        assert!(gateway.reload(&config(keys)).await);
        eventually("the sweep", async || {
            (sizes(&get("/x/file/").hawk().gets(&gateway, 200).await) == kept).then_some(())
        })
        .await;
    }
    assert_eq!(gateway.sql("SELECT SUM(LENGTH(data)) FROM chunks").await, 10);
}

#[tokio::test]
async fn what_a_killed_gateway_left_in_the_inbox_is_removed() {
    let mut gateway = Gateway::start(&config("inbox = 'inbox'")).await;
    let inbox = gateway.folder.path("inbox");
    let [left, recent] = ["a", "b"].map(|id| inbox.join(format!(".{}.part", id.repeat(32))));
    let others = inbox.join(".download.part");
    std::fs::create_dir_all(&inbox).unwrap();
    std::fs::write(&recent, "").unwrap();
    for old in [&left, &others] {
        std::fs::File::create(old).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    gateway.restart().await;
    eventually("its removal", async || (!left.exists()).then_some(())).await;
    assert!(recent.exists() && others.exists());
}
