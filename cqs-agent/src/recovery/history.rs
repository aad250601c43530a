//! The log as a person reads it: one entry for each operation, as `sharedq log` prints them.
//!
//! Most operations name only a message's id. The queues are therefore replayed alongside, to find
//! each message's queue and unit of work. The result of that replay is the *image*. A unit of work
//! here is not one commit, but a chain: a message and all the messages that come of it.

use std::ops::ControlFlow;

use cf_emulator::log::Strictness;
use cf_emulator::log::frame::{Record, RecordKind};
use sharedq_group::Home;

use super::data_set::{CheckpointContents, DATA_SET_NAMES};
use super::image::QueueImage;
use super::replay::PinnedFiles;
use super::store_access::{flush_live_log, open_store};
use crate::error::Error;
use crate::model::record::{LoggedState, Operation, Operations, ReadFlags, operation_position};
use crate::model::{LogPosition, MessageId, QueueName};

// The log has a record without operations wherever new shared memory starts to write to it. These
// are the codes under which such a record is shown.
const STRUCTURE_INITIALIZATION: u8 = 0x40;
const STRUCTURE_REBUILD: u8 = 0x43;

/// The code of each type of operation, with the word that users see. Where IBM has a log record
/// type for the same thing, the code is that type.
pub const RECORD_TYPES: [(u8, &str); 20] = [
    (0x03, "connect"),
    (0x04, "disconnect"),
    (0x05, "unstage"),
    (0x06, "stage"),
    (0x07, "put"),
    (0x08, "read"),
    (0x09, "unlock"),
    (0x0B, "move"),
    (0x0C, "purge"),
    (0x0D, "delete"),
    (0x0E, "mark"),
    (0x10, "shutdown"),
    (0x32, "system-checkpoint"),
    (STRUCTURE_INITIALIZATION, "initialize"),
    (0x42, "structure-checkpoint"),
    (STRUCTURE_REBUILD, "rebuild"),
    (0x44, "overflow"),
    (0x45, "spill"),
    (0x46, "fetch"),
    (0x60, "statistics"),
];

/// One operation of the log. Operations with the same position were committed together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry {
    /// The position of the record that holds the operation.
    pub position: u64,
    /// The type of the operation, which is one of [`RECORD_TYPES`].
    pub code: u8,
    /// The system (transaction manager) or queue server that logged the operation.
    pub system: String,
    /// The id of the message that the operation concerns.
    pub message: Option<u64>,
    /// The id of the first message in the chain that led to that message.
    pub unit_of_work: Option<u64>,
    /// The queue that the operation concerns.
    pub queue: Option<QueueName>,
    /// Anything else, as text. The text never holds a message's bytes.
    pub detail: String,
}

impl LogEntry {
    /// The word for the operation's type.
    pub fn name(&self) -> &'static str {
        RECORD_TYPES
            .iter()
            .find(|&&(code, _)| code == self.code)
            .map_or("unknown", |&(_, name)| name)
    }
}

/// Passes each operation that the log still has to `visit`, oldest first, until `visit` breaks.
///
/// # Errors
///
/// [`Error::NotRunning`] if `home` has no data. [`Error::Failed`] if the log cannot be opened, or
/// is damaged. The operations before the damage have then been visited.
pub fn read_log(
    home: &Home,
    mut visit: impl FnMut(LogEntry) -> ControlFlow<()>,
) -> Result<(), Error> {
    let store = open_store(home)?;
    let checkpoint_lock = store.lock_checkpoints()?;
    let live_end = flush_live_log(&store);
    let files = PinnedFiles::open(&store)?;
    let until = live_end.or_else(|| find_end_of_log(&files));
    // `visit` may wait for a person at a pager, and must not hold up checkpoints. Only a damaged
    // log, whose end is unknown, stays locked.
    if until.is_some() {
        drop(checkpoint_lock);
    }
    let start = earliest_start(&files);
    let log = files.log_from(start.position);
    // The image will borrow from `log`, so it moves to a variable that is dropped before `log`.
    let mut image = start.image;
    image.store = Some(store);
    let scanned = log.scan(until.map(LogPosition::get), Strictness::Strict, |record| {
        for entry in describe_record(record, &mut image) {
            if visit(entry).is_break() {
                // Only an error ends a scan early.
                return Err(cf_emulator::Error::Stopped);
            }
        }
        Ok(())
    });
    match scanned {
        Ok(_) | Err(cf_emulator::Error::Stopped) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Finds the end of a log that nobody is writing to. Returns `None` if the log is damaged.
fn find_end_of_log(files: &PinnedFiles) -> Option<LogPosition> {
    let newest_position = files.data_sets.first().and_then(|newest| newest.position);
    let from = newest_position.unwrap_or(LogPosition::START);
    let end = files.check_log(from, None).ok()?;
    Some(LogPosition(end.position))
}

/// The earliest state of the queues from which the log can be replayed.
fn earliest_start(files: &PinnedFiles) -> CheckpointContents<'_> {
    // Until both checkpoints have been written, the log has normally not been trimmed at all.
    if files.data_sets.len() < DATA_SET_NAMES.len() && files.has_first_record() {
        return CheckpointContents::empty();
    }
    for data_set in files.data_sets.iter().rev() {
        if let Ok(contents) = data_set.read() {
            return contents;
        }
    }
    CheckpointContents::empty()
}

/// Makes the entries for `record`, and applies the record to `image`.
fn describe_record<'a>(record: Record<'a>, image: &mut QueueImage<'a>) -> Vec<LogEntry> {
    let template = LogEntry {
        position: record.position,
        system: record.system.trim_ascii_end().escape_ascii().to_string(),
        ..LogEntry::default()
    };
    if record.kind == RecordKind::Start {
        // The payload says where the previous shared memory's log ended, if there was any.
        let is_first = record.payload.iter().all(|&byte| byte == 0);
        let code = if is_first {
            STRUCTURE_INITIALIZATION
        } else {
            STRUCTURE_REBUILD
        };
        return vec![LogEntry { code, ..template }];
    }
    let mut entries = Vec::new();
    for (index, operation) in Operations::of(record.payload).enumerate() {
        // A reader's terms, such as its retry policy, belong to its first read, and are not an
        // event of their own.
        if matches!(operation, Operation::ReaderTerms(_)) {
            continue;
        }
        let position = operation_position(LogPosition(record.position), index);
        let id = message_of(&operation, position);
        let mut entry = LogEntry {
            code: operation.code(),
            message: id.map(MessageId::get),
            detail: detail_of(&operation),
            ..template.clone()
        };
        // A message is shown on the queue that it had before the operation. A new message can only
        // be found afterwards.
        add_queue_and_unit(&mut entry, id, image);
        // An operation that does not fit the earlier ones is still listed.
        let _ = image.apply(operation, position, record.system);
        if entry.queue.is_none() {
            add_queue_and_unit(&mut entry, id, image);
        }
        if let Operation::Purge { queue }
        | Operation::Spill { queue, .. }
        | Operation::Fetch { queue, .. } = operation
        {
            entry.queue = Some(QueueName::from_logged(queue));
        }
        entries.push(entry);
    }
    entries
}

/// The message that an operation at `position` concerns, if it concerns exactly one.
fn message_of(operation: &Operation<'_>, position: LogPosition) -> Option<MessageId> {
    match *operation {
        Operation::Put(_) => Some(MessageId::created_at(position)),
        Operation::Read { id, .. }
        | Operation::Delete { id, .. }
        | Operation::Move { id, .. }
        | Operation::Release { id, .. } => Some(id),
        _ => None,
    }
}

/// Fills in the queue and the unit of work of the message `id`, if `image` has that message.
fn add_queue_and_unit(entry: &mut LogEntry, id: Option<MessageId>, image: &mut QueueImage<'_>) {
    if let Some(id) = id
        && let Some(message) = image.find(id)
    {
        entry.queue = Some(QueueName::from_logged(message.queue));
        entry.unit_of_work = Some(message.metadata.origin);
    }
}

/// The text of [`LogEntry::detail`].
fn detail_of(operation: &Operation<'_>) -> String {
    match *operation {
        Operation::Put(put) => match put.delayed_until_ms {
            Some(until_ms) => {
                let delay_ms = until_ms.saturating_sub(put.put_ms);
                format!("{} bytes, delayed {delay_ms} ms", put.len)
            }
            None => format!("{} bytes", put.len),
        },
        Operation::Stage { bytes, .. } => format!("{} bytes", bytes.len()),
        Operation::Read { flags, .. } if flags.contains(ReadFlags::ADOPTED) => {
            "lock taken over after a failover".into()
        }
        Operation::Move { queue, .. } => format!("to {}", QueueName::from_logged(queue)),
        Operation::Release {
            failures,
            new_state,
            ..
        } => match new_state {
            LoggedState::Delayed { .. } => format!("delayed, after {failures} failures"),
            LoggedState::Held { .. } => "held".into(),
            LoggedState::Ready | LoggedState::Locked { .. } => {
                format!("ready, after {failures} failures")
            }
        },
        Operation::StoreValue(store) => match store.expires_ms {
            Some(_) => format!("set to {}", store.value),
            None => "forgotten".into(),
        },
        Operation::Spill { run, .. } => format!("{} messages to file {:x}", run.count, run.file),
        Operation::Fetch { taken, .. } => {
            format!("{} messages from file {:x}", taken.count, taken.file)
        }
        Operation::Event { text, .. } => text.escape_ascii().to_string(),
        Operation::Read { .. }
        | Operation::Unstage { .. }
        | Operation::Delete { .. }
        | Operation::Purge { .. }
        | Operation::ReaderTerms(_)
        | Operation::Restore { .. } => String::new(),
    }
}
