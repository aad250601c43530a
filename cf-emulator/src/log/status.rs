//! How far the write-ahead log has been written, flushed and checkpointed, and whether it works.
//!
//! These values are in a structure, the shared memory that holds the queues, and are read here
//! without its lock, the latch. The facility is the process that makes the log's files.

use std::io;
use std::sync::atomic::Ordering;

use nix::errno::Errno;
use sharedq_config::Durability;
use shm_layout::Word;

use crate::error::Error;
use crate::structure::{HEADER_OVERWRITTEN, Structure};

/// The error for a tail that cannot be right, given how far the log is flushed.
pub(super) const POSITIONS_DISAGREE: Error = Error::Damaged("the positions of its log disagree");

/// The word that records a failed write has the `errno` in its lower half and this tag in its upper
/// half, so that an overwritten word is not taken for a failed disk.
const FAILURE_TAG: u32 = 0xD15C;

impl Structure {
    /// The end of the log. Without the latch it may count a record that is then undone.
    #[inline]
    pub fn log_tail(&self) -> u64 {
        self.header.guarded.log_tail.get()
    }

    /// The position up to which the log is on disk.
    #[inline]
    pub fn log_flushed(&self) -> u64 {
        self.header.flush.rounds.done()
    }

    /// Whether the log up to `position` is as safe as the structure's durability promises.
    #[inline]
    pub fn is_durable(&self, position: u64) -> bool {
        self.settings.durability() == Durability::Memory || self.log_flushed() >= position
    }

    /// How many records this structure has logged.
    pub fn log_records(&self) -> u64 {
        self.header.guarded.log_records.get()
    }

    /// Whether a queue server has handed the log over to this structure.
    pub(crate) fn has_started_log(&self) -> bool {
        // Pairs with the store in `Log::hand_over`.
        self.header.published.log_prepared.load(Ordering::Acquire) != 0
    }

    /// How many bytes of log a recovery would read after the newest checkpoint.
    #[inline]
    pub fn log_since_checkpoint(&self) -> u64 {
        self.log_tail()
            .saturating_sub(self.last_checkpoint_position())
    }

    /// Whether a checkpoint has been taken at or after `position`.
    pub fn has_checkpoint_since(&self, position: u64) -> bool {
        self.last_checkpoint_position() >= position
    }

    /// No checkpoint has been taken after this position, by this structure or an earlier one.
    #[inline]
    pub fn last_checkpoint_position(&self) -> u64 {
        let origin = &self.header.published.last_checkpoint_position;
        origin.load(Ordering::Relaxed)
    }

    /// Records that a checkpoint has been taken at `position`, and that no log before `trim` is
    /// needed any more.
    pub fn note_checkpoint(&self, position: u64, trim: u64) {
        let published = &self.header.published;
        published
            .last_checkpoint_position
            .fetch_max(position, Ordering::Relaxed);
        let [trim_word, inverse_word] = &published.log_trim;
        trim_word.store(trim, Ordering::Relaxed);
        inverse_word.store(!trim, Ordering::Relaxed);
        self.header.requests.facility.post();
    }

    /// The position before which no log is needed. Returns `None` if it has not been set, is being
    /// changed or is damaged.
    pub(super) fn log_trim(&self) -> Option<u64> {
        let [trim_word, inverse_word] = &self.header.published.log_trim;
        let trim = trim_word.load(Ordering::Relaxed);
        let inverse = inverse_word.load(Ordering::Relaxed);
        (trim == !inverse).then_some(trim)
    }

    /// Checks that no write to the log has failed.
    ///
    /// # Errors
    ///
    /// [`Error::Failed`] from the first failed write until the structure is replaced, and
    /// [`Error::Damaged`] if the word that records failures has been overwritten.
    #[inline]
    pub fn ensure_log_works(&self) -> Result<(), Error> {
        match self.header.published.log_failure.load(Ordering::Relaxed) {
            0 => Ok(()),
            word if word >> 16 == FAILURE_TAG => Err(self.log_failure_error(word & 0xffff)),
            _ => Err(Error::Damaged(HEADER_OVERWRITTEN)),
        }
    }

    /// Stops all changes, because a write to the log has failed.
    pub(super) fn fail_log(&self, cause: &io::Error) {
        let errno = cause.raw_os_error().unwrap_or(Errno::EIO as i32);
        let log_failure = &self.header.published.log_failure;
        log_failure.store(FAILURE_TAG << 16 | errno.cast_unsigned(), Ordering::Relaxed);
    }

    #[cold]
    fn log_failure_error(&self, errno: u32) -> Error {
        Error::Failed(format!(
            "a write to the log of structure {} failed, so all changes are stopped: {}\n  \
             help: mend the disk under {:?}, then run `sharedq down` and `sharedq up`",
            self.settings.name(),
            io::Error::from_raw_os_error(errno.cast_signed()),
            self.store.log_folder(),
        ))
    }

    /// The error that keeps the facility process from adding log files, if there is one.
    pub(crate) fn log_refusal(&self) -> Option<io::Error> {
        match self.header.published.log_refusal.load(Ordering::Relaxed) {
            0 => None,
            errno => Some(io::Error::from_raw_os_error(errno.cast_signed())),
        }
    }

    /// Whether the facility process cannot add to the room in the log files.
    pub fn is_log_full(&self) -> bool {
        self.log_refusal().is_some()
    }

    /// Whether the disk has failed, does not answer, or has no room for the next log file or spill
    /// file.
    pub fn is_log_blocked(&self) -> bool {
        let is_stalled = self.header.published.is_log_stalled.load(Ordering::Relaxed) != 0;
        let is_backlog_refused = self.spill_refusal().is_some() && self.spill_usage().messages != 0;
        self.ensure_log_works().is_err() || is_stalled || self.is_log_full() || is_backlog_refused
    }

    /// Whether locks or counts have changed without a log record, because the disk was full.
    pub fn has_unlogged_changes(&self) -> bool {
        self.header.guarded.has_unlogged_changes.get() != 0
    }
}
