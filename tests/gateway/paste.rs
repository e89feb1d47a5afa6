//! The paste service: each request and each error of FlaskPaste's API.

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::support::*;

pub const ALICE: &str = "a1b2c3d4e5f6a1b2c3d4e5f6a1b2c3d4e5f6a1b2";

/// The service is at `/` and at `/paste`. `tables` may start with keys of `[paste]`.
pub fn config(tables: &str) -> String {
    let route = |path| {
        format!(
            "[[route]]\npath = '{path}'\nauth = ['proxied', 'token', 'hawk', 'anonymous']\nservice = 'paste'\n"
        )
    };
    let work = if tables.contains("pow_difficulty") { "" } else { "pow_difficulty = 0" };
    let proxied =
        "[auth.proxied]\nscheme = 'client-cert'\nproxy_secret = 'a-proxy-secret-for-tests'";
    format!("{SOURCES}{proxied}\n{}{}[paste]\n{work}\n{tables}", route("/"), route("/paste"))
}

impl Request {
    pub fn certified(self, sha1: &str) -> Self {
        self.with("X-SSL-Client-SHA1", sha1).with("X-Proxy-Secret", "a-proxy-secret-for-tests")
    }

    /// Asserts the status, and answers the JSON.
    pub async fn gets(&self, gateway: &Gateway, status: u16) -> serde_json::Value {
        let reply = self.send(gateway).await;
        assert_eq!(reply.status, status, "{} {}: {reply:?}", self.method, self.target);
        reply.json()
    }

    /// Creates a paste, and answers its path.
    pub async fn pasted(&self, gateway: &Gateway) -> String {
        self.gets(gateway, 201).await["url"].as_str().unwrap().to_owned()
    }
}

#[tokio::test]
async fn a_paste_is_created_read_and_deleted_at_any_mount() {
    let gateway = Gateway::start(&config("")).await;
    for (mount, version) in ["", "/paste"].into_iter().zip(VERSIONS) {
        let created = post(&format!("{mount}/"), "Hello\n")
            .certified(ALICE)
            .over(version)
            .gets(&gateway, 201)
            .await;
        let (id, at) = (created["id"].as_str().unwrap(), &created["created_at"]);
        let (url, raw) = (format!("{mount}/{id}"), format!("{mount}/{id}/raw"));
        assert!(id.len() == 32 && at.as_u64().unwrap().abs_diff(now()) < 60);
        assert_eq!(
            created,
            json!({ "id": id, "url": url, "raw": raw, "mime_type": "text/plain", "size": 6, "created_at": at, "owner": ALICE })
        );
        assert_eq!(
            get(&url).gets(&gateway, 200).await,
            json!({ "id": id, "mime_type": "text/plain", "size": 6, "created_at": at, "raw": raw })
        );

        for (method, body) in [("GET", "Hello\n"), ("HEAD", "")] {
            let reply = request(method, &raw).over(version).send(&gateway).await;
            assert_eq!(reply.body, body);
            assert_eq!(
                ["content-type", "content-length", "content-disposition"]
                    .map(|name| reply.header(name)),
                ["text/plain; charset=utf-8", "6", "inline"]
            );
        }
        assert_eq!(request("HEAD", &url).status(&gateway).await, 200);
        assert_eq!(
            request("DELETE", &url).certified(ALICE).gets(&gateway, 200).await,
            json!({ "message": "Paste deleted" })
        );
        assert_eq!(get(&raw).gets(&gateway, 404).await, json!({ "error": "Paste not found" }));
    }
}

#[tokio::test]
async fn the_index_health_and_errors_carry_the_security_headers() {
    let gateway = Gateway::start(&config("")).await;
    let index = get("/paste").gets(&gateway, 200).await;
    assert_eq!(
        (&index["name"], &index["endpoints"]["POST /paste/"]),
        (&json!("FlaskPaste"), &json!("Create paste"))
    );
    assert_eq!(index["usage"]["raw"], "curl --data-binary @file.txt http://localhost/paste/");
    for (request, status, answer) in [
        (get("/health"), 200, json!({ "status": "healthy", "database": "ok" })),
        (get("/challenge"), 200, json!({ "enabled": false, "difficulty": 0 })),
        (post("/", ""), 400, json!({ "error": "No content provided" })),
        (post("/", "").chunked(true), 400, json!({ "error": "No content provided" })),
        (get("/not-an-id"), 400, json!({ "error": "Invalid paste ID" })),
        (get("/not-an-id/raw"), 400, json!({ "error": "Invalid paste ID" })),
        (request("DELETE", "/not-an-id"), 400, json!({ "error": "Invalid paste ID" })),
        (get("/abc12345"), 404, json!({ "error": "Paste not found" })),
        (request("DELETE", "/abc12345").bearer(TOKEN), 404, json!({ "error": "Paste not found" })),
        (get("/a/b/c"), 404, json!({ "error": "Not found" })),
        (request("PUT", "/"), 405, json!({ "error": "Method not allowed" })),
        (get("/").bearer("wrong"), 401, json!({ "error": "Authentication required" })),
    ] {
        let reply = request.with("X-Request-ID", "my-trace-123").send(&gateway).await;
        assert_eq!((reply.status, reply.json()), (status, answer));
        for (name, value) in [
            ("x-request-id", "my-trace-123"),
            ("x-content-type-options", "nosniff"),
            ("x-frame-options", "DENY"),
            ("x-xss-protection", "1; mode=block"),
            ("referrer-policy", "strict-origin-when-cross-origin"),
            ("content-security-policy", "default-src 'none'; frame-ancestors 'none'"),
            ("permissions-policy", "geolocation=(), microphone=(), camera=()"),
            ("strict-transport-security", "max-age=31536000; includeSubDomains"),
            ("cache-control", "no-store, no-cache, must-revalidate, private"),
            ("pragma", "no-cache"),
        ] {
            assert_eq!(reply.header(name), value);
        }
    }
    let smuggled = request("PUT", "/");
    let smuggled = Request { body: get("/health").head().into(), ..smuggled };
    assert_eq!(Raw::sending(&gateway, smuggled.wire()).await.statuses().await, [405]);
}

#[tokio::test]
async fn types_are_detected_in_the_documented_order() {
    let gateway = Gateway::start(&config("")).await;
    for (body, declared, expected) in [
        (&b"\x89PNG\r\n\x1a\n"[..], "text/html", "image/png"),
        (b"\xff\xd8\xff", "", "image/jpeg"),
        (b"GIF87a", "", "image/gif"),
        (b"GIF89a", "", "image/gif"),
        (b"RIFF1234WEBP", "", "image/webp"),
        (b"RIFF1234WAVE", "audio/wav", "audio/wav"),
        (b"PK\x03\x04", "", "application/zip"),
        (b"%PDF", "", "application/pdf"),
        (b"\x1f\x8b", "", "application/gzip"),
        (b"a,b", "Text/CSV; charset=utf-8", "text/csv"),
        (b"a=b", "application/x-www-form-urlencoded", "text/plain"),
        (b"<b>", "image/png,text/html", "text/plain"),
        (b"\xff", "text/plain", "application/octet-stream"),
    ] {
        let reply =
            get(&(post("/", body).with("Content-Type", declared).pasted(&gateway).await + "/raw"))
                .send(&gateway)
                .await;
        assert_eq!(
            (reply.header("content-type").split(';').next().unwrap(), &reply.body[..]),
            (expected, body)
        );
        assert_eq!(reply.header("content-disposition") == "inline", !expected.starts_with('a'));
    }
}

#[tokio::test]
async fn a_json_body_is_unwrapped_and_its_content_is_what_is_limited() {
    let gateway = Gateway::start(&config("max_anon = 8")).await;
    let json = |text: &'static str| {
        post("/", text).with("Content-Type", "application/json; charset=utf-8")
    };
    let url = json(r#"{"other": [{"content": 1}], "content": "\u00e9\n\ud83d\ude00\""}"#)
        .pasted(&gateway)
        .await;
    assert_eq!(get(&format!("{url}/raw")).send(&gateway).await.body, "é\n😀\"");
    assert_eq!(json(r#"{"content": "123456789"}"#).gets(&gateway, 413).await["size"], 9);
    for body in [
        "{}",
        "[]",
        "{",
        r#"{"content": ""}"#,
        r#"{"content": 1}"#,
        r#"{"content": "\ud83d"}"#,
        r#"{"content": "a"} x"#,
    ] {
        assert_eq!(json(body).gets(&gateway, 400).await["error"], "No content provided", "{body}");
    }
}

#[tokio::test]
async fn the_size_limit_depends_on_who_calls() {
    let gateway = Gateway::start(&config("")).await;
    let (anonymous, authenticated) = (3 << 20, 50 << 20);
    post("/", noise(anonymous)).pasted(&gateway).await;
    let refusal = |size, max_size, authenticated| json!({ "error": "Paste too large", "size": size, "max_size": max_size, "authenticated": authenticated });
    for chunked in [false, true] {
        assert_eq!(
            post("/", noise(anonymous + 1)).chunked(chunked).gets(&gateway, 413).await,
            refusal(anonymous + 1, anonymous, false)
        );
    }
    let mut raw = Raw::sending(
        &gateway,
        post("/", "")
            .bearer(TOKEN)
            .with("Content-Length", "52428801")
            .with("Expect", "100-continue")
            .head(),
    )
    .await;
    assert!(
        raw.rest().await.ends_with(&refusal(authenticated + 1, authenticated, true).to_string())
    );
    for path in PATHS {
        let url = path.sign(post("/", noise(anonymous + 1))).pasted(&gateway).await;
        assert!(get(&format!("{url}/raw")).send(&gateway).await.body == noise(anonymous + 1));
    }
}

#[tokio::test]
async fn only_its_owner_deletes_a_paste() {
    let gateway = Gateway::start(&config("")).await;
    let created = post("/", "mine").bearer(TOKEN).gets(&gateway, 201).await;
    assert_eq!(created["owner"], "token:alice");
    let delete = request("DELETE", created["url"].as_str().unwrap());
    let unvouched = delete.clone().with("X-SSL-Client-SHA1", ALICE);
    assert_eq!(unvouched.gets(&gateway, 401).await, json!({ "error": "Authentication required" }));
    let ownerless = request("DELETE", &post("/", "nobody's").pasted(&gateway).await).bearer(TOKEN);
    for request in
        [delete.clone().hawk(), delete.clone().bearer("a-token-of-bob-for-tests"), ownerless]
    {
        assert_eq!(request.gets(&gateway, 403).await, json!({ "error": "Permission denied" }));
    }
    delete.bearer(TOKEN).gets(&gateway, 200).await;
}

#[tokio::test]
async fn expiry_is_capped_and_nonsense_is_ignored() {
    let gateway = Gateway::start(&config("dedup_max = 9")).await;
    for (header, lifetime) in [
        ("3600", Some(3600)),
        ("99999999999999999999", Some(2_592_000)),
        ("0", None),
        ("-5", None),
        ("soon", None),
    ] {
        let created = post("/", "x").with("X-Expiry", header).gets(&gateway, 201).await;
        assert_eq!(
            created
                .get("expires_at")
                .map(|at| at.as_i64().unwrap() - created["created_at"].as_i64().unwrap()),
            lifetime
        );
    }
}

#[tokio::test]
async fn an_expired_paste_is_never_served_and_is_swept() {
    let gateway = Gateway::start(&config("expiry = '1h'\nquota = 4")).await;
    let (idle, read) =
        (post("/", "a").pasted(&gateway).await, post("/", "b").pasted(&gateway).await);
    let (brief, lasting) = (
        post("/", "c").with("X-Expiry", "60").pasted(&gateway).await,
        post("/", "d").with("X-Expiry", "9000").pasted(&gateway).await,
    );
    assert_eq!(
        post("/", "e").gets(&gateway, 507).await,
        json!({ "error": "Insufficient Storage" })
    );

    let forty_minutes =
        "UPDATE pastes SET accessed_at = accessed_at - 2400, expires_at = expires_at - 2400";
    gateway.sql(forty_minutes).await;
    assert_eq!(
        [get(&read).status(&gateway).await, request("HEAD", &idle).status(&gateway).await],
        [200, 200]
    );
    gateway.sql(forty_minutes).await;
    for (url, status) in [(&idle, 404), (&read, 200), (&brief, 404), (&lasting, 200)] {
        assert_eq!(get(&format!("{url}/raw")).status(&gateway).await, status);
    }
    assert!(gateway.reload(&config("expiry = '1h'\nquota = 4")).await);
    eventually("the sweep", async || {
        (gateway.sql("SELECT COUNT(*) FROM chunks").await == 2).then_some(())
    })
    .await;
    post("/", "ef").pasted(&gateway).await;
}

#[tokio::test]
async fn of_a_hundred_readers_one_gets_a_burning_paste() {
    let gateway = Gateway::start(&config("")).await;
    let created =
        post("/", noise(300_000)).with("X-Burn-After-Read", "YES").gets(&gateway, 201).await;
    let (url, raw) = (created["url"].as_str().unwrap(), get(created["raw"].as_str().unwrap()));
    assert_eq!((&created["burn_after_read"], get(url).status(&gateway).await), (&json!(true), 200));
    assert_eq!(request("HEAD", &raw.target).status(&gateway).await, 200);
    let replies = futures_util::future::join_all((0..100).map(|_| raw.send(&gateway))).await;
    let (won, lost): (Vec<_>, Vec<_>) = replies.into_iter().partition(|reply| reply.status != 404);
    assert_eq!((won.len(), lost.len(), &*won[0].header("x-burn-after-read")), (1, 99, "true"));
    assert!(won[0].body == noise(300_000));
    assert_eq!(gateway.sql("SELECT COUNT(*) FROM chunks").await, 0);
}

#[tokio::test]
async fn a_password_guards_both_routes_and_a_wrong_one_burns_nothing() {
    let gateway = Gateway::start(&config("")).await;
    let with = |request: Request, password: &[u8]| request.with("X-Paste-Password", password);
    let created = with(post("/", "secret"), "pässword".as_bytes())
        .with("X-Burn-After-Read", "1")
        .gets(&gateway, 201)
        .await;
    assert_eq!(created["password_protected"], true);
    let [url, raw] = ["url", "raw"].map(|key| get(created[key].as_str().unwrap()));
    for request in [&url, &raw] {
        assert_eq!(
            request.gets(&gateway, 401).await,
            json!({ "error": "Password required", "password_protected": true })
        );
        assert_eq!(
            with(request.clone(), b"password").gets(&gateway, 403).await,
            json!({ "error": "Invalid password" })
        );
    }
    assert_eq!(with(url, b"p\xe4ssword").gets(&gateway, 200).await["password_protected"], true);
    assert_eq!(with(raw, "pa\u{308}ssword".as_bytes()).send(&gateway).await.body, "secret");

    with(post("/", "x"), "鍵".repeat(1024).as_bytes()).pasted(&gateway).await;
    assert_eq!(
        with(post("/", "x"), &[b'a'; 1025]).gets(&gateway, 400).await["error"],
        "Password too long (max 1024 chars)"
    );
    assert_eq!(
        gateway
            .sql("SELECT COUNT(*) FROM pastes WHERE password LIKE 'pbkdf2-sha256$600000$%'")
            .await,
        1
    );
}

#[tokio::test]
async fn duplicates_are_throttled_until_the_window_ends() {
    let (gateway, same) = (Gateway::start(&config("")).await, post("/", "spam"));
    let mut statuses = futures_util::future::join_all((0..6).map(|_| same.status(&gateway))).await;
    statuses.sort();
    assert_eq!(statuses, [201, 201, 201, 429, 429, 429]);
    assert_eq!(
        same.gets(&gateway, 429).await,
        json!({ "error": "Duplicate content rate limit exceeded", "count": 3, "window_seconds": 3600 })
    );
    post("/", "other").pasted(&gateway).await;
    gateway.sql("UPDATE paste_digests SET first_at = first_at - 3600").await;
    same.pasted(&gateway).await;
}

#[tokio::test]
async fn entropy_is_enforced_from_a_size_on() {
    let gateway = Gateway::start(&config("min_entropy = 6.0")).await;
    post("/", "a".repeat(255)).pasted(&gateway).await;
    post("/", noise(4096)).pasted(&gateway).await;
    let hint = "Encrypt content before uploading (-e flag in fpaste)";
    assert_eq!(
        post("/", "abc".repeat(86)).gets(&gateway, 400).await,
        json!({ "error": "Content entropy too low", "entropy": 1.58, "min_entropy": 6.0, "hint": hint })
    );
}

/// A token for a difficulty of 8, with a solution and a number that is none.
pub async fn solved(gateway: &Gateway) -> (String, String, String) {
    let challenge = get("/challenge").gets(gateway, 200).await;
    let (nonce, token) =
        (challenge["nonce"].as_str().unwrap(), challenge["token"].as_str().unwrap());
    assert!(
        token.starts_with(&format!("{nonce}:{}:8:", challenge["expires"]))
            && challenge["difficulty"] == 8
            && challenge["enabled"] == true
    );
    let find = |solves| {
        (0..)
            .find(|number| (Sha256::digest(format!("{nonce}:{number}"))[0] == 0) == solves)
            .unwrap()
            .to_string()
    };
    (token.to_owned(), find(true), find(false))
}

pub fn proved(token: &str, solution: &str) -> Request {
    post("/", "x").with("X-PoW-Token", token).with("X-PoW-Solution", solution)
}

#[tokio::test]
async fn a_challenge_is_signed_and_passes_once() {
    let mut gateway = Gateway::start(&config("pow_difficulty = 8")).await;
    assert_eq!(
        post("/", "x").gets(&gateway, 400).await,
        json!({ "error": "Proof-of-work required", "hint": "GET /challenge for a new challenge" })
    );
    let (token, right, wrong) = solved(&gateway).await;
    gateway.restart().await;
    let fails = async |token: &str, solution, why| {
        assert_eq!(
            proved(token, solution).gets(&gateway, 400).await,
            json!({ "error": format!("Proof-of-work failed: {why}") })
        );
    };
    fails("a:b", &right, "Invalid token format").await;
    fails(&token.replace(":8:", ":0:"), &wrong, "Invalid signature").await;
    fails(&token, &wrong, "Insufficient work").await;
    proved(&token, &right).pasted(&gateway).await;
    fails(&token, &right, "Challenge already used").await;

    assert!(gateway.reload(&config("pow_difficulty = 8\npow_ttl = 1")).await);
    let (token, late, _) = solved(&gateway).await;
    tokio::time::sleep(std::time::Duration::from_millis(2100)).await;
    assert_eq!(
        proved(&token, &late).gets(&gateway, 400).await["error"],
        "Proof-of-work failed: Challenge expired"
    );
    assert!(gateway.reload(&config("#pow_difficulty")).await);
    assert_eq!(get("/challenge").gets(&gateway, 200).await["difficulty"], 20);
}

#[tokio::test]
async fn health_reads_the_store() {
    let gateway = Gateway::start(&config("")).await;
    gateway.sql("DROP TABLE countersign_format; DROP TABLE pastes").await;
    assert_eq!(
        get("/health").gets(&gateway, 503).await,
        json!({ "status": "unhealthy", "database": "error" })
    );
    get("/abc12345").is_refused(&gateway, 503, "store_unavailable").await;
}

#[tokio::test]
async fn every_acknowledged_paste_survives_a_kill() {
    let mut gateway = Gateway::start(&config("")).await;
    let acknowledged = parking_lot::Mutex::new(Vec::new());
    for round in 1..=3 {
        let upload = async |lane: usize| {
            let mut connection = Connection::open(gateway.address, VERSIONS[0]).await;
            for length in (0..40).map(|step| 200_000 + round * 1000 + step * 10 + lane) {
                let Ok(reply) = connection.try_send(&post("/", noise(length))).await else {
                    return;
                };
                let mut acknowledged = acknowledged.lock();
                acknowledged.push((reply.json()["raw"].as_str().unwrap().to_owned(), length));
                if acknowledged.len() >= 10 * round {
                    gateway.signal(rustix::process::Signal::KILL);
                }
            }
        };
        futures_util::future::join_all((0..4).map(upload)).await;
        gateway.restart().await;
    }
    for (raw, length) in acknowledged.into_inner() {
        assert!(get(&raw).send(&gateway).await.body == noise(length));
    }
    assert_eq!(
        gateway
            .sql("SELECT CAST(SUM(size) - (SELECT SUM(LENGTH(data)) FROM chunks) AS BIGINT) FROM pastes")
            .await,
        0
    );
}
