//! Taking messages out of a queue without reading them: purging the queue, deleting messages by id,
//! and moving messages to another queue.
//!
//! A *run* is a part of a queue that is spilled to disk. A purge just drops the runs. To delete or
//! move a spilled message, its chunk of the run is *fetched* back into memory first. A message's
//! *rank* orders it in its queue.

use std::collections::HashSet;

use cf_emulator::{Change, Entry, MessageMetadata, NotedRun, Purpose, Run, Sublist};

use super::apply::{BATCH_SIZE, apply_and_log};
use super::entries::{collect_all, run_after, unready_entries};
use super::room::{QueueFull, check_transfer};
use super::state::Engine;
use crate::error::{Error, FacilityResult};
use crate::model::record::Operation;
use crate::model::{LogPosition, MessageId, MessageLock, QueueName};

impl Engine {
    /// Deletes every message of a queue in one step, locked and delayed messages too. A reader that
    /// had a message locked is told at its commit. Returns how many messages there were.
    pub(super) fn purge(&mut self, queue: &QueueName) -> Result<u64, Error> {
        queue.ensure_not_staging()?;
        let operation = Operation::Purge {
            queue: queue.as_bytes(),
        };
        self.record.clear();
        operation.write_to(&mut self.record);
        let payload = self.connector.structure().payload(&self.record);
        let purged = self.connector.apply(|change| {
            let Some(sublist) = change.find(queue.key())? else {
                return Ok(None);
            };
            let mut entries = unready_entries(change, sublist)?;
            entries.extend(collect_all(change.ready_entries(sublist))?);
            let count = entries.len() as u64 + u64::from(sublist.spilled());
            if count == 0 {
                return Ok(None);
            }
            // The undo journal may be too small for all these deletes, so the purge is logged
            // first. If this process dies halfway, the shared memory is rebuilt from the log.
            let end = LogPosition(change.append(payload, Purpose::Consume)?);
            change.finish_logged(|change| delete_all(change, sublist, &entries))?;
            Ok(Some((count, end)))
        })?;
        let Some((count, end)) = purged else {
            return Ok(0);
        };
        self.connector.make_durable(end.get())?;
        Ok(count)
    }

    /// Deletes the ready messages of `queue` that have `ids`. Returns how many it deleted.
    pub(super) fn delete_ready(
        &mut self,
        queue: &QueueName,
        ids: &[MessageId],
    ) -> Result<u64, Error> {
        self.remove_ready(queue, Some(ids), Removal::Delete)
    }

    /// Moves ready messages to the back of `to`: those with `ids`, or else all that were on `from`
    /// at the start. Returns how many it moved.
    pub(super) fn transfer(
        &mut self,
        from: &QueueName,
        to: &QueueName,
        ids: Option<&[MessageId]>,
    ) -> Result<u64, Error> {
        self.remove_ready(from, ids, Removal::MoveTo(to))
    }

    /// Removes ready messages a batch at a time, and lets others lock the shared memory between
    /// batches.
    fn remove_ready(
        &mut self,
        from: &QueueName,
        ids: Option<&[MessageId]>,
        removal: Removal<'_>,
    ) -> Result<u64, Error> {
        from.ensure_not_staging()?;
        if let Removal::MoveTo(target) = removal {
            target.ensure_not_staging()?;
        }
        let mut filter = RemovalFilter::new(ids, self.log_tail()?);
        let mut total = 0;
        let mut log_end = None;
        let mut failure = None;
        while filter
            .ids
            .as_ref()
            .is_none_or(|ids| total < ids.len() as u64)
        {
            match self.remove_batch(from, &filter, removal)? {
                RemovalStep::Removed {
                    count,
                    log_end: end,
                } => {
                    total += count as u64;
                    log_end = Some(end);
                }
                RemovalStep::ReachedRun(run) => {
                    failure = self.search_run(from, &run, &mut filter).err()
                }
                RemovalStep::TargetFull(full) => failure = Some(full.into_error(self.structure())),
                RemovalStep::Finished => break,
            }
            if failure.is_some() {
                break;
            }
        }
        if let Some(end) = log_end {
            self.connector.make_durable(end.get())?;
        }
        failure.map_or(Ok(total), Err)
    }

    /// Removes the first batch of wanted messages that are in memory, up to the first run that has
    /// not been searched.
    fn remove_batch(
        &mut self,
        from: &QueueName,
        filter: &RemovalFilter,
        removal: Removal<'_>,
    ) -> FacilityResult<RemovalStep> {
        self.connector.apply(|change| {
            let Some(sublist) = change.find(from.key())? else {
                return Ok(RemovalStep::Finished);
            };
            let end_rank = filter.queued_before.get();
            let next_run = run_after(change, sublist, filter.searched_rank)?
                .filter(|noted| noted.run.first_rank < end_rank);
            let stop_rank = next_run.map_or(end_rank, |noted| noted.run.first_rank);
            let batch = filter.next_batch(change, sublist, stop_rank)?;
            if let Removal::MoveTo(target) = removal
                && !batch.is_empty()
            {
                if let Some(full) = check_transfer(change, sublist, target)? {
                    return Ok(RemovalStep::TargetFull(full));
                }
                let target = change.find_or_make(target.key())?;
                change.check_budget(target, Purpose::Rearrange)?;
            }
            let purpose = removal.purpose();
            let log_end = apply_and_log(change, &batch, &mut self.record, purpose, |entry| {
                removal.operation_for(entry)
            })?;
            Ok(match log_end {
                Some(log_end) => RemovalStep::Removed {
                    count: batch.len(),
                    log_end,
                },
                None => next_run.map_or(RemovalStep::Finished, RemovalStep::ReachedRun),
            })
        })
    }

    /// Fetches the first chunk of a run that has a wanted message, and notes how far the run has
    /// none.
    fn search_run(
        &mut self,
        queue: &QueueName,
        noted: &NotedRun,
        filter: &mut RemovalFilter,
    ) -> Result<(), Error> {
        let mut skipped = Run::default();
        let mut offset = noted.run.start;
        while offset < noted.run.end {
            let Some(chunk) = self.read_chunk(queue, noted, offset)? else {
                return Ok(());
            };
            if chunk
                .messages
                .iter()
                .any(|message| filter.wants(&message.metadata))
            {
                return self
                    .fetch_making_room(|engine| engine.fetch(queue, noted, skipped, &chunk));
            }
            skipped = skipped.joined(chunk.run);
            offset = chunk.run.end;
            filter.searched_rank = filter.searched_rank.max(chunk.run.last_rank);
        }
        Ok(())
    }
}

/// Deletes `entries` and the runs of `sublist`, and commits as it goes.
fn delete_all<'s>(
    change: &mut Change<'s>,
    sublist: Sublist<'s>,
    entries: &[Entry<'s>],
) -> FacilityResult<()> {
    for batch in entries.chunks(BATCH_SIZE) {
        for &entry in batch {
            change.delete(entry)?;
        }
        change.save()?;
    }
    while let Some(run) = change.first_run(sublist)? {
        change.delete_run(sublist, run)?;
        change.save()?;
    }
    Ok(())
}

/// How one step of a removal has ended.
enum RemovalStep {
    /// A batch was removed, and its record ends at this position.
    Removed {
        count: usize,
        log_end: LogPosition,
    },
    /// This run comes next, and must be searched.
    ReachedRun(NotedRun),
    TargetFull(QueueFull),
    Finished,
}

/// What is done with the messages that are taken out of a queue.
#[derive(Clone, Copy)]
enum Removal<'a> {
    Delete,
    MoveTo(&'a QueueName),
}

impl<'a> Removal<'a> {
    fn purpose(self) -> Purpose {
        match self {
            Self::Delete => Purpose::Consume,
            Self::MoveTo(_) => Purpose::Rearrange,
        }
    }

    fn operation_for(self, entry: Entry<'_>) -> Operation<'a> {
        let MessageLock { id, delivery } = MessageLock::of(&entry.metadata());
        match self {
            Self::Delete => Operation::Delete { id, delivery },
            Self::MoveTo(target) => Operation::Move {
                id,
                delivery,
                failures: 0,
                queue: target.as_bytes(),
            },
        }
    }
}

/// Which of a queue's ready messages are taken out.
struct RemovalFilter {
    /// With `None`, a message of any id is taken.
    ids: Option<HashSet<MessageId>>,
    /// Messages that joined the queue later are left, so that the removal comes to an end.
    queued_before: LogPosition,
    /// No spilled message up to this rank is wanted.
    searched_rank: u64,
}

impl RemovalFilter {
    fn new(ids: Option<&[MessageId]>, queued_before: LogPosition) -> Self {
        // A message's rank is never below its id, because both are positions in the log.
        let lowest_id = ids.and_then(|ids| ids.iter().min());
        Self {
            ids: ids.map(|ids| ids.iter().copied().collect()),
            queued_before,
            searched_rank: lowest_id.map_or(0, |id| id.get().saturating_sub(1)),
        }
    }

    fn wants(&self, metadata: &MessageMetadata) -> bool {
        // A message's `order` is the log position of the operation that put it on its queue.
        LogPosition(metadata.order) < self.queued_before
            && self
                .ids
                .as_ref()
                .is_none_or(|ids| ids.contains(&MessageId::of(metadata)))
    }

    /// The first wanted entries of `sublist` that come before `stop_rank`, up to a batch.
    fn next_batch<'s>(
        &self,
        change: &Change<'s>,
        sublist: Sublist<'s>,
        stop_rank: u64,
    ) -> FacilityResult<Vec<Entry<'s>>> {
        let mut batch = Vec::new();
        for entry in change.ready_entries(sublist) {
            let entry = entry?;
            let metadata = entry.metadata();
            if metadata.order >= stop_rank || batch.len() == BATCH_SIZE {
                break;
            }
            if self.wants(&metadata) {
                batch.push(entry);
            }
        }
        Ok(batch)
    }
}
