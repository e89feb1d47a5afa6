//! `countersign check`.

use std::path::Path;

use super::{Outcome, load_config, say};

pub fn run(path: &Path) -> Outcome {
    let (config, _) = load_config(path)?;
    let count =
        |number: usize, noun| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    let (listeners, routes) = (config.listeners.len(), config.router.routes().len());
    say(format_args!(
        "{} is valid: {}, {}",
        path.display(),
        count(listeners, "listener"),
        count(routes, "route")
    ))
}
