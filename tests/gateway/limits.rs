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

#[tokio::test]
async fn guesses_sent_at_once_count_against_the_limit() {
    use base64::Engine;
    let folder = Folder::new();
    folder.write("users", format!("a:{}", bcrypt::hash("right", 10).unwrap()));
    let config = "[server]\nthreads = 1\n[auth.a]\nscheme = 'basic'\nhtpasswd = 'users'\n\
        [[route]]\npath = '/'\nauth = ['a', 'anonymous']\nservice = 'paste'\nfailure_limit = '2 per hour'\n\
        [[route]]\npath = '/b'\nauth = 'anonymous'\nservice = 'paste'\nfailure_limit = '2 per hour'\n\
        [paste]\npow_difficulty = 0";
    let gateway = Gateway::start_in(folder, config).await;
    let created = post("/b", "a").with("X-Paste-Password", "right").send(&gateway).await;
    let paste = format!("/b/{}/raw", created.json()["id"].as_str().unwrap());
    let basic = |password: &str| {
        let pair = base64::engine::general_purpose::STANDARD.encode(format!("a:{password}"));
        get("/health").with("Authorization", format!("Basic {pair}"))
    };
    let guesses = ["a", "b", "c", "d", "e", "f", "right"];
    let of_paste = guesses.map(|password| get(&paste).with("X-Paste-Password", password));
    for (requests, refused) in [(guesses.map(basic), 401), (of_paste, 403)] {
        let (mut open, mut statuses) = (Vec::new(), Vec::new());
        for request in requests {
            open.push(Raw::sending(&gateway, request.wire()).await);
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
        for mut raw in open {
            statuses.push(raw.status().await);
        }
        statuses.sort();
        assert_eq!(statuses, [refused, refused, 429, 429, 429, 429, 429]);
    }
}
