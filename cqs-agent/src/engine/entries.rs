//! Finding entries, which are messages as the shared memory holds them, and copying their bytes.
//!
//! In that memory a queue is a *sublist*, a connection is a *connector*, and the *latch* is the
//! lock on everything. Each step along a list can fail, because the shared memory may be damaged.

use cf_emulator::{Body, Change, Connector, Entry, NotedRun, Place, Sublist};

use crate::error::FacilityResult;
use crate::model::{MessageId, MessageLock, QueueName};

/// The id of the message in `entry`.
#[inline]
pub(super) fn id_of(entry: Entry<'_>) -> MessageId {
    MessageId::of(&entry.metadata())
}

/// The queue that `entry` belongs to.
#[inline]
pub(super) fn queue_of<'s>(change: &Change<'s>, entry: Entry<'s>) -> FacilityResult<QueueName> {
    Ok(QueueName::from_key(change.sublist_of(entry)?.key()))
}

/// Whether a producer handed `entry` straight to a waiting reader, which has not read it yet.
#[inline]
pub(super) fn is_handed(entry: Entry<'_>) -> bool {
    matches!(entry.place(), Ok(Place::Handed(_)))
}

/// Collects all of `entries`.
pub(super) fn collect_all<'s>(
    entries: impl Iterator<Item = FacilityResult<Entry<'s>>>,
) -> FacilityResult<Vec<Entry<'s>>> {
    entries.collect()
}

/// Collects those of `entries` for which `is_wanted` returns true.
pub(super) fn select<'s>(
    entries: impl Iterator<Item = FacilityResult<Entry<'s>>>,
    mut is_wanted: impl FnMut(Entry<'s>) -> bool,
) -> FacilityResult<Vec<Entry<'s>>> {
    let mut selected = Vec::new();
    for entry in entries {
        let entry = entry?;
        if is_wanted(entry) {
            selected.push(entry);
        }
    }
    Ok(selected)
}

/// The entry that the caller has locked as `lock`, if the caller still has that lock.
#[inline]
pub(super) fn find_locked<'s>(
    change: &Change<'s>,
    lock: MessageLock,
) -> FacilityResult<Option<Entry<'s>>> {
    // Messages are mostly finished newest first or oldest first. Looking at the newest lock and
    // then from the oldest onwards finds both at once.
    if let Some(newest) = change.last_locked_by(change.connector_id())?
        && MessageLock::of(&newest.metadata()) == lock
    {
        return Ok(Some(newest));
    }
    for entry in change.locked_by(change.connector_id()) {
        let entry = entry?;
        if MessageLock::of(&entry.metadata()) == lock {
            return Ok(Some(entry));
        }
    }
    Ok(None)
}

/// The entry in which the caller has staged the data `id`, ahead of the commit that will use it.
pub(super) fn find_staged<'s>(
    change: &Change<'s>,
    id: MessageId,
) -> FacilityResult<Option<Entry<'s>>> {
    for entry in change.staged_by(change.connector_id()) {
        let entry = entry?;
        if id_of(entry) == id {
            return Ok(Some(entry));
        }
    }
    Ok(None)
}

/// The entries of a queue that are locked, delayed, or held after their reader's death. These are
/// not on the queue's own list, so the lists of all connectors and of all delayed entries are
/// searched.
pub(super) fn unready_entries<'s>(
    change: &Change<'s>,
    sublist: Sublist<'s>,
) -> FacilityResult<Vec<Entry<'s>>> {
    let is_of_queue = |entry: Entry<'s>| entry.belongs_to(sublist);
    let mut entries = Vec::new();
    if sublist.locked() != 0 {
        let connectors = change.structure().connectors();
        let locked = connectors.flat_map(|connector_id| change.locked_by(connector_id));
        entries = select(locked.chain(change.held()), is_of_queue)?;
    }
    if sublist.delayed() != 0 {
        entries.extend(select(change.delayed(), is_of_queue)?);
    }
    Ok(entries)
}

/// Copies a message's bytes into `buffer`, which must be empty, without holding the latch. Returns
/// `None` if the message has been deleted or spilled to disk since `body` was taken from its entry.
#[inline]
pub(super) fn copy_body(
    connector: &mut Connector,
    body: &Body,
    mut buffer: Vec<u8>,
) -> FacilityResult<Option<Vec<u8>>> {
    if connector.structure().append_copy(body, &mut buffer) {
        return Ok(Some(buffer));
    }
    connector.apply(|change| change.copy_if_present(body))
}

/// No message that `sublist` has spilled to disk has a lower rank than this. The rank is the number
/// that orders a message in its queue.
#[inline]
pub(super) fn first_spilled_rank<'s>(
    change: &Change<'s>,
    sublist: Sublist<'s>,
) -> FacilityResult<u64> {
    if sublist.spilled() == 0 {
        return Ok(u64::MAX);
    }
    let first_run = change.first_run(sublist)?;
    Ok(first_run.map_or(u64::MAX, |noted| noted.run.first_rank))
}

/// The first run of `sublist`, or part that is spilled to disk, that has a message after `rank`.
pub(super) fn run_after<'s>(
    change: &Change<'s>,
    sublist: Sublist<'s>,
    rank: u64,
) -> FacilityResult<Option<NotedRun>> {
    let around = change.runs_around(sublist, rank)?;
    let reaching_beyond = around.before.filter(|before| before.run.last_rank > rank);
    Ok(reaching_beyond.or(around.after))
}
