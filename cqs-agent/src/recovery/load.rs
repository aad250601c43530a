//! Filling an empty structure, which is the shared memory of the queues, from the checkpoint and
//! the log (IBM: structure recovery). This happens each time that sharedq starts, and at each
//! rebuild of that memory.
//!
//! Replaying the files gives an *image* of the queues, which is copied in through a *connector*,
//! one connection to the structure. A *stored value* is a number that is kept under a key. Of a
//! *run*, a part of a queue that is spilled to disk, only the description is loaded, so the length
//! of a backlog hardly matters.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use cf_emulator::facility::CarriedMessages;
use cf_emulator::log::Backlog;
use cf_emulator::{Connector, Error, MemoryEstimate, Purpose, StructureState};
use sharedq_group::now_ms;
use shm_layout::crash_point;

use super::ballast::reset_ballast;
use super::checkpoint::unused_spill_bytes;
use super::image::{ImageValue, QueueImage};
use super::image_messages::ImageMessage;
use super::image_runs::ImageRun;
use super::message_loader::MessageLoader;
use super::replay::{Replayed, replay};
use crate::error::FacilityResult;
use crate::limits::ENTRY_BYTES;
use crate::model::QueueName;
use crate::model::record::{LoggedState, Operation};

/// How many messages or stored values are handled each time that the structure is locked.
const BATCH_SIZE: usize = 256;

/// What a load brought back.
struct LoadSummary {
    message_count: u64,
    /// Whether the log had changed any message since the checkpoint, or there are spill files that
    /// only a checkpoint can delete.
    is_checkpoint_stale: bool,
}

/// Loads the connector's structure, which must be empty, and makes it ready for clients.
///
/// If a load is cut short, the next queue server to take charge has the structure replaced, and
/// starts over.
pub(crate) fn load(connector: &mut Connector) -> FacilityResult<()> {
    let structure = Arc::clone(connector.structure());
    let start = Instant::now();
    let store = structure.store();
    if !structure.advance(StructureState::Empty, StructureState::Loading) {
        return Err(Error::Lost);
    }
    let _checkpoint_lock = store.lock_checkpoints()?;
    // The log lacks the bytes of nonrecoverable messages. They may have been saved from the last
    // structure.
    let carried = CarriedMessages::open(store);
    let summary = replay(store, None, |replayed| fill(connector, replayed, &carried))?;
    carried.discard(store)?;
    reset_ballast(&structure);
    crash_point();
    if !structure.advance(StructureState::Loading, StructureState::Ready) {
        return Err(Error::Lost);
    }
    crash_point();
    structure.wake_everyone();
    tracing::info!(
        "structure {} is ready, with {} messages recovered in {:.3} s",
        structure.settings().name(),
        summary.message_count,
        start.elapsed().as_secs_f64()
    );
    if summary.is_checkpoint_stale {
        structure.request_checkpoint();
    }
    Ok(())
}

/// Copies the replayed image into the structure, and makes the structure the writer of the log.
fn fill(
    connector: &mut Connector,
    replayed: Replayed<'_>,
    carried: &CarriedMessages,
) -> FacilityResult<LoadSummary> {
    let structure = Arc::clone(connector.structure());
    let image = &replayed.image;
    if replayed.end.is_torn {
        tracing::warn!(
            "the log of {} ends in a write that was cut short; it is trimmed at {:#x}",
            structure.settings().name(),
            replayed.end.position
        );
    }
    let mut loader = MessageLoader::new(image, carried);
    let (kept, lost): (Vec<_>, Vec<_>) = image
        .messages_by_rank()
        .into_iter()
        .partition(|message| loader.has_body_of(message));
    let values: Vec<_> = image.unexpired_values(now_ms()).collect();

    let mut runs: Vec<_> = image.live_runs().collect();
    runs.sort_by_key(|each| each.run.first_rank);
    let needed = RoomNeeded::by(&kept, &runs, &values);
    connector.reserve(needed.pages)?;
    crash_point();
    replayed
        .log
        .hand_over(replayed.end, needed.backlog, &structure)?;
    crash_point();

    std::thread::scope(|scope| {
        // A second thread maps the pages in, so that this thread takes fewer page faults.
        scope.spawn(|| structure.populate(needed.pages));
        insert_messages(connector, &mut loader, &kept)
    })?;
    insert_runs(connector, &runs)?;
    insert_values(connector, &values)?;
    choose_overflowed_queues(connector)?;
    log_losses(connector, image, &lost)?;
    Ok(LoadSummary {
        message_count: kept.len() as u64 + needed.backlog.spilled,
        is_checkpoint_stale: image.has_message_changes
            || unused_spill_bytes(structure.store(), image)? != 0,
    })
}

/// The room that the stored messages and values take. It is never more than they took before.
struct RoomNeeded {
    pages: u32,
    /// The messages for which the log must reserve room.
    backlog: Backlog,
}

impl RoomNeeded {
    fn by(
        messages: &[&ImageMessage<'_>],
        runs: &[ImageRun<'_>],
        values: &[ImageValue<'_>],
    ) -> Self {
        let mut memory = MemoryEstimate::default();
        let mut queues = HashSet::new();
        let mut delayed = 0;
        let mut previous_queue = None;
        for message in messages {
            // Neighbours are mostly on the same queue, whose name then need not be hashed again.
            if previous_queue != Some(message.queue) {
                previous_queue = Some(message.queue);
                queues.insert(QueueName::from_logged(message.queue));
            }
            let len = message.metadata.len as usize;
            memory.add_entry(len.min(ENTRY_BYTES));
            if len > ENTRY_BYTES {
                memory.add_entry(len - ENTRY_BYTES);
                queues.insert(QueueName::from_logged(message.queue).staging());
            }
            if matches!(message.state, LoggedState::Delayed { .. }) {
                delayed += 1;
            }
        }
        queues.extend(runs.iter().map(|each| QueueName::from_logged(each.queue)));
        queues.extend(values.iter().filter_map(key_account_of));
        memory.add_sublists(queues.len());
        memory.add_small_records(runs.len() + values.len());
        Self {
            pages: memory.pages(),
            backlog: Backlog {
                messages: messages.len() as u64,
                delayed,
                spilled: runs.iter().map(|each| u64::from(each.run.count)).sum(),
            },
        }
    }
}

/// The list that counts the room which `value` takes, if the value is an idempotency key.
fn key_account_of(value: &ImageValue<'_>) -> Option<QueueName> {
    let queue = value.charged_queue?;
    Some(QueueName::from_logged(queue).key_account())
}

fn insert_messages(
    connector: &mut Connector,
    loader: &mut MessageLoader<'_>,
    messages: &[&ImageMessage<'_>],
) -> FacilityResult<()> {
    for batch in messages.chunks(BATCH_SIZE) {
        connector.apply(|change| {
            for message in batch {
                loader.insert(change, message)?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// The runs must be sorted by the ranks of their messages.
fn insert_runs(connector: &mut Connector, runs: &[ImageRun<'_>]) -> FacilityResult<()> {
    for batch in runs.chunks(BATCH_SIZE) {
        connector.apply(|change| {
            for each in batch {
                let sublist = change.find_or_make(QueueName::from_logged(each.queue).key())?;
                change.append_run(sublist, each.run)?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn insert_values(connector: &mut Connector, values: &[ImageValue<'_>]) -> FacilityResult<()> {
    for batch in values.chunks(BATCH_SIZE) {
        connector.apply(|change| {
            for stored in batch {
                let account = match key_account_of(stored) {
                    Some(name) => Some(change.find_or_make(name.key())?),
                    None => None,
                };
                change.store_value(stored.key, stored.value, stored.expires_ms, account)?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// Moves the largest queues to the overflow structure (the extra room that is kept for them), until
/// no more need to go. The queues that had overflowed before are not stored, so they are chosen
/// again.
fn choose_overflowed_queues(connector: &mut Connector) -> FacilityResult<()> {
    loop {
        let rounds_before = connector.structure().usage().overflow_rounds;
        connector.apply(|change| change.check_threshold())?;
        if connector.structure().usage().overflow_rounds == rounds_before {
            return Ok(());
        }
    }
}

/// Logs the removal of what is in `image` and not in the new structure, so that the log and the
/// structure agree. That is the `lost` messages, and all data that was still being staged.
fn log_losses(
    connector: &mut Connector,
    image: &QueueImage<'_>,
    lost: &[&ImageMessage<'_>],
) -> FacilityResult<()> {
    if !lost.is_empty() {
        tracing::warn!(
            "{} nonrecoverable messages were lost with the shared memory",
            lost.len()
        );
    }
    let deletes = lost.iter().map(|message| Operation::Delete {
        id: message.id(),
        delivery: 0,
    });
    let unstages = image.staged.keys().map(|&id| Operation::Unstage { id });
    let mut operations = deletes.chain(unstages).peekable();
    while operations.peek().is_some() {
        let mut record = Vec::new();
        for operation in operations.by_ref().take(BATCH_SIZE) {
            operation.write_to(&mut record);
        }
        let payload = connector.structure().payload(&record);
        connector.apply(|change| change.append(payload, Purpose::Consume))?;
    }
    Ok(())
}
