//! `sharedq browse`, `sharedq purge` and `sharedq requeue`

use anyhow::{Result, bail};
use serde_json::json;

use super::AnyQueue;
use super::transfer::Line;
use crate::cli::output::{emit, emit_json, printable, show_id, table};
use crate::cli::settings::{Settings, parse_id};
use crate::{QueueName, Shelf};

const PREVIEW_CHARS: usize = 60;

#[derive(clap::Args)]
pub(in crate::cli) struct Browse {
    #[command(flatten)]
    queue: AnyQueue,
    /// The most messages to show. For all of them, use `export`
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(..=100_000))]
    count: u32,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Purge {
    #[command(flatten)]
    queue: AnyQueue,
    /// Only this ready message. It can be given several times
    #[arg(long = "id", value_name = "ID", value_parser = parse_id)]
    ids: Vec<u64>,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Requeue {
    #[command(flatten)]
    queue: AnyQueue,
    /// Only this message. It can be given several times
    #[arg(long = "id", value_name = "ID", value_parser = parse_id)]
    ids: Vec<u64>,
    /// Move them to this plain queue, and not back to their own
    #[arg(long, value_name = "QUEUE")]
    to: Option<String>,
}

impl Browse {
    pub(in crate::cli) fn run(self, settings: &Settings) -> Result<()> {
        let (queue, client) = (self.queue.name()?, settings.connect()?);
        let mut rows = vec![
            ["ID", "STATE", "DELIVERIES", "FAILURES", "BYTES", "MESSAGE"]
                .map(String::from)
                .to_vec(),
        ];
        for browsed in client.browse(queue).take(self.count as usize) {
            let browsed = browsed?;
            if settings.json {
                emit_json(&Line::of(&browsed))?;
                continue;
            }
            let message = &browsed.message;
            let counts =
                [message.deliveries as usize, message.failures as usize, message.body.len()]
                    .map(|count| count.to_string());
            rows.push(
                [
                    &[show_id(message.id), browsed.state.as_str().into()][..],
                    &counts,
                    &[printable(&message.body, PREVIEW_CHARS)],
                ]
                .concat(),
            );
        }
        if rows.len() == 1 {
            Ok(())
        } else {
            emit(table(&rows, |column| (2..=4).contains(&column)))
        }
    }
}

impl Purge {
    pub(in crate::cli) fn run(self, settings: &Settings) -> Result<()> {
        let (queue, client) = (self.queue.name()?, settings.connect()?);
        let count = if self.ids.is_empty() {
            client.purge(queue)?
        } else {
            client.delete(queue, &self.ids)?
        };
        report(settings, "deleted", count, &queue, self.ids)
    }
}

impl Requeue {
    pub(in crate::cli) fn run(self, settings: &Settings) -> Result<()> {
        let named = self.queue.name()?;
        let from =
            if named.shelf() == Shelf::Live { named.on_shelf(Shelf::Suspended) } else { named };
        let to = self.to.as_deref().map_or(Ok(named.on_shelf(Shelf::Live)), QueueName::plain)?;
        let count = settings.connect()?.transfer(
            from,
            to,
            Some(&self.ids[..]).filter(|ids| !ids.is_empty()),
        )?;
        report(settings, "requeued", count, &from, self.ids)
    }
}

fn report(
    settings: &Settings,
    verb: &str,
    count: u64,
    queue: &QueueName,
    mut ids: Vec<u64>,
) -> Result<()> {
    if settings.json {
        emit_json(&json!({ verb: count }))?;
    } else {
        emit(format!("{verb} {count} messages from {queue}\n"))?;
    }
    ids.sort_unstable();
    ids.dedup();
    if count < ids.len() as u64 {
        bail!(
            "{} of those ids are not ready messages of {queue}\n  help: `sharedq browse` shows what is there",
            ids.len() as u64 - count
        );
    }
    Ok(())
}
