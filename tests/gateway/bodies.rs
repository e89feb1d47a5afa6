//! Bodies, held and streamed.

use crate::support::*;

#[tokio::test]
async fn bodies_of_every_size_arrive_intact() {
    let (gateway, upstream) = standard("").await;
    for length in [0, 65_536, 65_537, 262_145, 5_000_000] {
        let body = noise(length);
        for (version, chunked) in
            VERSIONS.into_iter().flat_map(|version| [(version, false), (version, true)])
        {
            for path in PATHS {
                let reply = path
                    .sign(post("/admin", body.clone()))
                    .over(version)
                    .chunked(chunked)
                    .send(&gateway)
                    .await;
                assert!(
                    reply.status == 200 && reply.body == body,
                    "{length} {version:?} {chunked} {path:?}"
                );
                assert!(upstream.last().body == body);
            }
        }
    }
}

#[tokio::test]
async fn a_changed_last_byte_never_reaches_the_upstream() {
    let (gateway, upstream) = standard("").await;
    for length in [1, 65_537, 5_000_000] {
        let mut changed = noise(length);
        changed[length - 1] ^= 1;
        for (version, chunked) in
            VERSIONS.into_iter().flat_map(|version| [(version, false), (version, true)])
        {
            let signed = post("/admin", noise(length)).hawk().over(version).chunked(chunked);
            Request { body: changed.clone().into(), ..signed }
                .is_refused(&gateway, 401, "body_mismatch")
                .await;
        }
    }
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn a_body_and_its_hash_cannot_be_replaced_together() {
    let (gateway, upstream) = standard("").await;
    let header = |request: &Request| String::from_utf8(request.headers[0].1.clone()).unwrap();
    let hash = |request: &Request| header(request).split("hash=").nth(1).unwrap()[..46].to_owned();
    let (original, other) = (post("/admin", "one").hawk(), post("/admin", "two").hawk());
    let forged = header(&original).replace(&hash(&original), &hash(&other));
    post("/admin", "two")
        .with("Authorization", forged)
        .is_refused(&gateway, 401, "bad_signature")
        .await;
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn a_body_that_no_hash_covers_is_refused() {
    let (gateway, upstream) = standard("").await;
    for version in VERSIONS {
        for (body, chunked, status) in [("x", false, 401), ("x", true, 401), ("", true, 200)] {
            let (credentials, signed) = hawk_request("POST", "localhost", 80, "/admin");
            let header = format!("Hawk {}", signed.request().make_header(&credentials).unwrap());
            assert_eq!(
                post("/admin", body)
                    .with("Authorization", header)
                    .over(version)
                    .chunked(chunked)
                    .status(&gateway)
                    .await,
                status
            );
        }
    }
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn one_byte_over_the_limit_gets_413() {
    let (gateway, upstream) = standard("max_body = 300000").await;
    for (version, chunked) in
        VERSIONS.into_iter().flat_map(|version| [(version, false), (version, true)])
    {
        for path in PATHS {
            let sized =
                |length| path.sign(post("/admin", noise(length))).over(version).chunked(chunked);
            assert_eq!(sized(300_000).status(&gateway).await, 200);
            sized(300_001).is_refused(&gateway, 413, "body_too_large").await;
        }
    }
    assert_eq!(upstream.count(), 8);
}

#[tokio::test]
async fn a_held_body_is_limited_to_64_mib_by_default() {
    let (gateway, _upstream) = standard("").await;
    for (length, status) in [(64 << 20, 100), ((64 << 20) + 1, 413)] {
        let request = post("/admin", "")
            .hawk()
            .with("Expect", "100-continue")
            .with("Content-Length", length.to_string());
        assert_eq!(request.raw_status(&gateway).await, status);
    }
}

#[tokio::test]
async fn a_full_spool_answers_503_and_recovers() {
    let upstream = Upstream::start().await;
    let gateway = Gateway::start(&format!(
        "[server]\nmax_spool = '1MiB'\ndata_dir = '.'\n{}",
        standard_config(&upstream.url, "")
    ))
    .await;
    let reply =
        post("/admin", noise(2_000_000)).hawk().is_refused(&gateway, 503, "overloaded").await;
    assert_eq!((&*reply.header("retry-after"), upstream.count()), ("1", 0));
    for _ in 0..3 {
        let reply = post("/admin", noise(1_000_000)).hawk().send(&gateway).await;
        assert_eq!(gateway.verdict(&reply).await.0, 200);
    }
    assert_eq!(
        std::fs::read_dir(gateway.folder.path(".")).unwrap().count(),
        4,
        "no spool has a name"
    );
}
