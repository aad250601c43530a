//! Fetching: bringing spilled messages back from their file into the shared memory.
//!
//! Whoever needs the messages does this itself, one chunk of the file at a time, so no reader waits
//! for another process unless the disk is full. The file is read without the latch, the lock of the
//! shared memory. Several readers may read the same chunk at once, and only the first to finish
//! changes anything.
//!
//! A *run* is a part of a queue that is on disk. To *stage* the later part of a long message is to
//! copy it into memory in pieces, ahead of the change that needs it.

use std::sync::Arc;

use cf_emulator::{Change, NotedRun, Place, Purpose, Run, Sublist};

use super::entries::find_staged;
use super::state::Engine;
use crate::error::{Error, FacilityResult};
use crate::limits::ENTRY_BYTES;
use crate::model::record::Operation;
use crate::model::{MessageId, QueueName};
use crate::spill_file::Chunk;

/// How much of a long message is staged each time that the shared memory is locked.
const STAGED_PIECE_BYTES: usize = 256 << 10;

/// The log is kept back to the older of two checkpoints, so it takes two to free a log file.
const CHECKPOINTS_TO_FREE_LOG: u32 = 2;

impl Engine {
    /// Runs `fetch`. If the log is too full for that, this waits for checkpoints to make room, for
    /// a limited time each.
    #[cold]
    pub(super) fn fetch_making_room(
        &mut self,
        mut fetch: impl FnMut(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let timeout = self.structure().settings().stall_limit();
        for _ in 0..CHECKPOINTS_TO_FREE_LOG {
            match fetch(self) {
                Err(Error::Full(_)) if self.structure().is_log_full() => {}
                outcome => return outcome,
            }
            if self.await_checkpoint_within(timeout).is_err() {
                // The last attempt reports the full disk.
                break;
            }
        }
        fetch(self)
    }

    /// Fetches the first chunk of the first run of `queue`, unless someone else does so first.
    pub(super) fn fetch_front(&mut self, queue: &QueueName) -> Result<(), Error> {
        let first_run = self
            .connector
            .apply(|change| match change.find(queue.key())? {
                Some(sublist) => change.first_run(sublist),
                None => Ok(None),
            })?;
        let Some(noted) = first_run else {
            return Ok(());
        };
        match self.read_chunk(queue, &noted, noted.run.start)? {
            Some(chunk) => self.fetch(queue, &noted, Run::default(), &chunk),
            None => Ok(()),
        }
    }

    /// Reads the chunk at `offset` of a run. Returns `None` if the file cannot be read because the
    /// run has gone since it was noted.
    pub(super) fn read_chunk(
        &mut self,
        queue: &QueueName,
        noted: &NotedRun,
        offset: u32,
    ) -> Result<Option<Chunk>, Error> {
        let error = match Chunk::read(self.structure().store(), noted.run.file, offset) {
            Ok(chunk) => return Ok(Some(chunk)),
            Err(error) => error,
        };
        let is_still_there = self
            .connector
            .apply(|change| match change.find(queue.key())? {
                Some(sublist) => Ok(change.find_run(sublist, noted, offset)?.is_some()),
                None => Ok(false),
            })?;
        if is_still_there {
            if matches!(error, cf_emulator::Error::Failed(_)) {
                self.structure().note_unreadable_spill_file();
            }
            return Err(error.into());
        }
        Ok(None)
    }

    /// Moves the messages of `chunk` into memory, unless their run has changed since it was noted.
    /// `skipped` is the part of the run before the chunk.
    pub(super) fn fetch(
        &mut self,
        queue: &QueueName,
        noted: &NotedRun,
        skipped: Run,
        chunk: &Chunk,
    ) -> Result<(), Error> {
        let operation = Operation::Fetch {
            queue: queue.as_bytes(),
            taken: chunk.run,
            skipped,
        };
        let mut record = Vec::new();
        operation.write_to(&mut record);
        let structure = Arc::clone(self.structure());
        let payload = structure.payload(&record);
        let has_long_message = chunk
            .messages
            .iter()
            .any(|message| message.metadata.len as usize > ENTRY_BYTES);
        if has_long_message {
            // An earlier fetch that failed may have left pieces of the same messages.
            self.unstage()?;
        }
        let fetched = self.stage_remainders(chunk).and_then(|()| {
            self.connector.apply(|change| {
                let Some(sublist) = change.find(queue.key())? else {
                    return Ok(());
                };
                let Some(current) = change.find_run(sublist, noted, chunk.run.end)? else {
                    return Ok(());
                };
                insert_messages(change, queue, sublist, chunk)?;
                change.take_from_run(sublist, current, skipped, chunk.run)?;
                change.check_room(Purpose::Fetch)?;
                change.append(payload, Purpose::Fetch)?;
                Ok(())
            })
        });
        if has_long_message {
            self.unstage()?;
        }
        Ok(fetched?)
    }

    /// Stages the later part of each long message, under the message's id. This needs no log
    /// record, because the file has the bytes.
    fn stage_remainders(&mut self, chunk: &Chunk) -> FacilityResult<()> {
        for message in &chunk.messages {
            let id = MessageId::of(&message.metadata);
            let remainder = chunk.body(message).get(ENTRY_BYTES..).unwrap_or_default();
            for piece in remainder.chunks(STAGED_PIECE_BYTES) {
                self.connector.apply(|change| {
                    match find_staged(change, id)? {
                        Some(staged) => change.extend(staged, piece)?,
                        None => _ = change.begin_staging(id.get(), piece)?,
                    }
                    change.check_room(Purpose::Fetch)
                })?;
            }
        }
        Ok(())
    }
}

fn insert_messages<'s>(
    change: &mut Change<'s>,
    queue: &QueueName,
    sublist: Sublist<'s>,
    chunk: &Chunk,
) -> FacilityResult<()> {
    for message in &chunk.messages {
        let body = chunk.body(message);
        let (head, rest) = body.split_at(body.len().min(ENTRY_BYTES));
        let mut remainder = None;
        if !rest.is_empty() {
            let staged = find_staged(change, MessageId::of(&message.metadata))?
                .filter(|staged| staged.own_len() as usize == rest.len())
                .ok_or(cf_emulator::Error::Damaged("a staged part has changed"))?;
            remainder = Some((staged, change.find_or_make(queue.staging().key())?));
        }
        change.insert(sublist, &message.metadata, head, remainder, Place::Ready)?;
    }
    Ok(())
}
