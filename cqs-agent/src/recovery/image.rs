//! An image of the queues: the messages and stored values that a series of log or checkpoint
//! records leaves behind.
//!
//! A *stored value* is a number that is kept under a key. *Staged* pieces are the later parts of a
//! long message, logged ahead of its put. A *run* is a part of a queue that is spilled to disk, and
//! to *fetch* is to bring a chunk of it back. A *salvage* is a recovery that passes over damage.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use cf_emulator::log::Strictness;
use cf_emulator::log::frame::{Record, RecordKind};
use cf_emulator::{ConnectorId, Error, Run, Store, ValueKey};

use super::image_messages::{ImageBody, ImageMessage, MessageTable};
use super::image_runs::{ImageRun, RunTable};
use crate::error::FacilityResult;
use crate::model::record::{
    LoggedState, Operation, Operations, PutOp, ReadFlags, ReaderTermsOp, StoreValueOp,
    operation_position,
};
use crate::model::{LogPosition, MessageId};
use crate::spill_file::Chunk;

/// A number that is stored under a key.
#[derive(Clone, Copy)]
pub(super) struct ImageValue<'a> {
    pub(super) key: &'a ValueKey,
    pub(super) value: u64,
    pub(super) expires_ms: u64,
    /// For an idempotency key: the queue whose share of the room the key takes up.
    pub(super) charged_queue: Option<&'a [u8]>,
}

/// Why an operation cannot be applied.
pub(super) enum ReplayFault {
    /// The operation contradicts those before it. For example, it deletes an unknown message.
    Inconsistent,
    /// The spill file from which the operation fetches messages cannot be read.
    Unreadable(Box<Error>),
}

/// Fails unless an operation has been found to fit.
#[inline]
fn require(is_consistent: bool) -> Result<(), ReplayFault> {
    if is_consistent {
        Ok(())
    } else {
        Err(ReplayFault::Inconsistent)
    }
}

/// The queues, as of the last record that was applied.
#[derive(Default)]
pub(super) struct QueueImage<'a> {
    /// The messages that were in memory, and the runs. Purged messages and runs stay in these
    /// tables, and `purged_at` filters them out.
    messages: MessageTable<'a>,
    pub(super) runs: RunTable<'a>,
    /// Where each queue was last purged. Whatever joined the queue before that has gone, so a
    /// purge needs no search for its messages.
    purged_at: HashMap<&'a [u8], LogPosition>,
    /// The store whose spill files a fetch reads. Checkpoints have no fetches, and need none.
    pub(super) store: Option<Arc<Store>>,
    /// The pieces of long messages that have been staged, and that no put has used yet.
    pub(super) staged: HashMap<MessageId, Vec<&'a [u8]>>,
    pub(super) values: HashMap<&'a ValueKey, ImageValue<'a>>,
    /// The terms, such as the retry policy, of the last reader in each slot of the table of
    /// connections. Earlier readers have no locks left.
    pub(super) readers: HashMap<usize, ReaderTermsOp>,
    /// How many operations could not be applied. Only a salvage goes on after the first.
    pub(super) skipped: u64,
    /// How many fetches of a salvage found their chunk damaged or missing.
    pub(super) unreadable_chunks: u64,
    /// The messages that a salvage found spilled though they were not in memory. The record of
    /// their fetch may be lost, and an older run then has them too.
    pub(super) maybe_spilled_twice: HashSet<MessageId>,
    /// Whether any operation of the log has changed a message.
    pub(super) has_message_changes: bool,
}

impl<'a> QueueImage<'a> {
    /// The messages that are not spilled, in no particular order.
    pub(super) fn messages(&self) -> impl Iterator<Item = &ImageMessage<'a>> {
        let is_queued =
            |message: &&ImageMessage<'a>| !self.is_purged(message.queue, message.metadata.order);
        self.messages.iter().filter(is_queued)
    }

    /// The runs, in the order of their files and offsets.
    pub(super) fn live_runs(&self) -> impl Iterator<Item = ImageRun<'a>> {
        self.runs
            .iter()
            .filter(|each| !self.is_purged(each.queue, each.run.last_rank))
    }

    /// How many messages the runs have.
    pub(super) fn spilled_count(&self) -> u64 {
        self.live_runs().map(|each| u64::from(each.run.count)).sum()
    }

    /// How many messages there are, spilled or not.
    pub(super) fn message_count(&self) -> u64 {
        self.messages().count() as u64 + self.spilled_count()
    }

    #[inline]
    fn is_purged(&self, queue: &[u8], rank: u64) -> bool {
        !self.purged_at.is_empty()
            && self
                .purged_at
                .get(queue)
                .is_some_and(|&purge| LogPosition(rank) < purge)
    }

    /// Those of the messages whose bytes are stored.
    pub(super) fn recoverable_messages(&self) -> impl Iterator<Item = &ImageMessage<'a>> {
        self.messages().filter(|message| message.is_recoverable())
    }

    /// The messages in the order in which they joined their queues.
    pub(super) fn messages_by_rank(&self) -> Vec<&ImageMessage<'a>> {
        let mut messages: Vec<_> = self.messages().collect();
        messages.sort_by_key(|message| message.metadata.order);
        messages
    }

    /// The stored values that have not expired at `now_ms`.
    pub(super) fn unexpired_values(&self, now_ms: u64) -> impl Iterator<Item = ImageValue<'a>> {
        let values = self.values.values().copied();
        values.filter(move |value| value.expires_ms > now_ms)
    }

    /// Finds a message by its id, unless the message is spilled or purged.
    pub(super) fn find(&mut self, id: MessageId) -> Option<&mut ImageMessage<'a>> {
        let message = self.messages.find(id)?;
        let purge = self.purged_at.get(message.queue);
        purge
            .is_none_or(|&purge| LogPosition(message.metadata.order) > purge)
            .then_some(message)
    }

    /// Applies a record of the log or of a checkpoint. With [`Strictness::Salvage`] this never
    /// fails, and only counts the operations that it skips.
    pub(super) fn apply_record(
        &mut self,
        record: Record<'a>,
        strictness: Strictness,
    ) -> FacilityResult<()> {
        if record.kind == RecordKind::Start {
            // New shared memory starts here. What was being staged was lost with the old memory.
            self.staged.clear();
            return Ok(());
        }
        let mut operations = Operations::of(record.payload);
        let mut skipped = 0;
        // `enumerate` would keep the decoder from being inlined into this hot loop.
        for index in 0.. {
            let Some(operation) = operations.next() else {
                break;
            };
            let position = operation_position(LogPosition(record.position), index);
            match self.apply(operation, position, record.system) {
                Ok(()) => {}
                Err(ReplayFault::Unreadable(error)) if strictness == Strictness::Strict => {
                    return Err(*error);
                }
                Err(ReplayFault::Unreadable(_)) => self.unreadable_chunks += 1,
                Err(ReplayFault::Inconsistent) => skipped += 1,
            }
        }
        if operations.is_malformed() {
            skipped += 1;
        }
        self.skipped += skipped;
        if skipped == 0 || strictness == Strictness::Salvage {
            return Ok(());
        }
        Err(Error::Failed(format!(
            "the record at position {:#x} does not fit the records before it\n  \
             help: restore the home from a backup, or run `sharedq salvage` to keep all that is intact",
            record.position
        )))
    }

    /// Applies one operation, which the transaction manager or server `system` logged at
    /// `position`.
    #[inline(always)]
    pub(super) fn apply(
        &mut self,
        operation: Operation<'a>,
        position: LogPosition,
        system: [u8; 8],
    ) -> Result<(), ReplayFault> {
        self.has_message_changes |= changes_a_message(&operation);
        match operation {
            Operation::Put(put) => self.put(&put, position)?,
            Operation::Restore {
                metadata,
                state,
                queue,
                body,
            } => self.add(ImageMessage {
                metadata,
                state,
                queue,
                bytes: ImageBody::Whole(body),
            })?,
            Operation::Stage { id, bytes, .. } => {
                let id = id.unwrap_or(MessageId::created_at(position));
                self.staged.entry(id).or_default().push(bytes);
            }
            Operation::Unstage { id } => {
                self.staged.remove(&id);
            }
            Operation::Read {
                id,
                connector_id,
                flags,
                until_ms,
            } => {
                let message = self.find(id).ok_or(ReplayFault::Inconsistent)?;
                if !flags.contains(ReadFlags::ADOPTED) {
                    message.metadata.deliveries = message.metadata.deliveries.saturating_add(1);
                }
                message.state = LoggedState::Locked {
                    connector_id,
                    system,
                    is_held_on_death: flags.contains(ReadFlags::HELD_ON_DEATH),
                    until_ms,
                };
            }
            Operation::Delete { id, .. } => require(self.messages.remove(id))?,
            Operation::Move {
                id,
                failures,
                queue,
                ..
            } => {
                let message = self.find(id).ok_or(ReplayFault::Inconsistent)?;
                message.metadata.order = position.get();
                message.metadata.failures = failures;
                message.queue = queue;
                message.state = LoggedState::Ready;
            }
            Operation::Release {
                id,
                failures,
                new_state,
                to_back,
            } => {
                let message = self.find(id).ok_or(ReplayFault::Inconsistent)?;
                message.metadata.failures = failures;
                message.state = new_state;
                if to_back {
                    message.metadata.order = position.get();
                }
            }
            Operation::Purge { queue } => {
                self.purged_at.insert(queue, position);
            }
            Operation::Spill {
                queue,
                run,
                is_joined,
                ids,
            } => self.spill(ImageRun { queue, run }, is_joined, ids)?,
            Operation::Fetch {
                queue,
                taken,
                skipped,
            } => self.fetch(queue, skipped, taken)?,
            Operation::StoreValue(store) => self.store_value(store),
            Operation::ReaderTerms(reader) => {
                let id = ConnectorId::new(reader.connector_id).ok_or(ReplayFault::Inconsistent)?;
                self.readers.insert(id.slot(), reader);
            }
            Operation::Event { .. } => {}
        }
        Ok(())
    }

    #[inline]
    fn put(&mut self, put: &PutOp<'a>, position: LogPosition) -> Result<(), ReplayFault> {
        let bytes = match put.staged_id {
            Some(id) => {
                let mut pieces = self.staged.remove(&id).ok_or(ReplayFault::Inconsistent)?;
                pieces.insert(0, put.head);
                ImageBody::Pieces(pieces.into())
            }
            None => ImageBody::Whole(put.head),
        };
        self.add(ImageMessage {
            metadata: put.metadata(position),
            state: put.initial_state(),
            queue: put.queue,
            bytes,
        })
    }

    #[inline]
    fn add(&mut self, message: ImageMessage<'a>) -> Result<(), ReplayFault> {
        require(!message.is_recoverable() || message.is_whole())?;
        require(self.messages.add(message))
    }

    /// Replaces the messages with `ids` by a run.
    fn spill(
        &mut self,
        added: ImageRun<'a>,
        is_joined: bool,
        ids: &[u8],
    ) -> Result<(), ReplayFault> {
        let mut is_consistent = self.runs.add(added, is_joined);
        let (ids, _) = ids.as_chunks();
        for &id in ids {
            let id = MessageId(u64::from_le_bytes(id));
            if !self.messages.remove(id) {
                self.maybe_spilled_twice.insert(id);
                is_consistent = false;
            }
        }
        require(is_consistent)
    }

    /// Replaces the chunk `taken` of a run by its messages.
    fn fetch(&mut self, queue: &'a [u8], skipped: Run, taken: Run) -> Result<(), ReplayFault> {
        let was_in_run = self.runs.take(skipped, taken);
        let store = self.store.as_ref().ok_or(ReplayFault::Inconsistent)?;
        let chunk = Chunk::read(store, taken.file, taken.start)
            .map_err(|error| ReplayFault::Unreadable(Box::new(error)))?;
        let is_as_logged = chunk.run == taken;
        let are_all_new = self.add_from_chunk(queue, chunk, |_| true);
        require(was_in_run && is_as_logged && are_all_new)
    }

    /// Adds the messages of `chunk` whose ids `is_wanted` accepts, as ready messages of `queue`.
    /// Returns false if the image had any of them already.
    pub(super) fn add_from_chunk(
        &mut self,
        queue: &'a [u8],
        mut chunk: Chunk,
        is_wanted: impl Fn(MessageId) -> bool,
    ) -> bool {
        chunk.shrink_to_fit();
        let chunk = Rc::new(chunk);
        let mut are_all_new = true;
        for (index, message) in chunk.messages.iter().enumerate() {
            if is_wanted(MessageId::of(&message.metadata)) {
                are_all_new &= self.messages.add(ImageMessage {
                    metadata: message.metadata,
                    state: LoggedState::Ready,
                    queue,
                    bytes: ImageBody::Fetched(Rc::clone(&chunk), index),
                });
            }
        }
        are_all_new
    }

    #[inline]
    fn store_value(&mut self, store: StoreValueOp<'a>) {
        let Some(expires_ms) = store.expires_ms else {
            self.values.remove(store.key);
            return;
        };
        let value = ImageValue {
            key: store.key,
            value: store.value,
            expires_ms,
            charged_queue: store.charged_queue,
        };
        self.values.insert(store.key, value);
    }
}

/// Whether `operation` makes the last checkpoint's messages out of date. A restore does not, nor a
/// spill without ids, because they come from that checkpoint.
#[inline(always)]
fn changes_a_message(operation: &Operation<'_>) -> bool {
    !matches!(
        operation,
        Operation::Event { .. }
            | Operation::Restore { .. }
            | Operation::Spill { ids: [], .. }
            | Operation::StoreValue(_)
            | Operation::ReaderTerms(_)
    )
}
