//! An inner list in `auth`, which needs all of its sources.

use crate::support::*;

const KEY: &str = "an-api-key-for-tests";

async fn start(access: &str) -> (Gateway, Upstream) {
    let upstream = Upstream::start().await;
    let key = format!(
        "[auth.key]\nscheme = 'bearer'\nheader = 'X-API-Key'\ntokens = {{ device = '{KEY}' }}"
    );
    (
        Gateway::start(&format!(
            "{SOURCES}{key}\n[[route]]\npath = '/'\n{access}\nupstream = '{}'",
            upstream.url
        ))
        .await,
        upstream,
    )
}

fn token() -> String {
    jwt(serde_json::json!({ "sub": "carol", "iat": now(), "email": "carol@example.com" }))
}

#[tokio::test]
async fn all_of_a_group_are_needed_and_the_first_names_the_caller() {
    let (gateway, upstream) = start("auth = [['key', 'app'], 'token']").await;
    for partial in [get("/").with("X-API-Key", KEY), get("/").bearer(&token())] {
        partial.is_refused(&gateway, 401, "no_credential").await;
    }
    get("/")
        .with("X-API-Key", "wrong")
        .bearer(&token())
        .is_refused(&gateway, 401, "unknown_key")
        .await;
    assert_eq!(upstream.count(), 0);

    assert_eq!(get("/").with("X-API-Key", KEY).bearer(&token()).status(&gateway).await, 200);
    let seen = upstream.last();
    assert_eq!(
        ["x-auth-source", "x-auth-subject", "x-user"].map(|name| seen.header(name)),
        ["key", "device", "carol@example.com"]
    );
    assert_eq!(get("/").with("X-API-Key", KEY).bearer(TOKEN).status(&gateway).await, 200);
    assert_eq!(upstream.last().header("x-auth-subject"), "alice");
}

#[tokio::test]
async fn a_later_members_body_and_nonce_are_checked_too() {
    let (gateway, _upstream) = start("auth = [['key', 'hawk'], ['key', 'links']]").await;
    let signed = post("/", "a body").hawk().with("X-API-Key", KEY);
    Request { body: "changed".into(), ..signed.clone() }
        .is_refused(&gateway, 401, "body_mismatch")
        .await;
    assert_eq!(signed.status(&gateway).await, 200);
    signed.is_refused(&gateway, 401, "replayed").await;
    assert_eq!(
        get(&format!("/?{}", signed_query(now() + 60)))
            .with("X-API-Key", KEY)
            .status(&gateway)
            .await,
        200
    );
}

#[tokio::test]
async fn part_of_a_group_is_nobody() {
    let (gateway, upstream) = start("auth = [['app', 'key'], 'anonymous']").await;
    assert_eq!(get("/").bearer(&token()).status(&gateway).await, 200);
    let seen = upstream.last();
    assert_eq!([seen.header("x-auth-subject"), seen.header("x-user")], ["", ""]);
    for mistake in [
        "auth = [['app', 'anonymous']]",
        "auth = [[]]",
        "auth = [['app', 'hawk']]\nallow = 'hawk:*'",
    ] {
        assert!(
            !gateway
                .reload(&format!(
                    "{SOURCES}[[route]]\npath = '/'\n{mistake}\nupstream = '{}'",
                    upstream.url
                ))
                .await,
            "{mistake}"
        );
    }
}

#[tokio::test]
async fn a_certificate_and_a_token_together() {
    let (folder, upstream, ca) = (Folder::new(), Upstream::start().await, Ca::new());
    let staff = "[auth.staff]\nscheme = 'client-cert'\nany_certificate = true";
    let config = format!(
        "{}{SOURCES}{staff}\n[[route]]\npath = '/'\nauth = [['token', 'staff']]\nupstream = '{}'",
        ca.listener(&folder),
        upstream.url
    );
    let (gateway, leaf) = (Gateway::start_in(folder, &config).await, ca.issue("bob"));
    for (certificate, request, status) in [
        (Some(&leaf), get("/").bearer(TOKEN), 200),
        (Some(&leaf), get("/"), 401),
        (None, get("/").bearer(TOKEN), 401),
    ] {
        let mut connection =
            Connection::open_tls(gateway.others[0], ca.client(certificate), VERSIONS[0])
                .await
                .unwrap();
        assert_eq!(connection.send(&request).await.status, status);
    }
    assert_eq!(upstream.last().header("x-ssl-client-sha1").len(), 40);
}
