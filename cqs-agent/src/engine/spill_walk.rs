//! Walking along a long queue to choose the messages that are spilled to disk.
//!
//! The walk holds the latch, the lock of the shared memory, for one chunk of a spill file at a
//! time. Readers and producers go on in between. A message's *rank* orders it in its queue, and a
//! *run* is a part of the queue that is on disk already. In the shared memory a queue is a
//! *sublist*, and a message is an *entry*.

use cf_emulator::{Body, Change, Entry, MessageMetadata, Place, Sublist, UNIT_BYTES};

use crate::error::FacilityResult;
use crate::model::{QueueName, is_recoverable};
use crate::spill_file::{CHUNK_BYTES, CHUNK_MESSAGES};

/// A ready message as the walk found it. Its bytes have not been copied yet.
pub(super) struct ChosenMessage {
    pub(super) metadata: MessageMetadata,
    pub(super) body: Body,
}

impl ChosenMessage {
    /// The message's entry, if the message is still ready on `sublist` and has not changed.
    pub(super) fn entry_if_unchanged<'s>(
        &self,
        change: &Change<'s>,
        sublist: Sublist<'s>,
    ) -> Option<Entry<'s>> {
        let entry = change.entry_of(&self.body)?;
        let is_unchanged = entry.belongs_to(sublist)
            && matches!(entry.place(), Ok(Place::Ready))
            && entry.metadata() == self.metadata;
        is_unchanged.then_some(entry)
    }
}

/// Which part of a queue stays in memory.
#[derive(Clone, Copy)]
pub(crate) enum KeptPart {
    /// The first messages, up to this many bytes as they are charged.
    Front(u64),
    /// Everything up to the end of the last run. Only the messages behind that run are spilled.
    UpToLastRun,
}

/// One pass along one queue. It covers the messages that were there when it began.
pub(crate) struct SpillWalk {
    pub(super) queue: QueueName,
    kept: KeptPart,
    /// How many more bytes of the front are passed over.
    bytes_to_keep: u64,
    /// The message at which the walk goes on.
    next: Option<ChosenMessage>,
    /// The messages up to this rank have been dealt with.
    passed_rank: u64,
    /// The end of the log when the walk began, which is above the rank of every message then.
    end_rank: Option<u64>,
    has_reached_end: bool,
    /// The messages of a chunk that has been chosen, and not yet written.
    pub(super) pending: Vec<ChosenMessage>,
}

impl SpillWalk {
    pub(crate) fn new(queue: QueueName, kept: KeptPart) -> Self {
        Self {
            queue,
            kept,
            bytes_to_keep: 0,
            next: None,
            passed_rank: 0,
            end_rank: None,
            has_reached_end: false,
            pending: Vec::new(),
        }
    }

    /// Whether every message has been looked at, and every chosen one has been written.
    pub(crate) fn is_finished(&self) -> bool {
        self.has_reached_end && self.pending.is_empty()
    }

    /// Looks at the next messages, and returns those that go into one chunk. There may be none.
    pub(super) fn next_chunk(&mut self, change: &Change<'_>) -> FacilityResult<Vec<ChosenMessage>> {
        let mut chosen = Vec::new();
        let Some(sublist) = change.find(self.queue.key())? else {
            self.has_reached_end = true;
            return Ok(chosen);
        };
        let end_rank = *self.end_rank.get_or_insert(change.structure().log_tail());
        let mut next = self.resume(change, sublist)?;
        // A chunk must lie wholly between two runs, so it ends where the next run starts.
        let mut next_run_rank = u64::MAX;
        let mut chosen_bytes = 0;
        for _ in 0..CHUNK_MESSAGES {
            let Some(entry) = next else {
                break;
            };
            let metadata = entry.metadata();
            if metadata.order >= end_rank.min(next_run_rank) || chosen_bytes >= CHUNK_BYTES {
                break;
            }
            next = change.next_ready(entry)?;
            if !self.pass_and_check_spillable(entry) {
                continue;
            }
            if chosen.is_empty() {
                let around = change.runs_around(sublist, metadata.order)?;
                if let Some(before) = around.before
                    && before.run.last_rank >= metadata.order
                {
                    self.passed_rank = before.run.last_rank;
                    continue;
                }
                next_run_rank = around.after.map_or(u64::MAX, |after| after.run.first_rank);
            }
            chosen_bytes += metadata.len as usize;
            chosen.push(note(change, entry)?);
        }
        let next = next.filter(|entry| entry.metadata().order < end_rank);
        self.next = next.map(|entry| note(change, entry)).transpose()?;
        self.has_reached_end = self.next.is_none();
        Ok(chosen)
    }

    /// The entry at which the walk goes on. If a reader has taken that entry, the walk restarts at
    /// the front of the queue.
    fn resume<'s>(
        &mut self,
        change: &Change<'s>,
        sublist: Sublist<'s>,
    ) -> FacilityResult<Option<Entry<'s>>> {
        if let Some(next) = &self.next
            && let Some(entry) = next.entry_if_unchanged(change, sublist)
        {
            return Ok(Some(entry));
        }
        match self.kept {
            KeptPart::Front(bytes) => self.bytes_to_keep = bytes,
            KeptPart::UpToLastRun => {
                let last_run = change.last_run(sublist)?;
                let last_rank = last_run.map_or(u64::MAX, |last| last.run.last_rank);
                self.passed_rank = self.passed_rank.max(last_rank);
            }
        }
        change.first_ready(sublist)
    }

    /// Moves past `entry`, and returns whether its message may go to disk.
    fn pass_and_check_spillable(&mut self, entry: Entry<'_>) -> bool {
        let metadata = entry.metadata();
        let is_new = metadata.order > self.passed_rank;
        let is_kept = self.bytes_to_keep != 0;
        self.passed_rank = self.passed_rank.max(metadata.order);
        self.bytes_to_keep = self
            .bytes_to_keep
            .saturating_sub(u64::from(entry.units()) * UNIT_BYTES);
        // The bytes of a nonrecoverable message are never written to the log or to a spill file.
        is_new && !is_kept && is_recoverable(&metadata)
    }
}

fn note<'s>(change: &Change<'s>, entry: Entry<'s>) -> FacilityResult<ChosenMessage> {
    Ok(ChosenMessage {
        metadata: entry.metadata(),
        body: change.body(entry)?,
    })
}
