//! The built-in certificate authority.

use rustls::pki_types::pem::PemObject;
use serde_json::{Value as Json, json};

use crate::paste::{ALICE, config};
use crate::support::*;

pub const PKI: &str = "[pki]\nca_password = 'a-ca-password-for-tests'\n";

pub fn named(target: &str, name: &str) -> Request {
    post(target, json!({ "common_name": name }).to_string())
        .with("Content-Type", "application/json")
}

fn text(json: &Json, key: &str) -> String {
    json[key].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn each_state_before_there_is_a_ca() {
    let gateway = Gateway::start(&config("")).await;
    assert_eq!(get("/pki").gets(&gateway, 200).await, json!({ "enabled": false }));
    for request in [
        post("/pki/ca", ""),
        get("/pki/ca.crt"),
        named("/pki/issue", "a"),
        get("/pki/certs"),
        post("/pki/revoke/1", ""),
    ] {
        assert_eq!(request.gets(&gateway, 404).await, json!({ "error": "PKI not enabled" }));
    }
    assert!(gateway.reload(&config("[pki]")).await);
    assert_eq!(
        get("/pki").gets(&gateway, 200).await,
        json!({ "enabled": true, "ca_exists": false, "hint": "POST /pki/ca to generate CA" })
    );
    assert_eq!(
        post("/pki/ca", "").gets(&gateway, 500).await,
        json!({ "error": "PKI_CA_PASSWORD not configured" })
    );
    for request in [get("/pki/ca.crt"), named("/pki/issue", "a")] {
        assert_eq!(request.gets(&gateway, 404).await, json!({ "error": "CA not initialized" }));
    }
}

#[tokio::test]
async fn concurrent_requests_make_one_ca_whose_key_is_sealed() {
    let gateway = Gateway::start(&config(PKI)).await;
    let create = named("/paste/pki/ca", "My CA");
    let mut replies = futures_util::future::join_all((0..4).map(|_| create.send(&gateway))).await;
    replies.sort_by_key(|reply| reply.status);
    assert_eq!(replies.iter().map(|reply| reply.status).collect::<Vec<_>>(), [201, 409, 409, 409]);
    let (created, status) = (replies[0].json(), get("/pki").gets(&gateway, 200).await);
    assert_eq!(
        [
            &created["message"],
            &created["download"],
            &status["common_name"],
            &status["key_algorithm"]
        ],
        ["CA generated", "/paste/pki/ca.crt", "My CA", "ec:secp384r1"]
    );
    assert_eq!(
        status["expires_at"].as_i64().unwrap() - status["created_at"].as_i64().unwrap(),
        3650 * 86_400
    );
    assert_eq!(
        (&status["fingerprint_sha1"], &status["ca_exists"]),
        (&created["fingerprint_sha1"], &json!(true))
    );
    let certificate = get("/pki/ca.crt").send(&gateway).await;
    assert!(
        certificate.header("content-type") == "application/x-pem-file"
            && certificate.body.starts_with(b"-----BEGIN CERTIFICATE")
    );

    for (passwords, status) in
        [("'wrong'", 500), ("['new', 'a-ca-password-for-tests']", 201), ("'new'", 201)]
    {
        assert!(gateway.reload(&config(&format!("[pki]\nca_password = {passwords}"))).await);
        let answer = named("/pki/issue", "a").gets(&gateway, status).await;
        assert_eq!(answer["error"] == "Certificate issuance failed", status == 500);
    }
}

#[tokio::test]
async fn certificates_are_listed_and_revoked_by_their_owners() {
    let gateway = Gateway::start(&config(PKI)).await;
    assert_eq!(post("/pki/ca", "").gets(&gateway, 201).await["common_name"], "FlaskPaste CA");
    for request in [post("/pki/issue", ""), named("/pki/issue", " ")] {
        assert_eq!(request.gets(&gateway, 400).await, json!({ "error": "common_name required" }));
    }
    let for_another = named("/pki/issue", "bob").certified(ALICE).gets(&gateway, 201).await;
    let own = named("/pki/issue", "carol").gets(&gateway, 201).await;
    assert_eq!(
        [&for_another["message"], &for_another["serial"]],
        ["Certificate issued", "00000000000000000000000000000001"]
    );

    assert_eq!(
        get("/pki/certs").gets(&gateway, 200).await,
        json!({ "certificates": [], "count": 0 })
    );
    let listed = get("/pki/certs").certified(ALICE).gets(&gateway, 200).await;
    let entry = &listed["certificates"][0];
    assert_eq!(
        (&listed["count"], [&entry["common_name"], &entry["status"], &entry["issued_to"]]),
        (&json!(1), [&json!("bob"), &json!("valid"), &json!(ALICE)])
    );

    let revoke = |issued: &Json| post(&format!("/pki/revoke/{}", text(issued, "serial")), "");
    revoke(&own).gets(&gateway, 401).await;
    revoke(&own).certified(ALICE).gets(&gateway, 403).await;
    post("/pki/revoke/9", "").certified(ALICE).gets(&gateway, 404).await;
    assert_eq!(
        revoke(&for_another).certified(ALICE).gets(&gateway, 200).await,
        json!({ "message": "Certificate revoked", "serial": for_another["serial"] })
    );
    revoke(&for_another).certified(ALICE).gets(&gateway, 409).await;
    assert_eq!(
        get("/pki/certs").certified(ALICE).gets(&gateway, 200).await["certificates"][0]["status"],
        "revoked"
    );

    let carol = text(&own, "fingerprint_sha1");
    assert_eq!(get("/pki/certs").certified(&carol).gets(&gateway, 200).await["count"], 1);
    revoke(&own).certified(&carol).gets(&gateway, 200).await;
    assert_eq!(post("/", "x").certified(&carol).gets(&gateway, 201).await.get("owner"), None);
}

#[tokio::test]
async fn issuing_can_be_restricted_and_is_rate_limited() {
    let gateway = Gateway::start(&config(&format!(
        "{PKI}issuers = ['token:alice']\nissue_rate_limit = '1 per hour'"
    )))
    .await;
    for target in ["/pki/ca", "/pki/issue"] {
        named(target, "a").gets(&gateway, 401).await;
        named(target, "a").hawk().gets(&gateway, 403).await;
        named(target, "a").bearer(TOKEN).gets(&gateway, 201).await;
    }
    named("/pki/issue", "a").bearer(TOKEN).is_refused(&gateway, 429, "rate_limited").await;
}

#[tokio::test]
async fn an_issued_certificate_works_only_where_it_was_given_and_until_it_is_revoked() {
    let (folder, ca, upstream) = (Folder::new(), Ca::new(), Upstream::start().await);
    let site = |name, keys| {
        format!(
            "[auth.{name}]\nscheme = 'client-cert'\n{keys}\n[[route]]\npath = '/{name}'\nauth = '{name}'\nupstream = '{}'\n",
            upstream.url
        )
    };
    let sites = site("ours", "builtin_ca = true")
        + &site("theirs", "ca = 'ca.pem'")
        + &site("any", "any_certificate = true");
    let config =
        config(&format!("{PKI}{}{sites}", ca.listener(&folder))).replace("['proxied',", "['ours',");
    let gateway = Gateway::start_in(folder, &config).await;
    post("/pki/ca", "").gets(&gateway, 201).await;
    let issued = named("/pki/issue", "admin").gets(&gateway, 201).await;
    let certificate =
        PemObject::from_pem_slice(text(&issued, "certificate_pem").as_bytes()).unwrap();
    let leaf = Leaf {
        certificate,
        key: rcgen::KeyPair::from_pem(&text(&issued, "private_key_pem")).unwrap(),
    };
    assert_eq!(issued["fingerprint_sha1"], leaf.sha1());

    let connect = async |leaf| {
        Connection::open_tls(gateway.others[0], ca.client(Some(leaf)), VERSIONS[1]).await.unwrap()
    };
    let imitation = Ca::new().issue_with("admin", |leaf| {
        leaf.distinguished_name.push(rcgen::DnType::OrganizationName, "Countersign")
    });
    assert_eq!(connect(&imitation).await.send(&get("/ours")).await.status, 401);
    let mut connection = connect(&leaf).await;
    for (target, status) in [("/theirs", 401), ("/any", 200), ("/ours", 200)] {
        assert_eq!(connection.send(&get(target)).await.status, status, "{target}");
    }
    assert_eq!(upstream.last().header("x-auth-subject"), leaf.sha1());
    assert_eq!(connection.send(&post("/", "x")).await.json()["owner"], leaf.sha1());

    assert_eq!(
        connection
            .send(&post(&format!("/pki/revoke/{}", text(&issued, "serial")), ""))
            .await
            .status,
        200
    );
    for target in ["/ours", "/any"] {
        assert_eq!(
            gateway.verdict(&connection.send(&get(target)).await).await,
            (401, "revoked".into())
        );
    }
    let anonymous = connection.send(&post("/", "x")).await;
    assert_eq!((anonymous.status, anonymous.json().get("owner")), (201, None));
}
