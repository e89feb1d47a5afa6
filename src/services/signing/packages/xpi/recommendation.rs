//! The file by which Firefox knows that an add-on is recommended.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use crate::refusal::Refusal;
use crate::settings::{List, Table};

pub struct Recommendation {
    pub path: String,
    states: Vec<String>,
    relative_start: Duration,
    duration: Duration,
}

impl Recommendation {
    pub fn load(table: &mut Table, is_used: bool) -> Self {
        let states = if is_used {
            table.require("states", "[\"recommended\"], under `recommendation`")
        } else {
            table.value("states")
        };
        Self {
            path: table.get("path").unwrap_or_else(|| "mozilla-recommendation.json".into()),
            states: states.and_then(|value| value.parse::<List<_>>()).unwrap_or_default().0,
            relative_start: table.get("relative_start").unwrap_or_default(),
            duration: table.timeout("duration", Duration::from_secs(3 * 365 * 86_400)),
        }
    }

    pub fn file(&self, id: &str, states: Vec<String>) -> Result<Vec<u8>, Refusal> {
        if states.is_empty() || !states.iter().all(|state| self.states.contains(state)) {
            return Err(Refusal::bad_input(format!(
                "the option `recommendations` must list some of {:?}",
                self.states
            )));
        }
        let start = Timestamp::now() + self.relative_start;
        let validity = json!({ "not_before": format!("{start:.0}"), "not_after": format!("{:.0}", start + self.duration) });
        Ok(json!({ "addon_id": id, "states": states, "validity": validity, "schema_version": 1 })
            .to_string()
            .into())
    }
}
