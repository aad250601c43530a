//! The runs of a queue: the parts of it that have been spilled, and so are on disk alone.
//!
//! A queue is a *sublist*, and a message in memory is an *entry*. A sublist has a list of ready
//! entries and a list of runs, and both are sorted by the messages' *ranks*. The queue is the two
//! lists merged. An entry's rank may lie within a run, as when a message was locked while its
//! neighbours were spilled.
//!
//! Only the description of a run is kept here. The queue server decides what the files hold.

use shm_layout::Word;
use zerocopy::IntoBytes;

use super::blocks::BlockKind;
use super::handles::Sublist;
use super::hash::hash;
use crate::change::Change;
use crate::error::Error;
use crate::layout::{RunBlock, target_of};
use crate::run::Run;
use crate::structure::Structure;
use crate::units::UNIT_BODY_BYTES;

/// The most messages that one queue has on disk, so that its counts fit in 32 bits.
pub const MAX_SPILLED_PER_QUEUE: u32 = 2_000_000_000;

/// A run as it was at one moment, with the means to find it again.
#[derive(Clone, Copy, Debug)]
pub struct NotedRun {
    number: u32,
    /// What the run held.
    pub run: Run,
}

/// How newly spilled messages have been added to the runs of their queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunPlacement {
    /// They lengthen the run that comes just before them in their file.
    Joined,
    /// They are a run of their own.
    Separate,
}

/// The runs on the two sides of a rank.
#[derive(Clone, Copy, Debug, Default)]
pub struct RunsAround {
    /// The last run that starts at or before the rank. It may reach beyond the rank.
    pub before: Option<NotedRun>,
    /// The first run that starts after the rank.
    pub after: Option<NotedRun>,
}

impl Structure {
    fn run_block(&self, number: u32) -> Result<&RunBlock, Error> {
        self.checked_block(number, BlockKind::Run)
    }

    /// Reads the run in the block `number`, and checks it against its seal.
    pub(super) fn noted_run(&self, sublist: Sublist<'_>, number: u32) -> Result<NotedRun, Error> {
        let block = self.run_block(number)?;
        let run = Run::from_words(block.words.each_ref().map(Word::get));
        if block.sublist.get() != sublist.number || block.seal.get() != seal_of(run, sublist) {
            return Err(Error::Damaged("a run of spilled messages was overwritten"));
        }
        Ok(NotedRun { number, run })
    }
}

fn seal_of(run: Run, sublist: Sublist<'_>) -> u32 {
    (hash(run.to_words().as_bytes()) ^ hash(&sublist.key())) as u32
}

/// An upper bound for the length of each message of `run`, in bytes.
fn longest_possible_message(run: Run) -> u32 {
    // Each of the other messages is charged at least one unit.
    let units = run.units.saturating_sub(run.count.saturating_sub(1));
    units.saturating_mul(UNIT_BODY_BYTES).min(run.bytes())
}

impl<'s> Change<'s> {
    /// The runs of a sublist, in order.
    pub fn runs(
        &self,
        sublist: Sublist<'s>,
    ) -> impl Iterator<Item = Result<NotedRun, Error>> + use<'s> {
        let structure = self.structure;
        structure
            .walk(&sublist.block.runs)
            .map(move |number| structure.noted_run(sublist, number?))
    }

    /// The run that would be read first.
    ///
    /// # Errors
    ///
    /// Fails if the structure is damaged.
    pub fn first_run(&self, sublist: Sublist<'s>) -> Result<Option<NotedRun>, Error> {
        let first = self.runs(sublist).next().transpose()?;
        if first.is_none() != (sublist.spilled() == 0) {
            return Err(Error::Damaged("a sublist's runs disagree with it"));
        }
        Ok(first)
    }

    /// The run that would be read last.
    ///
    /// # Errors
    ///
    /// Fails if the structure is damaged.
    pub fn last_run(&self, sublist: Sublist<'s>) -> Result<Option<NotedRun>, Error> {
        let last = target_of(&sublist.block.runs.tail);
        last.map(|number| self.structure.noted_run(sublist, number))
            .transpose()
    }

    /// Finds the runs on the two sides of `rank`. That takes no walk at either end of the queue.
    ///
    /// # Errors
    ///
    /// Fails if the structure is damaged.
    pub fn runs_around(&self, sublist: Sublist<'s>, rank: u64) -> Result<RunsAround, Error> {
        let last = self.last_run(sublist)?;
        if last.is_none_or(|last| last.run.first_rank <= rank) {
            return Ok(RunsAround {
                before: last,
                after: None,
            });
        }
        let mut around = RunsAround::default();
        for noted in self.runs(sublist) {
            let noted = noted?;
            if noted.run.first_rank > rank {
                around.after = Some(noted);
                break;
            }
            around.before = Some(noted);
        }
        Ok(around)
    }

    /// Adds messages that have just been written to a file. The caller then deletes their entries.
    /// Returns `None`, and changes nothing, if they would overlap another run, or if the queue has
    /// as many messages on disk as it may.
    ///
    /// # Errors
    ///
    /// Fails if the structure is short of memory or is damaged.
    pub fn add_spilled(
        &mut self,
        sublist: Sublist<'s>,
        run: Run,
    ) -> Result<Option<RunPlacement>, Error> {
        let RunsAround { before, after } = self.runs_around(sublist, run.first_rank)?;
        let overlaps = before.is_some_and(|before| before.run.last_rank >= run.first_rank)
            || after.is_some_and(|after| after.run.first_rank <= run.last_rank);
        if overlaps || sublist.spilled().saturating_add(run.count) > MAX_SPILLED_PER_QUEUE {
            return Ok(None);
        }
        if before.is_none() {
            sublist.block.read_ahead_order.init(0);
        }
        self.count_run(sublist, run, 1);
        if let Some(before) = before
            && before.run.is_followed_by(&run)
        {
            self.write_run(sublist, before.number, before.run.joined(run))?;
            return Ok(Some(RunPlacement::Joined));
        }
        self.insert_run(sublist, before.map(|before| before.number), run)?;
        Ok(Some(RunPlacement::Separate))
    }

    /// Adds a run behind all the others of its sublist, as a load does.
    ///
    /// # Errors
    ///
    /// Fails if the structure is short of memory or is damaged.
    pub fn append_run(&mut self, sublist: Sublist<'s>, run: Run) -> Result<(), Error> {
        self.count_run(sublist, run, 1);
        self.insert_run(sublist, target_of(&sublist.block.runs.tail), run)
    }

    /// The run that `noted` describes, as it is now. Returns `None` if the run has gone, or has
    /// lost any of the part that ends at the offset `end`.
    ///
    /// # Errors
    ///
    /// Fails if the structure is damaged.
    pub fn find_run(
        &self,
        sublist: Sublist<'s>,
        noted: &NotedRun,
        end: u32,
    ) -> Result<Option<NotedRun>, Error> {
        let structure = self.structure;
        let is_of_sublist = structure.is_block(noted.number)
            && structure
                .run_block(noted.number)
                .is_ok_and(|block| block.sublist.get() == sublist.number);
        if !is_of_sublist {
            return Ok(None);
        }
        let current = structure.noted_run(sublist, noted.number)?;
        let run = current.run;
        let is_same = run.file == noted.run.file && run.start == noted.run.start && run.end >= end;
        Ok(is_same.then_some(current))
    }

    /// Takes the messages `taken` out of the run `current`, which was found in this same change.
    /// `skipped` is the part of the run before them, and is usually empty. The caller has already
    /// made entries for the messages.
    ///
    /// # Errors
    ///
    /// Fails if the structure is short of memory or is damaged.
    pub fn take_from_run(
        &mut self,
        sublist: Sublist<'s>,
        current: NotedRun,
        skipped: Run,
        taken: Run,
    ) -> Result<(), Error> {
        let rest = current.run.without(skipped.joined(taken));
        self.count_run(sublist, taken, -1);
        if skipped.count != 0 {
            self.write_run(sublist, current.number, skipped)?;
            if let Some(rest) = rest {
                self.insert_run(sublist, Some(current.number), rest)?;
            }
            return Ok(());
        }
        if sublist.block.runs.head.get() == current.number {
            sublist.block.read_ahead_order.init(taken.first_rank);
        }
        match rest {
            Some(rest) => self.write_run(sublist, current.number, rest),
            None => self.remove_run(sublist, current.number),
        }
    }

    /// Deletes a run with all its messages.
    ///
    /// # Errors
    ///
    /// Fails if the structure is damaged.
    pub fn delete_run(&mut self, sublist: Sublist<'s>, noted: NotedRun) -> Result<(), Error> {
        self.count_run(sublist, noted.run, -1);
        self.remove_run(sublist, noted.number)
    }

    /// Whether the caller, who has just taken the message with `rank`, should bring more of the
    /// queue back from disk. Only one of the queue's readers is told so, until that has been done.
    pub fn claim_read_ahead(&mut self, sublist: Sublist<'s>, rank: u64) -> bool {
        // The word is only a hint, so it does no harm if a rollback leaves it changed.
        let read_ahead_order = &sublist.block.read_ahead_order;
        let is_due = sublist.spilled() != 0 && rank >= read_ahead_order.get();
        if is_due {
            read_ahead_order.init(u64::MAX);
        }
        is_due
    }

    fn insert_run(
        &mut self,
        sublist: Sublist<'s>,
        previous: Option<u32>,
        run: Run,
    ) -> Result<(), Error> {
        let number = self.allocate_block(BlockKind::Run, size_of::<RunBlock>())?;
        self.structure
            .run_block(number)?
            .sublist
            .init(sublist.number);
        self.write_run(sublist, number, run)?;
        self.add_to(&sublist.block.references, 1);
        self.insert_after(&sublist.block.runs, previous, number)
    }

    fn remove_run(&mut self, sublist: Sublist<'s>, number: u32) -> Result<(), Error> {
        self.unlink(&sublist.block.runs, number)?;
        self.add_to(&sublist.block.references, -1);
        self.free_block(number)
    }

    fn write_run(&mut self, sublist: Sublist<'s>, number: u32, run: Run) -> Result<(), Error> {
        let block = self.structure.run_block(number)?;
        for (word, value) in block.words.iter().zip(run.to_words()) {
            self.hold.set(word, value);
        }
        self.hold.set(&block.seal, seal_of(run, sublist));
        Ok(())
    }

    /// Adds a run's messages to the counters if `sign` is 1, and takes them off if it is -1.
    fn count_run(&mut self, sublist: Sublist<'s>, run: Run, sign: i32) {
        let totals = &self.structure.header.guarded.spilled;
        let units = i64::from(sign) * i64::from(run.units);
        let bytes = i64::from(sign) * i64::from(run.bytes());
        self.add_to(
            &sublist.block.spilled,
            run.count.cast_signed().wrapping_mul(sign),
        );
        self.add_to_wide(&sublist.block.spilled_units, units);
        self.add_to_wide(&totals.messages, i64::from(sign) * i64::from(run.count));
        self.add_to_wide(&totals.units, units);
        self.add_to_wide(&totals.bytes, bytes);
        if sign < 0 {
            self.add_to_wide(&totals.fetched_or_purged_bytes, -bytes);
        }
        let longest_bytes = match totals.messages.get() {
            0 => 0,
            _ if sign < 0 => totals.longest_message_bytes.get(),
            _ => longest_possible_message(run).max(totals.longest_message_bytes.get()),
        };
        self.hold.set(&totals.longest_message_bytes, longest_bytes);
        if self.structure.settings.charges_spilled() {
            self.charge(sublist, units);
        }
    }
}
