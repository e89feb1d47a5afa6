//! The embedded store's file.

use std::os::unix::fs::PermissionsExt;

use crate::paste::config;
use crate::support::*;

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let mut gateway = Gateway::start(&config("")).await;
    gateway.signal(rustix::process::Signal::TERM);
    gateway.exit_status().await;
    gateway.sql("UPDATE countersign_format SET version = 99").await;
    let file = gateway.folder.path("data/records.sqlite");
    let before = std::fs::read(&file).unwrap();
    let output = gateway.folder.run(&["serve"]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("format 99, which is newer"));
    assert!(output.status.code() == Some(1) && std::fs::read(&file).unwrap() == before);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0);
}
