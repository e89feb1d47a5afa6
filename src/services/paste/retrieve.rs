//! Reading and deleting a paste.

use http::{Method, StatusCode};
use serde_json::{Value as Json, json};
use tracing::warn;

use super::settings::Pastes;
use super::{cover, media_type, password};
use crate::clock::now;
use crate::refusal::Refusal;
use crate::services::call::ServiceCall;
use crate::services::reply::{Reply, ReplyBody};
use crate::store::records::Paste;

impl Pastes {
    pub(super) async fn metadata(
        &self,
        call: &ServiceCall<'_>,
        id: &str,
    ) -> Result<Reply, Refusal> {
        Ok(Reply::json(StatusCode::OK, &describe(&self.open(call, id).await?, &call.mount)))
    }

    /// The link to hand on. Only a caller that is known to act for a person gets the content.
    pub(super) async fn once(&self, call: &ServiceCall<'_>, id: &str) -> Result<Reply, Refusal> {
        if cover::is_download(call) {
            return self.raw(call, id).await;
        }
        if cover::wants_metadata(call) {
            return self.metadata(call, id).await;
        }
        check_id(id)?;
        let now = now();
        let paste = call.context.records.paste(id, now, now - self.expiry).await?;
        Ok(cover::page(paste.as_ref().filter(|paste| paste.burn)))
    }

    pub(super) async fn raw(&self, call: &ServiceCall<'_>, id: &str) -> Result<Reply, Refusal> {
        let (paste, context) = (self.open(call, id).await?, call.context);
        if paste.burn && cover::is_preview(call) {
            return Ok(cover::page(Some(&paste)));
        }
        let burns = paste.burn && call.method == Method::GET;
        let length = paste.size as u64;
        let body = match *call.method {
            Method::HEAD => ReplyBody { length, ..String::new().into() },
            _ if burns => {
                context.records.burn_paste(id, &context.spools).await?.ok_or_else(not_found)?.into()
            }
            _ => ReplyBody { length, pieces: context.records.content(id, 0..length) },
        };
        let is_text = paste.mime_type.starts_with("text/");
        let mut reply = Reply::new(StatusCode::OK, media_type::served(&paste.mime_type), body);
        if is_text || paste.mime_type.starts_with("image/") {
            reply = reply.with("content-disposition", "inline");
        }
        Ok(if burns { reply.with("x-burn-after-read", "true") } else { reply })
    }

    pub(super) async fn delete(&self, call: &ServiceCall<'_>, id: &str) -> Result<Reply, Refusal> {
        check_id(id)?;
        let caller = call.require_identity()?.to_string();
        if self.find(call, id).await?.owner != Some(caller) {
            return Err(Refusal::forbidden("Permission denied"));
        }
        match call.context.records.delete_paste(id).await? {
            true => Ok(Reply::json(StatusCode::OK, &json!({ "message": "Paste deleted" }))),
            false => Err(not_found()),
        }
    }

    async fn find(&self, call: &ServiceCall<'_>, id: &str) -> Result<Paste, Refusal> {
        let now = now();
        call.context.records.paste(id, now, now - self.expiry).await?.ok_or_else(not_found)
    }

    /// Finds the paste, checks its password, and notes the access.
    async fn open(&self, call: &ServiceCall<'_>, id: &str) -> Result<Paste, Refusal> {
        check_id(id)?;
        let paste = self.find(call, id).await?;
        if let Some(stored) = paste.password.clone() {
            password::require(call, stored).await?;
        }
        let counts =
            call.method == Method::GET && paste.expires_at.is_none() && paste.accessed_at < now();
        // A full disk must not keep anyone from reading.
        if counts && let Err(error) = call.context.records.touch_paste(id, now()).await {
            warn!("cannot note that a paste was read: {error}");
        }
        Ok(paste)
    }
}

pub fn describe(paste: &Paste, mount: &str) -> Json {
    let Paste { id, mime_type, size, created_at, .. } = paste;
    let mime_type = media_type::essence(mime_type);
    let mut json = json!({ "id": id, "mime_type": mime_type, "size": size, "created_at": created_at, "raw": format!("{mount}/{id}/raw") });
    for (key, value) in [
        ("burn_after_read", paste.burn.then_some(json!(true))),
        ("expires_at", paste.expires_at.map(Json::from)),
        ("password_protected", paste.password.as_ref().map(|_| json!(true))),
    ] {
        if let Some(value) = value {
            json[key] = value;
        }
    }
    json
}

/// Our ids have 32 hex digits. FlaskPaste's shorter ids also count as well formed, and get 404.
fn check_id(id: &str) -> Result<(), Refusal> {
    match (8..=32).contains(&id.len())
        && id.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    {
        true => Ok(()),
        false => Err(Refusal::bad_input("Invalid paste ID")),
    }
}

fn not_found() -> Refusal {
    Refusal::not_found("Paste not found")
}
