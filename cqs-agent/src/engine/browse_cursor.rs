//! The place that a browse has reached in a queue, and the messages that come next.
//!
//! Finding a place in a queue takes a walk from its front, with the shared memory locked. A long
//! browse therefore notes many messages in one walk, and returns them over several pages.
//!
//! A place is given by a *rank*, the number that orders a message in its queue. In the shared
//! memory a queue is a *sublist*, and a message is an *entry*. A *run* is a part of the queue that
//! is spilled to disk. A browse reads it from there a *chunk* at a time, and leaves it there.

use std::collections::VecDeque;

use cf_emulator::{Body, Change, Entry, MessageMetadata, NotedRun, Place, Sublist};

use super::entries::{run_after, unready_entries};
use crate::error::FacilityResult;
use crate::model::QueueName;
use crate::spill_file::Chunk;

/// A message in memory, as a walk found it. Its bytes have not been copied yet.
pub(super) struct NotedMessage {
    pub(super) metadata: MessageMetadata,
    pub(super) place: Place,
    pub(super) body: Body,
}

/// What comes next in a browse.
pub(super) enum BrowseStep {
    InMemory(NotedMessage),
    Spilled(MessageMetadata, Vec<u8>),
    /// The caller must read the chunk at this offset of the run, and pass it to the cursor.
    ReadChunk(NotedRun, u32),
    /// All that was noted has been passed.
    End,
}

/// How far a browse has read in a run.
struct RunProgress {
    noted: NotedRun,
    next_offset: u32,
    /// The chunk before `next_offset`, once one has been read.
    chunk: Option<Chunk>,
}

/// A place in a queue, with the messages after it that have been noted and not yet returned.
pub(super) struct BrowseCursor {
    queue: QueueName,
    /// The rank of the last message that was passed, or 0 at the front of the queue.
    after_rank: u64,
    noted: VecDeque<NotedMessage>,
    /// The first run that has messages after the cursor.
    run: Option<RunProgress>,
    /// Every message up to this rank is in `noted` or in `run`.
    complete_to_rank: u64,
    /// How many bytes had ever been spilled when the messages were noted.
    ever_spilled_bytes: u64,
}

impl BrowseCursor {
    pub(super) fn new(queue: QueueName, after_rank: u64) -> Self {
        Self {
            queue,
            after_rank,
            noted: VecDeque::new(),
            run: None,
            complete_to_rank: after_rank,
            ever_spilled_bytes: 0,
        }
    }

    /// Whether a browse of `queue` after `after_rank` continues from this cursor. A browse from the
    /// front never does, because it must see the queue as it is now.
    pub(super) fn is_continued_by(&self, queue: &QueueName, after_rank: u64) -> bool {
        after_rank != 0 && self.queue == *queue && self.after_rank == after_rank
    }

    /// Whether the queue had nothing beyond what was noted.
    pub(super) fn has_reached_end(&self) -> bool {
        self.complete_to_rank == u64::MAX
    }

    /// Whether any message may have left the memory for a file since the last walk.
    pub(super) fn may_have_spilled(&self, change: &Change<'_>) -> bool {
        ever_spilled_bytes(change) != self.ever_spilled_bytes
    }

    /// Forgets what was noted, so that the next walk finds the messages wherever they are then.
    pub(super) fn forget(&mut self) {
        *self = Self::new(self.queue, self.after_rank);
    }

    /// Moves the cursor past the message with `rank`.
    pub(super) fn pass(&mut self, rank: u64) {
        self.after_rank = rank;
    }

    /// Takes the chunk that [`BrowseStep::ReadChunk`] has asked for.
    pub(super) fn accept_chunk(&mut self, chunk: Chunk) {
        if let Some(progress) = &mut self.run {
            progress.next_offset = chunk.run.end;
            progress.chunk = Some(chunk);
        }
    }

    /// The next step. After a message, the caller must [`pass`](Self::pass) it.
    pub(super) fn next_step(&mut self) -> BrowseStep {
        let noted_rank = self
            .noted
            .front()
            .map_or(self.complete_to_rank, |noted| noted.metadata.order);
        if let Some(progress) = &self.run
            && progress.noted.run.first_rank <= noted_rank
            && let Some(step) = progress.step_within(self.after_rank, noted_rank)
        {
            return step;
        }
        match self.noted.pop_front() {
            Some(noted) => BrowseStep::InMemory(noted),
            None => BrowseStep::End,
        }
    }

    /// Notes the next run, and up to `limit` messages in memory that come after the cursor and
    /// before the end of that run, whatever their state.
    pub(super) fn look_ahead(
        &mut self,
        change: &mut Change<'_>,
        limit: usize,
    ) -> FacilityResult<()> {
        self.forget();
        self.complete_to_rank = u64::MAX;
        self.ever_spilled_bytes = ever_spilled_bytes(change);
        let Some(sublist) = change.find(self.queue.key())? else {
            return Ok(());
        };
        if let Some(noted) = run_after(change, sublist, self.after_rank)? {
            self.complete_to_rank = noted.run.last_rank;
            self.run = Some(RunProgress {
                noted,
                next_offset: noted.run.start,
                chunk: None,
            });
        }
        let mut entries = unready_entries(change, sublist)?;
        entries.retain(|&entry| self.covers(entry));
        self.add_ready_entries(change, sublist, limit, &mut entries)?;
        entries.sort_by_key(|entry| entry.metadata().order);
        for &entry in entries.iter().take(limit) {
            self.noted.push_back(NotedMessage {
                metadata: entry.metadata(),
                place: entry.place()?,
                body: change.body(entry)?,
            });
        }
        if self.noted.len() == limit
            && let Some(last) = self.noted.back()
        {
            self.complete_to_rank = last.metadata.order;
        }
        Ok(())
    }

    /// Adds the first `limit` ready entries that the cursor covers to `entries`.
    fn add_ready_entries<'s>(
        &self,
        change: &Change<'s>,
        sublist: Sublist<'s>,
        limit: usize,
        entries: &mut Vec<Entry<'s>>,
    ) -> FacilityResult<()> {
        let mut added = 0;
        for entry in change.ready_entries(sublist) {
            let entry = entry?;
            if added == limit || entry.metadata().order > self.complete_to_rank {
                break;
            }
            if self.covers(entry) {
                entries.push(entry);
                added += 1;
            }
        }
        Ok(())
    }

    fn covers(&self, entry: Entry<'_>) -> bool {
        let rank = entry.metadata().order;
        self.after_rank < rank && rank <= self.complete_to_rank
    }
}

impl RunProgress {
    /// The step that gets the run's first message after `after_rank`. Returns `None` if the run has
    /// no such message up to `last_rank`.
    fn step_within(&self, after_rank: u64, last_rank: u64) -> Option<BrowseStep> {
        if let Some(chunk) = &self.chunk {
            let passed = chunk
                .messages
                .partition_point(|message| message.metadata.order <= after_rank);
            if let Some(message) = chunk.messages.get(passed) {
                let step = || BrowseStep::Spilled(message.metadata, chunk.body(message).to_vec());
                return (message.metadata.order <= last_rank).then(step);
            }
        }
        let has_more = self.next_offset < self.noted.run.end;
        has_more.then_some(BrowseStep::ReadChunk(self.noted, self.next_offset))
    }
}

fn ever_spilled_bytes(change: &Change<'_>) -> u64 {
    let usage = change.structure().spill_usage();
    usage.bytes.wrapping_add(usage.fetched_or_purged_bytes)
}
