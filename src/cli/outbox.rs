//! `countersign outbox`.

use clap::{Args, Subcommand};
use jiff::Timestamp;

use super::config_file::ConfigFile;
use super::output::{Outcome, say};
use super::store::configured_records;
use crate::clock::now;
use crate::services::destination_label;
use crate::store::records::Undelivered;
use crate::store::{Records, StoreError};

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show the deliveries that are waiting or set aside
    List(Choice),
    /// Try deliveries again at once
    Retry(Choice),
    /// Give up deliveries. Their files stay until retention removes them
    Drop(Choice),
}

#[derive(Args)]
struct Choice {
    #[command(flatten)]
    file: ConfigFile,
    /// Only those to this peer, or to inbox:NAME
    #[arg(long, value_name = "NAME")]
    peer: Option<String>,
    /// Only those that are set aside
    #[arg(long)]
    set_aside: bool,
    /// Only those of these files
    #[arg(value_name = "ID")]
    ids: Vec<String>,
}

pub async fn run(Options { action }: &Options) -> Outcome {
    let (Action::List(choice) | Action::Retry(choice) | Action::Drop(choice)) = action;
    let is_narrowed = choice.peer.is_some() || choice.set_aside || !choice.ids.is_empty();
    if matches!(action, Action::Drop(_)) && !is_narrowed {
        return Err("say what to drop: file ids, --peer or --set-aside".into());
    }
    let records = configured_records(&choice.file.config)?;
    if records.awaits_migration().await {
        return Err(
            "the store has an older format; start this release's gateway, or run `store migrate`"
                .into(),
        );
    }
    let mut chosen = records.undelivered().await.map_err(|error| error.to_string())?;
    chosen.retain(|one| choice.includes(one));
    if let Some(id) =
        choice.ids.iter().find(|id| !chosen.iter().any(|one| one.delivery.file == **id))
    {
        return Err(format!("no such delivery of file {id} is waiting or set aside"));
    }
    let done = match action {
        Action::List(_) => return list(&chosen),
        Action::Retry(_) => "Due again",
        Action::Drop(_) => "Dropped",
    };
    let count = change(&records, action, &chosen).await.map_err(|error| error.to_string())?;
    say(format_args!("{done}: {count}"))
}

/// Returns how many deliveries were changed. Retention may have removed the others' files.
async fn change(
    records: &Records,
    action: &Action,
    chosen: &[Undelivered],
) -> Result<usize, StoreError> {
    let mut count = 0;
    for Undelivered { delivery, .. } in chosen {
        let is_changed = match action {
            Action::Drop(_) => records.finish_delivery(delivery).await.map(|()| true)?,
            _ => records.retry_delivery(delivery, now()).await?,
        };
        count += usize::from(is_changed);
    }
    Ok(count)
}

impl Choice {
    fn includes(&self, Undelivered { delivery, is_set_aside, .. }: &Undelivered) -> bool {
        self.peer.as_ref().is_none_or(|peer| peer == destination_label(&delivery.peer))
            && (*is_set_aside || !self.set_aside)
            && (self.ids.is_empty() || self.ids.contains(&delivery.file))
    }
}

fn list(chosen: &[Undelivered]) -> Outcome {
    let peers = chosen.iter().map(|one| destination_label(&one.delivery.peer).len());
    let width = peers.max().unwrap_or(0).max("PEER".len());
    let row = |[file, peer, received, size, state, attempts, reason]: [&str; 7]| {
        let line = format!(
            "{file:32}  {peer:width$}  {received:20}  {size:>9}  {state:9}  {attempts:>8}  {reason}"
        );
        say(line.trim_end())
    };
    row(["FILE", "PEER", "RECEIVED", "BYTES", "STATE", "ATTEMPTS", "REASON"])?;
    chosen.iter().try_for_each(
        |Undelivered { delivery, size, received_at, is_set_aside, reason }| {
            row([
                &delivery.file,
                destination_label(&delivery.peer),
                &Timestamp::from_second(*received_at).unwrap_or_default().to_string(),
                &size.to_string(),
                if *is_set_aside { "set-aside" } else { "waiting" },
                &delivery.attempts.to_string(),
                reason,
            ])
        },
    )
}
