//! Which route a request gets, and what target the upstream sees.

use crate::support::*;

#[tokio::test]
async fn no_spelling_of_a_path_escapes_its_route() {
    let (gateway, upstream) = standard("strip_prefix = true").await;
    for target in [
        "/public/../admin",
        "/public/%2e%2e/admin",
        "//admin",
        "/public/..%2Fadmin",
        "/public/..%2fadmin",
        "/public/..%5Cadmin",
        "/public/..;/admin",
        "/admin?x=/public/",
        "/admin#/../public/",
        "/%61dmin",
        "http://localhost/public/../admin",
        "http://localhost/admin",
    ] {
        for request in [get(target), post(target, "a body")] {
            let status = request.raw_status(&gateway).await;
            assert!(matches!(status, 400 | 401), "{target}: {status}");
        }
    }
    for path in PATHS {
        for version in VERSIONS {
            path.post("/public/../admin")
                .over(version)
                .is_refused(&gateway, 400, "ambiguous_path")
                .await;
            path.post("/public../admin")
                .over(version)
                .is_refused(&gateway, 400, "ambiguous_path")
                .await;
            path.post("/publicity").over(version).is_refused(&gateway, 404, "no_route").await;
        }
    }
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn the_target_and_host_arrive_byte_for_byte() {
    let (gateway, upstream) = standard("").await;
    for target in ["/admin/a%2Fb//c;d=1?x=%7e+%2f&&y=/../", "/admin?", "/admin/%C3%a9"] {
        for (path, version) in
            PATHS.into_iter().flat_map(|path| VERSIONS.map(|version| (path, version)))
        {
            assert_eq!(
                path.post(target).at("LocalHost:80").over(version).status(&gateway).await,
                200,
                "{target}"
            );
            let seen = upstream.last();
            assert_eq!((&*seen.target, &*seen.header("host")), (target, "LocalHost:80"));
        }
    }
}

#[tokio::test]
async fn a_bare_space_is_escaped_for_the_route_and_the_upstream_alike() {
    let (gateway, upstream) = standard("").await;
    assert_eq!(get("/public/a b").raw_status(&gateway).await, 200);
    assert_eq!(upstream.last().target, "/public/a%20b");
}

#[tokio::test]
async fn a_prefix_is_stripped_after_verifying() {
    let upstream = Upstream::start().await;
    for (base, sent, expected) in [
        ("", "/admin", "/"),
        ("", "/admin?a=/b", "/?a=/b"),
        ("", "/admin/x/", "/x/"),
        ("/v2/", "/admin/x", "/v2/x"),
        ("/v2", "/admin?a", "/v2?a"),
    ] {
        let gateway = Gateway::start(&standard_config(
            &format!("{}{base}", upstream.url),
            "strip_prefix = true",
        ))
        .await;
        for path in PATHS {
            assert_eq!(path.post(sent).status(&gateway).await, 200);
            assert_eq!(upstream.last().target, expected);
        }
    }
}

#[tokio::test]
async fn host_and_authority_must_agree() {
    let (gateway, upstream) = standard("").await;
    for path in PATHS {
        let request = path.post("/admin").over(http::Version::HTTP_2).with("host", "other");
        request.is_refused(&gateway, 400, "bad_request").await;
        assert_eq!(path.post("/admin").with("Host", "other").raw_status(&gateway).await, 400);
        assert_eq!(path.post("http://other/admin").raw_status(&gateway).await, 400);
        assert_eq!(path.post("/admin").at("a@localhost").raw_status(&gateway).await, 400);
    }
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn a_method_cannot_be_swapped_behind_the_route() {
    let upstream = Upstream::start().await;
    let guarded = format!(
        "[[route]]\npath = '/public'\nmethods = ['DELETE']\nauth = ['token']\nupstream = '{}'",
        upstream.url
    );
    let gateway = Gateway::start(&(standard_config(&upstream.url, "") + &guarded)).await;
    request("DELETE", "/public").is_refused(&gateway, 401, "no_credential").await;
    request("delete", "/public").is_refused(&gateway, 400, "bad_request").await;
    post("/public", "")
        .with("X_HTTP_Method_Override", "delete")
        .is_refused(&gateway, 400, "bad_request")
        .await;
    post("/admin", "")
        .hawk()
        .with("X-HTTP-Method-Override", "PUT")
        .is_refused(&gateway, 400, "bad_request")
        .await;
    assert_eq!(
        Raw::sending(&gateway, "CONNECT localhost:1 HTTP/1.1\r\nHost: localhost:1\r\n\r\n")
            .await
            .status()
            .await,
        405
    );
    assert_eq!(upstream.count(), 0);
    assert_eq!(
        post("/public", "").with("X-HTTP-Method-Override", "PUT").status(&gateway).await,
        200
    );
}

#[tokio::test]
async fn a_preflight_is_answered_without_a_credential() {
    let (gateway, upstream) =
        standard("cors = { origins = ['https://app.example.com'], credentials = true }").await;
    let from = |origin, request: Request| request.with("Origin", origin);
    let preflight = request("OPTIONS", "/admin")
        .with("Access-Control-Request-Method", "PUT")
        .with("Access-Control-Request-Headers", "authorization");
    let reply = from("https://app.example.com", preflight.clone()).send(&gateway).await;
    assert_eq!(reply.status, 204);
    assert_eq!(reply.header("access-control-allow-origin"), "https://app.example.com");
    assert_eq!(reply.header("access-control-allow-headers"), "authorization");
    let reply =
        from("https://other.example.com", preflight).is_refused(&gateway, 403, "cors").await;
    assert_eq!(reply.header("access-control-allow-origin"), "");
    let reply = from("https://app.example.com", request("OPTIONS", "/admin"))
        .is_refused(&gateway, 401, "no_credential")
        .await;
    assert_eq!(reply.header("access-control-allow-origin"), "https://app.example.com");
    assert_eq!(upstream.count(), 0);
    for path in PATHS {
        let reply = from("https://app.example.com", path.post("/admin")).send(&gateway).await;
        assert_eq!(
            (reply.status, &*reply.header("access-control-allow-credentials")),
            (200, "true")
        );
    }
}
