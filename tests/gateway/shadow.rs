//! `mode = "shadow"`.

use crate::support::*;

#[tokio::test]
async fn what_would_be_refused_is_forwarded_whole_with_no_identity() {
    let (gateway, upstream) =
        standard("mode = 'shadow'\nmax_body = 400000\nallow = ['hawk:*', 'token:alice']").await;
    for (version, chunked) in
        VERSIONS.into_iter().flat_map(|version| [(version, false), (version, true)])
    {
        let passed = post("/admin", noise(300_000)).hawk().over(version).chunked(chunked);
        assert_eq!(passed.status(&gateway).await, 200);
        assert_eq!(upstream.last().header("x-auth-subject"), "alice");

        let unhashed =
            Request { method: "POST".into(), body: noise(300_000).into(), ..get("/admin") };
        let (credentials, signer) = hawk_request("POST", "localhost", 80, "/admin");
        for (request, reason) in [
            (post("/admin", noise(300_000)), "no_credential"),
            (post("/admin", "a").bearer("wrong"), "unknown_key"),
            (post("/admin", "a").bearer(TOKEN).bearer(TOKEN), "ambiguous_credential"),
            (post("/admin", "a").bearer("a-token-of-bob-for-tests"), "not_allowed"),
            (passed, "replayed"),
            (
                Request { body: noise(300_001).into(), ..post("/admin", "a").hawk() },
                "body_mismatch",
            ),
            (post("/admin", noise(900_000)).hawk(), "body_too_large"),
            (
                unhashed.with(
                    "Authorization",
                    format!("Hawk {}", signer.request().make_header(&credentials).unwrap()),
                ),
                "policy",
            ),
        ] {
            let request = request.over(version).chunked(chunked).with("X-Auth-Subject", "root");
            let reply = request.is_refused(&gateway, 200, reason).await;
            assert_eq!(
                gateway
                    .log_entry(|entry| entry["request_id"] == reply.header("x-request-id"))
                    .await["shadow"],
                true
            );
            let seen = upstream.last();
            assert!(seen.body == request.body, "{reason}");
            assert!(
                !seen.headers.keys().any(|name| name.as_str().starts_with("x-auth")),
                "{reason}"
            );
        }
    }
}

#[tokio::test]
async fn a_rate_limit_is_only_reported_and_a_service_cannot_be_shadowed() {
    let (gateway, _upstream) = standard("mode = 'shadow'\nrate_limit = '1 per hour'").await;
    get("/public").is_refused(&gateway, 200, "").await;
    get("/public").is_refused(&gateway, 200, "rate_limited").await;
    assert!(
        !gateway
            .reload("[[route]]\npath = '/'\nauth = 'anonymous'\nservice = 'paste'\nmode = 'shadow'")
            .await
    );
}
