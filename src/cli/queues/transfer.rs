//! `sharedq export` and `sharedq import`: one JSON object a line, for any bytes.

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::AnyQueue;
use super::put::Feeder;
use crate::cli::lines::{self, Lines};
use crate::cli::output::{emit, emit_json, show_id, write_error};
use crate::cli::settings::Settings;
use crate::limits::{MESSAGE_BYTES, PREFIX_BYTES};
use crate::{Browsed, MessageState, PutOptions};

/// JSON may spell one byte of text with six.
const LINE_BYTES: usize = 7 * (MESSAGE_BYTES + PREFIX_BYTES);

/// One message. An import reads the body and the last two fields; the rest is for people.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Line {
    #[serde(skip_deserializing)]
    id: String,
    #[serde(skip_deserializing)]
    unit_of_work: String,
    #[serde(skip_deserializing)]
    state: &'static str,
    #[serde(skip_deserializing)]
    put_ms: u64,
    #[serde(skip_deserializing)]
    deliveries: u32,
    #[serde(skip_deserializing)]
    failures: u32,
    /// The body, if it is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    delayed_until_ms: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    nonrecoverable: bool,
}

impl Line {
    pub(super) fn of(browsed: &Browsed) -> Self {
        let message = &browsed.message;
        let text = std::str::from_utf8(&message.body).ok();
        Self {
            id: show_id(message.id),
            unit_of_work: show_id(message.unit_of_work),
            state: browsed.state.as_str(),
            put_ms: message.put_ms,
            deliveries: message.deliveries,
            failures: message.failures,
            text: text.map(str::to_owned),
            base64: text.is_none().then(|| BASE64_STANDARD.encode(&message.body)),
            delayed_until_ms: if let MessageState::Delayed(until_ms) = browsed.state {
                Some(until_ms)
            } else {
                None
            },
            nonrecoverable: !browsed.is_recoverable,
        }
    }

    fn parse(line: &[u8]) -> Result<(Vec<u8>, PutOptions), String> {
        if std::str::from_utf8(line).is_err() {
            return Err(
                "it is not UTF-8; save the file as that, and give other bytes as `base64`".into()
            );
        } else if !line.trim_ascii_start().starts_with(b"{") {
            return Err("it is not a JSON object".into());
        }
        let line: Self = serde_json::from_slice(line)
            .map_err(|error| error.to_string().replace(" at line 1 column", " at column"))?;
        let body = match (line.text, line.base64) {
            (Some(text), None) => text.into_bytes(),
            (None, Some(encoded)) => BASE64_STANDARD
                .decode(encoded)
                .map_err(|error| format!("`base64` is wrong: {error}"))?,
            _ => return Err("it needs either `text` or `base64`".into()),
        };
        let delay = Duration::from_millis(
            line.delayed_until_ms.unwrap_or(0).saturating_sub(cf_emulator::now_ms()),
        );
        let options = PutOptions::default().delay(delay);
        Ok((body, if line.nonrecoverable { options.nonrecoverable() } else { options }))
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct Export {
    #[command(flatten)]
    queue: AnyQueue,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Import {
    #[command(flatten)]
    queue: AnyQueue,
    /// What `export` wrote. A file is checked in full before anything is put
    #[arg(default_value = "-")]
    file: PathBuf,
}

impl Export {
    pub(in crate::cli) fn run(self, settings: &Settings) -> Result<()> {
        let (queue, client) = (self.queue.name()?, settings.connect()?);
        let mut out = BufWriter::new(std::io::stdout().lock());
        for browsed in client.browse(queue) {
            writeln!(out, "{}", serde_json::to_string(&Line::of(&browsed?))?)
                .map_err(write_error)?;
        }
        out.flush().map_err(write_error)
    }
}

impl Import {
    pub(in crate::cli) fn run(self, settings: &Settings) -> Result<()> {
        let (queue, client) = (self.queue.name()?, settings.connect()?);
        if self.file.is_file() && self.file.as_os_str() != "-" {
            self.read(|_, _| Ok(())).context("nothing was imported")?;
        }
        let mut feeder = Feeder::new(&client, queue, false);
        let read = self.read(|body, options| {
            feeder.bytes.extend_from_slice(body);
            feeder.end_message(options)
        });
        feeder.flush().and(read).with_context(|| {
            format!("stopped after {} messages were imported", feeder.committed)
        })?;
        match settings.json {
            true => emit_json(&serde_json::json!({ "imported": feeder.committed })),
            false => emit(format!("imported {} messages to {queue}\n", feeder.committed)),
        }
    }

    fn read(&self, mut take: impl FnMut(&[u8], PutOptions) -> Result<()>) -> Result<()> {
        let mut lines = Lines::text(lines::open(&self.file)?, LINE_BYTES)?;
        while let Some(line) = lines.next_line()? {
            if !line.trim_ascii().is_empty() {
                let wrong = |cause| {
                    anyhow!(
                        "line {} is wrong: {cause}\n  help: each line is an object such as {{\"text\": \"hello\"}}",
                        lines.number
                    )
                };
                let (body, options) = Line::parse(&line).map_err(wrong)?;
                take(&body, options)?;
            }
        }
        Ok(())
    }
}
