//! Writing the log buffer to disk, with group commit.
//!
//! Whoever needs a flush takes the writer's latch and flushes everything that is committed. The
//! others wait for it, and mostly find their own records covered. A lone committer so wakes
//! nobody, and the facility's death stops no commit.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Instant;

use proclib::Durability;
use shm_layout::crash_point;

use super::append::MAX_PAYLOAD_BYTES;
use super::files::LogFile;
use super::frame::{HEADER_BYTES, Record};
use crate::connector::Connector;
use crate::disk::DiskFile;
use crate::error::Error;
use crate::layout::Flush;
use crate::stall::{Awaited, Watch};
use crate::structure::Structure;

/// How much of the buffer is copied out, checked and written at a time. Any record fits.
const CHUNK_BYTES: u64 = (HEADER_BYTES + MAX_PAYLOAD_BYTES) as u64;

/// A connector's means to write the log.
#[derive(Default)]
pub(crate) struct Writer {
    /// The file that was written last, and the position at which it starts.
    file: Option<(u64, DiskFile)>,
    chunk: Vec<u8>,
}

/// The writer's latch, for one round.
struct WriterLatch<'s>(&'s Flush);

impl Drop for WriterLatch<'_> {
    fn drop(&mut self) {
        let round = self.0.rounds.number();
        self.0.writer.release();
        self.0.rounds.end(round);
    }
}

impl Structure {
    /// Whether the log up to `position` is as safe as the structure's durability promises.
    #[inline]
    pub fn is_durable(&self, position: u64) -> bool {
        self.settings.durability() == Durability::Memory || self.log_flushed() >= position
    }
}

impl Connector {
    /// Returns once the log up to `position` is as safe as the structure's durability promises.
    #[inline]
    pub fn make_durable(&mut self, position: u64) -> Result<(), Error> {
        match self.structure.settings.durability() {
            Durability::Memory => Ok(()),
            Durability::Disk => self.flush_to(position),
        }
    }

    /// Returns once the log up to `position` is on disk.
    pub fn flush_to(&mut self, position: u64) -> Result<(), Error> {
        self.flush(position, 0).map_err(|error| self.escalate(error))
    }

    /// Flushes all but the last `leaving` bytes, unless the log is on disk up to `position`.
    pub(crate) fn flush(&mut self, position: u64, leaving: u64) -> Result<(), Error> {
        let structure = &*self.structure;
        let is_covered = || {
            Ok(structure.log_flushed() >= position || structure.ensure_in_use().map(|()| false)?)
        };
        if structure.store.is_lent() {
            return self.await_offload(position, is_covered);
        }
        let Some(_latch) = take_writer_latch(structure, self, position, is_covered)? else {
            return Ok(());
        };
        structure.ensure_log_works()?;
        let tail = self.lock()?.structure.log_tail();
        structure.header.flush.rounds.reach(tail);
        self.writer.write_out(structure, tail, tail.saturating_sub(leaving))
    }

    /// A connector that cannot open the log's files has the facility write them.
    #[cold]
    fn await_offload(
        &self,
        position: u64,
        is_covered: impl Fn() -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let (structure, since) = (&*self.structure, Instant::now());
        let (rounds, requests) = (&structure.header.flush.rounds, &structure.header.requests);
        while !is_covered()? {
            structure.ensure_log_works()?;
            self.check_patience(since, "the coupling facility has not written the log")?;
            // Pairs with the swap in the offload's round.
            requests.is_flush_wanted.store(1, Ordering::Release);
            requests.offload.post();
            rounds.await_end(position, structure.probe_interval(), || {
                structure.log_flushed() < position
            });
        }
        Ok(())
    }

    /// Flushes what a structure that has been given up still has, as far as that is intact.
    pub(crate) fn drain(&mut self) -> Result<(), Error> {
        let structure = &*self.structure;
        let _latch = take_writer_latch(structure, self, 0, || Ok(false))?;
        structure.ensure_log_works()?;
        let tail = match self.lock() {
            Ok(change) => change.structure.log_tail(),
            Err(Error::Damaged(_)) => 0,
            Err(error) => return Err(error),
        };
        // With no tail to trust, the records' own checksums say where the log ends.
        let most = structure.log_flushed().saturating_add(structure.settings.log_bytes);
        let tail = if (structure.log_flushed()..=most).contains(&tail) { tail } else { most };
        self.writer.write_out(structure, tail, tail)
    }
}

/// Returns `None` if `is_covered` comes true first.
fn take_writer_latch<'s>(
    structure: &'s Structure,
    connector: &Connector,
    position: u64,
    is_covered: impl Fn() -> Result<bool, Error>,
) -> Result<Option<WriterLatch<'s>>, Error> {
    let (flush, me) = (&structure.header.flush, connector.token().0);
    let (latch, mut has_slept) = (&flush.writer, false);
    let mut watch = Watch::new(structure, Awaited::LogWriter, connector.may_kill);
    while !is_covered()? {
        let mut is_mine = latch.try_acquire(me);
        if let Some(holder) = latch.holder().filter(|_| !is_mine) {
            let is_running = || latch.holder() == Some(holder);
            flush.rounds.await_end(position, structure.probe_interval(), is_running);
            has_slept = true;
            is_mine = is_running()
                && (holder == me || watch.is_dead(holder, structure.log_flushed())?)
                && latch.take_over(holder, me);
        }
        if is_mine {
            flush.rounds.begin();
            let latch = WriterLatch(flush);
            return Ok((!is_covered()?).then_some(latch));
        }
    }
    if has_slept && latch.holder().is_none() {
        flush.rounds.pass_on();
    }
    Ok(None)
}

impl Writer {
    /// Writes whole records up to `tail`, stopping early once it has passed `enough`.
    fn write_out(&mut self, structure: &Structure, tail: u64, enough: u64) -> Result<(), Error> {
        let file_bytes = structure.settings.log_bytes;
        let mut position = structure.log_flushed();
        if tail.wrapping_sub(position) > file_bytes {
            return Err(Error::Damaged("the positions of its log disagree"));
        }
        while position < enough {
            let file_start = position - position % file_bytes;
            let written = self.write_file(structure, file_start, position, tail, enough);
            // A write that a rebuild has overtaken counts for nothing, whether it worked or not.
            if structure.store.epoch() != structure.settings.epoch {
                return Err(Error::Lost);
            }
            match written {
                Ok(reached) if reached == position => {
                    return Err(Error::Damaged("its log buffer was overwritten"));
                }
                Ok(reached) => position = reached,
                Err(Trouble::CannotOpen(error)) => {
                    return Err(Error::io("open the log in", &structure.store.path("log"))(error));
                }
                Err(Trouble::WriteFailed(error)) => {
                    // The kernel may have dropped the pages, so a second try could falsely succeed.
                    structure.fail_log(&error);
                    return structure.ensure_log_works();
                }
            }
            crash_point();
            structure.header.flush.flushed.store(position, Ordering::Release);
        }
        Ok(())
    }

    /// Writes and flushes the intact records from `position` on that lie in one file. Returns the
    /// position that it reached.
    fn write_file(
        &mut self,
        structure: &Structure,
        file_start: u64,
        mut position: u64,
        tail: u64,
        enough: u64,
    ) -> Result<u64, Trouble> {
        let (settings, file_end) = (&structure.settings, file_start + structure.settings.log_bytes);
        let file = match self.file.take().filter(|(start, _)| *start == file_start) {
            Some((_, file)) => file,
            None => {
                let path =
                    LogFile { epoch: settings.epoch, start: file_start }.path(&structure.store);
                DiskFile::open(&path).map_err(Trouble::CannotOpen)?
            }
        };
        while position < enough.min(file_end) {
            let (first, len) = (position, (tail.min(file_end) - position).min(CHUNK_BYTES));
            self.chunk.clear();
            let copied = structure.segment.append_to(
                structure.geometry.log + (first - file_start) as usize,
                len as usize,
                &mut self.chunk,
            );
            let mut end = first;
            while let Some(record) = self
                .chunk
                .get((position - first) as usize..)
                .and_then(|rest| Record::parse(rest, position, settings.salt))
            {
                (end, position) = (record.end(), record.next_position(file_end));
                if position >= enough {
                    break;
                }
            }
            if copied.is_err() || end == first {
                break;
            }
            file.write_at(first - file_start, &self.chunk[..(end - first) as usize])
                .map_err(Trouble::WriteFailed)?;
            crash_point();
        }
        file.sync().map_err(Trouble::WriteFailed)?;
        self.file = Some((file_start, file));
        Ok(position)
    }
}

enum Trouble {
    /// This process's own problem, such as having no descriptor left.
    CannotOpen(io::Error),
    WriteFailed(io::Error),
}
