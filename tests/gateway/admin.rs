//! The admin listener, and `serve --watch`.

use std::os::unix::fs::symlink;

use crate::support::*;

#[tokio::test]
async fn metrics_count_by_route_source_and_reason() {
    let upstream = Upstream::start().await;
    let config =
        format!("[admin]\naddress = '127.0.0.1:0'\n{}", standard_config(&upstream.url, ""));
    let gateway = Gateway::start(&config).await;
    let admin =
        async |path| Connection::open(gateway.others[0], VERSIONS[0]).await.send(&get(path)).await;
    for request in [
        get("/admin").hawk(),
        get("/admin").bearer("wrong"),
        get("/admin/2").bearer("other"),
        get("/nowhere"),
        get("/metrics"),
    ] {
        gateway.verdict(&request.send(&gateway).await).await;
    }
    assert!(gateway.reload(&config).await && !gateway.reload("?").await);

    let page = String::from_utf8(admin("/metrics").await.body.into()).unwrap();
    for line in [
        r#"requests_total{route="/admin",source="hawk",reason="none",status="2xx"} 1"#,
        r#"requests_total{route="/admin",source="token",reason="unknown_key",status="4xx"} 2"#,
        r#"requests_total{route="",source="",reason="no_route",status="4xx"} 2"#,
        r#"request_duration_seconds_bucket{route="/admin",le="+Inf"} 3"#,
        &format!(r#"upstream_up{{upstream="{}"}} 1"#, upstream.url),
        r#"reloads_total{result="failure"} 1"#,
        r#"reloads_total{result="success"} 1"#,
        "nonces 1",
    ] {
        assert!(page.contains(&format!("\ncountersign_{line}\n")), "{line}\n{page}");
    }
    assert_eq!(
        [
            admin("/healthz").await.status,
            admin("/readyz").await.status,
            admin("/admin").await.status
        ],
        [200, 200, 404]
    );

    assert!(gateway.reload(&config.replace("path = '/admin'", "path = '/other'")).await);
    assert!(!String::from_utf8_lossy(&admin("/metrics").await.body).contains("route=\"/admin\""));
}

#[tokio::test]
async fn watching_follows_edits_missing_files_and_swapped_links() {
    let (folder, upstream) = (Folder::new(), Upstream::start().await);
    for version in ["one", "two"] {
        std::fs::create_dir(folder.path(version)).unwrap();
        folder.write(&format!("{version}/token"), format!("the-token-of-version-{version}\n"));
    }
    symlink("one", folder.path("current")).unwrap();
    let config = |file| {
        format!(
            "[auth.a]\nscheme = 'bearer'\ntokens.a.file = '{file}'\n[[route]]\npath = '/'\nauth = 'a'\nupstream = '{}'",
            upstream.url
        )
    };
    let gateway = Gateway::start_with(folder, &config("current/token"), &["--watch"]).await;
    let passes = async |token| {
        eventually(token, async || {
            (get("/").bearer(token).status(&gateway).await == 200).then_some(())
        })
        .await
    };
    passes("the-token-of-version-one").await;

    symlink("two", gateway.folder.path("next")).unwrap();
    std::fs::rename(gateway.folder.path("next"), gateway.folder.path("current")).unwrap();
    passes("the-token-of-version-two").await;

    gateway.folder.configure(&config("later"));
    eventually("the failure", async || gateway.messages().contains("not reloaded").then_some(()))
        .await;
    passes("the-token-of-version-two").await;
    gateway.folder.write("later", "a-token-that-came-later");
    passes("a-token-that-came-later").await;
}
