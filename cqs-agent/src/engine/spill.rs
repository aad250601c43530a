//! Spilling: moving the deep part of a long queue from the shared memory to a file.
//!
//! The messages are first copied to the file, without the latch (the lock of the shared memory),
//! and the file is flushed. Then each chunk of the file is committed by a change of its own, which
//! logs the chunk and deletes its messages from memory. A chunk is left out if any of its messages
//! has been read or changed meanwhile. A crash at any point leaves at worst a file that nothing
//! uses.

use std::io;
use std::sync::Arc;

use cf_emulator::{Change, Error, Purpose, Run, RunPlacement, Sublist, UNIT_BYTES};
use nix::errno::Errno;
use shm_layout::crash_point;

use super::spill_walk::{ChosenMessage, SpillWalk};
use super::state::Engine;
use crate::error::FacilityResult;
use crate::model::record::Operation;
use crate::model::{LogPosition, QueueName};
use crate::spill_file::SpillFileWriter;

/// How many queues are looked at each time that the shared memory is locked.
const SEARCH_STEP: usize = 1024;

/// A queue that has enough in memory to be worth spilling.
pub(crate) struct LongQueue {
    pub(crate) name: QueueName,
    /// What the queue's messages in memory are charged.
    pub(crate) bytes_in_memory: u64,
    pub(crate) ready_in_memory: u32,
    /// How many of its messages are on disk alone.
    pub(crate) spilled: u32,
}

/// A chunk that is in its file, and whose messages are still in memory too.
struct WrittenChunk {
    run: Run,
    messages: Vec<ChosenMessage>,
}

impl Engine {
    /// The queues that are worth spilling, in no particular order.
    pub(crate) fn long_queues(&mut self) -> FacilityResult<Vec<LongQueue>> {
        let structure = Arc::clone(self.structure());
        let mut queues = Vec::new();
        let mut from = None;
        loop {
            from = self.connector.apply(|change| {
                change.visit_sublists(from.as_ref(), SEARCH_STEP, |sublist| {
                    if structure.is_worth_spilling(sublist) {
                        queues.push(LongQueue {
                            name: QueueName::from_key(sublist.key()),
                            bytes_in_memory: structure.units_in_memory_of(sublist) * UNIT_BYTES,
                            ready_in_memory: sublist.ready_in_memory(),
                            spilled: sublist.spilled(),
                        });
                    }
                })
            })?;
            if from.is_none() {
                return Ok(queues);
            }
        }
    }

    /// Spills the next part of `walk` to a new file of about `file_bytes`. Returns whether any
    /// message could be copied to the file.
    pub(crate) fn spill_file(
        &mut self,
        walk: &mut SpillWalk,
        file_bytes: u64,
    ) -> FacilityResult<bool> {
        if !self.advance_to_spillable(walk)? {
            return Ok(false);
        }
        let structure = Arc::clone(self.structure());
        let store = structure.store();
        if !structure.can_afford_file(file_bytes) {
            return Err(Error::io("write in", &store.spill_folder())(
                io::Error::from(Errno::ENOSPC),
            ));
        }
        let log_tail = self
            .connector
            .apply(|change| Ok(change.structure().log_tail()))?;
        let mut writer = SpillFileWriter::create(store, LogPosition(log_tail))?;
        let chunks = match self.write_chunks(&mut writer, walk, file_bytes) {
            Ok(chunks) => chunks,
            Err(error) => {
                writer.discard();
                return Err(error);
            }
        };
        crash_point();
        let mut is_used = false;
        for chunk in &chunks {
            is_used |= self.commit_chunk(&walk.queue, chunk)?;
        }
        if !is_used {
            writer.discard();
        }
        Ok(!chunks.is_empty())
    }

    /// Goes on with `walk` until it has chosen a chunk. Returns false if it ends first.
    pub(crate) fn advance_to_spillable(&mut self, walk: &mut SpillWalk) -> FacilityResult<bool> {
        while walk.pending.is_empty() && !walk.is_finished() {
            walk.pending = self.connector.apply(|change| walk.next_chunk(change))?;
        }
        Ok(!walk.pending.is_empty())
    }

    /// Fills the file and flushes it.
    fn write_chunks(
        &mut self,
        writer: &mut SpillFileWriter,
        walk: &mut SpillWalk,
        file_bytes: u64,
    ) -> FacilityResult<Vec<WrittenChunk>> {
        let structure = Arc::clone(self.structure());
        let mut chunks = Vec::new();
        let mut body = Vec::new();
        while writer.len() < file_bytes && self.advance_to_spillable(walk)? {
            let mut messages = std::mem::take(&mut walk.pending);
            // A message that cannot be copied has been consumed meanwhile, or else is damaged,
            // which its reader will find out.
            messages.retain(|message| {
                body.clear();
                let is_copied = structure.append_copy(&message.body, &mut body);
                if is_copied {
                    writer.add(message.metadata, &body);
                }
                is_copied
            });
            if let Some(run) = writer.end_chunk()? {
                chunks.push(WrittenChunk { run, messages });
            }
        }
        writer.flush(structure.store())?;
        Ok(chunks)
    }

    /// Returns whether the chunk's messages have left the memory.
    fn commit_chunk(&mut self, queue: &QueueName, chunk: &WrittenChunk) -> FacilityResult<bool> {
        let ids = chunk
            .messages
            .iter()
            .map(|message| message.metadata.id.to_le_bytes());
        let ids: Vec<[u8; 8]> = ids.collect();
        self.connector.apply(|change| {
            // If a checkpoint was taken after this file was begun, the next checkpoint may delete
            // the file. So the chunk must then stay in memory.
            let last_checkpoint_position = change.structure().last_checkpoint_position();
            if last_checkpoint_position > change.structure().log_tail() {
                return Err(Error::Damaged("its last checkpoint lies beyond its log"));
            }
            if chunk.run.file < last_checkpoint_position {
                return Ok(false);
            }
            let Some(sublist) = change.find(queue.key())? else {
                return Ok(false);
            };
            let Some(placement) = replace_entries_with_run(change, sublist, chunk)? else {
                return Ok(false);
            };
            let operation = Operation::Spill {
                queue: queue.as_bytes(),
                run: chunk.run,
                is_joined: placement == RunPlacement::Joined,
                ids: ids.as_flattened(),
            };
            self.record.clear();
            operation.write_to(&mut self.record);
            change.append(change.structure().payload(&self.record), Purpose::Rearrange)?;
            Ok(true)
        })
    }
}

/// Returns `None`, and changes nothing, if the chunk no longer describes a part of the queue.
fn replace_entries_with_run<'s>(
    change: &mut Change<'s>,
    sublist: Sublist<'s>,
    chunk: &WrittenChunk,
) -> FacilityResult<Option<RunPlacement>> {
    let mut entries = Vec::with_capacity(chunk.messages.len());
    for message in &chunk.messages {
        match message.entry_if_unchanged(change, sublist) {
            Some(entry) => entries.push(entry),
            None => return Ok(None),
        }
    }
    let placement = change.add_spilled(sublist, chunk.run)?;
    if placement.is_some() {
        for entry in entries {
            change.delete(entry)?;
        }
    }
    Ok(placement)
}
