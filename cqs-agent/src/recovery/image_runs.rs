//! The runs of an image, which is the result of replaying the log. A run is a part of a queue that
//! is spilled to disk, so the image has only its description and none of its messages.

use std::collections::{BTreeMap, HashSet};

use cf_emulator::Run;

/// A run, with the queue that it belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ImageRun<'a> {
    pub(super) queue: &'a [u8],
    pub(super) run: Run,
}

/// Where a run starts. These sort by file, and then by offset.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RunStart {
    file: u64,
    offset: u32,
}

impl RunStart {
    fn of(run: &Run) -> Self {
        Self {
            file: run.file,
            offset: run.start,
        }
    }
}

/// The runs, found by their places in the spill files.
#[derive(Default)]
pub(super) struct RunTable<'a> {
    runs: BTreeMap<RunStart, ImageRun<'a>>,
    /// Every file that has had a run. Another replay of the same records needs them all.
    pub(super) files_used: HashSet<u64>,
}

impl<'a> RunTable<'a> {
    /// The runs in the order of their files and offsets.
    pub(super) fn iter(&self) -> impl Iterator<Item = ImageRun<'a>> {
        self.runs.values().copied()
    }

    /// Adds a run. With `is_joined`, it lengthens the run before it. Returns false if there is no
    /// such run, or if the place is taken.
    pub(super) fn add(&mut self, added: ImageRun<'a>, is_joined: bool) -> bool {
        self.files_used.insert(added.run.file);
        let start = RunStart::of(&added.run);
        if is_joined
            && let Some((_, before)) = self.runs.range_mut(..start).next_back()
            && before.run.is_followed_by(&added.run)
        {
            before.run = before.run.joined(added.run);
            return true;
        }
        self.runs.insert(start, added).is_none() && !is_joined
    }

    /// Cuts `taken` out of its run, whose part before it is `skipped`. Returns false if no run has
    /// those parts.
    pub(super) fn take(&mut self, skipped: Run, taken: Run) -> bool {
        let found = self.runs.range(..=RunStart::of(&taken)).next_back();
        let Some((_, &current)) = found else {
            return false;
        };
        if current.run.file != taken.file || current.run.end < taken.end {
            return false;
        }
        self.remove(&current.run);
        let front = skipped.joined(taken);
        let is_consistent = front.start == current.run.start;
        if current.run.start < taken.start {
            // If log records were lost, only the offsets are right. A salvage then counts again.
            let before = if is_consistent {
                skipped
            } else {
                Run {
                    end: taken.start,
                    ..current.run
                }
            };
            self.add(
                ImageRun {
                    run: before,
                    ..current
                },
                false,
            );
        }
        if let Some(rest) = current.run.without(front) {
            self.add(
                ImageRun {
                    run: rest,
                    ..current
                },
                false,
            );
        }
        is_consistent
    }

    pub(super) fn remove(&mut self, run: &Run) {
        self.runs.remove(&RunStart::of(run));
    }
}
