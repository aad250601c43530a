//! Repairing the runs that a salvage has found. A *run* describes a part of a queue that is spilled
//! to disk, and a *chunk* is one record of its file.
//!
//! Two things can be wrong with a run. Its file may be damaged, and only the intact chunks are then
//! kept. Or the log may have lost the record that brought a chunk back into memory. The chunk's
//! messages can then be in memory too, or in a newer run, and only the newest copy is kept.

use std::collections::{BTreeMap, HashSet};

use cf_emulator::{Run, Store};

use super::image::QueueImage;
use super::image_runs::ImageRun;
use super::run_check::{check_run, intact_chunks};
use crate::error::FacilityResult;
use crate::model::MessageId;
use crate::spill_file::Chunk;

/// Leaves `image` with runs that can be read, that do not overlap, and that repeat no message.
/// Returns how many runs were damaged.
pub(super) fn repair_runs(store: &Store, image: &mut QueueImage<'_>) -> FacilityResult<u64> {
    let oldest_first: Vec<ImageRun<'_>> = image.live_runs().collect();
    let mut repair = RunRepair {
        image,
        kept_runs: BTreeMap::new(),
        kept_ids: HashSet::new(),
    };
    let mut damaged_count = 0;
    for each in oldest_first.into_iter().rev() {
        if check_run(store, &each.run).is_err() {
            damaged_count += 1;
        }
        repair.replace_run(each, intact_chunks(store, &each.run)?);
    }
    Ok(damaged_count)
}

/// Where a run starts in its queue. These sort by queue, and then by rank (the order in a queue).
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct QueuePlace<'a> {
    queue: &'a [u8],
    rank: u64,
}

struct RunRepair<'i, 'a> {
    image: &'i mut QueueImage<'a>,
    /// The runs that have been repaired so far.
    kept_runs: BTreeMap<QueuePlace<'a>, Run>,
    /// The messages of those runs that an older run may have too.
    kept_ids: HashSet<MessageId>,
}

impl<'a> RunRepair<'_, 'a> {
    /// Replaces `old` by the runs that `chunks` form. A chunk that clashes with something newer is
    /// taken into memory instead, without the messages that it repeats.
    fn replace_run(&mut self, old: ImageRun<'a>, chunks: Vec<Chunk>) {
        let queue = old.queue;
        self.image.runs.remove(&old.run);
        let mut parts: Vec<Run> = Vec::new();
        for chunk in chunks {
            if self.overlaps_kept_run(queue, chunk.run) || self.repeats_a_message(&chunk) {
                let is_wanted = |id| !self.kept_ids.contains(&id);
                self.image.add_from_chunk(queue, chunk, is_wanted);
                continue;
            }
            let doubtful_ids =
                ids_in(&chunk).filter(|id| self.image.maybe_spilled_twice.contains(id));
            self.kept_ids.extend(doubtful_ids);
            match parts.last_mut() {
                Some(last)
                    if last.is_followed_by(&chunk.run)
                        && !self.overlaps_kept_run(queue, last.joined(chunk.run)) =>
                {
                    *last = last.joined(chunk.run);
                }
                _ => parts.push(chunk.run),
            }
        }
        for run in parts {
            let rank = run.first_rank;
            self.kept_runs.insert(QueuePlace { queue, rank }, run);
            self.image.runs.add(ImageRun { queue, run }, false);
        }
    }

    fn overlaps_kept_run(&self, queue: &'a [u8], run: Run) -> bool {
        let first = QueuePlace { queue, rank: 0 };
        let rank = run.last_rank;
        let mut earlier_runs = self.kept_runs.range(first..=QueuePlace { queue, rank });
        earlier_runs
            .next_back()
            .is_some_and(|(_, kept)| kept.last_rank >= run.first_rank)
    }

    fn repeats_a_message(&mut self, chunk: &Chunk) -> bool {
        ids_in(chunk).any(|id| self.kept_ids.contains(&id) || self.image.find(id).is_some())
    }
}

fn ids_in(chunk: &Chunk) -> impl Iterator<Item = MessageId> {
    let messages = chunk.messages.iter();
    messages.map(|message| MessageId::of(&message.metadata))
}
