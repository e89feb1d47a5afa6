//! Rate limits.

use crate::support::*;

#[tokio::test]
async fn a_routes_limit_counts_each_identity_and_each_route_apart() {
    let (gateway, upstream) = standard("rate_limit = '2 per hour'").await;
    for path in PATHS {
        assert_eq!(
            [
                path.post("/admin").status(&gateway).await,
                path.post("/admin").status(&gateway).await
            ],
            [200; 2]
        );
        let reply = path.post("/admin").is_refused(&gateway, 429, "rate_limited").await;
        assert!((1700..=1800).contains(&reply.header("retry-after").parse().unwrap()));
    }
    assert_eq!(get("/admin").bearer("a-token-of-bob-for-tests").status(&gateway).await, 200);
    assert_eq!(get("/public").bearer(TOKEN).status(&gateway).await, 200);

    assert!(gateway.reload(&standard_config(&upstream.url, "rate_limit = '2 per hour'")).await);
    get("/admin").bearer(TOKEN).is_refused(&gateway, 429, "rate_limited").await;
}

#[tokio::test]
async fn a_sources_limit_spans_its_routes_and_spares_other_sources() {
    let upstream = Upstream::start().await;
    let config = standard_config(&upstream.url, "")
        .replace("[auth.token]", "[auth.token]\nrate_limit = '1 per hour'");
    let gateway = Gateway::start(&config).await;
    get("/admin").bearer("wrong").is_refused(&gateway, 401, "unknown_key").await;
    assert_eq!(get("/admin").bearer(TOKEN).status(&gateway).await, 200);
    get("/public").bearer(TOKEN).is_refused(&gateway, 429, "rate_limited").await;
    assert_eq!(get("/admin").hawk().status(&gateway).await, 200);
}

#[tokio::test]
async fn an_address_that_keeps_failing_is_not_verified_at_all() {
    let (gateway, _upstream) = standard("failure_limit = '2 per hour'").await;
    for _ in 0..3 {
        assert_eq!(get("/admin").bearer(TOKEN).status(&gateway).await, 200);
        get("/admin").is_refused(&gateway, 401, "no_credential").await;
    }
    for _ in 0..2 {
        get("/admin").bearer("wrong").is_refused(&gateway, 401, "unknown_key").await;
    }
    for token in ["wrong", TOKEN] {
        get("/admin").bearer(token).is_refused(&gateway, 429, "too_many_failures").await;
    }
}
