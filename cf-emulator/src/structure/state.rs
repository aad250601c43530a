//! Whether a shared queue structure may still be used, and giving up one that may not.
//!
//! The structure is the shared memory that holds the queues, and is never repaired if damaged.
//! Whoever notices the damage gives the structure up, and the facility process replaces it with one
//! that is rebuilt from the log.

use std::sync::atomic::Ordering;

use shm_layout::DiscardGuard;

use super::mapping::{Structure, StructureState};
use crate::error::Error;
use crate::layout::REASON_BYTES;
use crate::settings::pad_with_blanks;

/// The reason for a rebuild when a word of the header makes no sense.
pub(crate) const HEADER_OVERWRITTEN: &str = "its header was overwritten";

impl Structure {
    /// The stage of its life that the structure is in. A structure also counts as lost if its
    /// state has been overwritten, or if a newer structure has taken over the log.
    #[inline]
    pub fn state(&self) -> StructureState {
        // Pairs with the store in `set_state`.
        let word = self.header.published.state.load(Ordering::Acquire);
        let stored = [
            StructureState::Ready,
            StructureState::Loading,
            StructureState::Empty,
            StructureState::Stopped,
        ]
        .into_iter()
        .find(|&state| state as u32 == word);
        match stored {
            Some(StructureState::Stopped) => StructureState::Stopped,
            Some(state) if self.owns_log() && !self.has_faulted() => state,
            _ => StructureState::Lost,
        }
    }

    /// Whether this is still the one structure that may write the log. Each new structure has a
    /// higher epoch, and the store (the log's folder) names the current one.
    #[inline]
    pub(crate) fn owns_log(&self) -> bool {
        self.store.epoch() == self.settings.epoch
    }

    /// Whether a process has read a page that has no memory, on a file system too full to provide
    /// any. That process no longer shares the page with the others.
    #[inline]
    fn has_faulted(&self) -> bool {
        self.header.published.is_discarded.load(Ordering::Relaxed) == DiscardGuard::FAULTED
    }

    /// Changes the state from `from` to `to`. Returns false, and changes nothing, if the structure
    /// was in another state.
    pub fn advance(&self, from: StructureState, to: StructureState) -> bool {
        let word = &self.header.published.state;
        word.compare_exchange(from as u32, to as u32, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
    }

    /// Checks that the structure has not been given up.
    ///
    /// # Errors
    ///
    /// [`Error::Lost`] if it is being replaced, and [`Error::Stopped`] if sharedq was stopped.
    #[inline]
    pub fn ensure_in_use(&self) -> Result<(), Error> {
        match self.state() {
            StructureState::Lost => Err(Error::Lost),
            StructureState::Stopped => Err(Error::Stopped),
            StructureState::Empty | StructureState::Loading | StructureState::Ready => Ok(()),
        }
    }

    /// Asks the facility to replace the structure. No change to it starts after this call.
    #[cold]
    pub fn give_up(&self, reason: &str) {
        let requests = &self.header.requests;
        if self.ensure_in_use().is_ok() {
            let padded: [u8; REASON_BYTES] = pad_with_blanks(reason.as_bytes());
            requests.reason.write(&padded);
            self.set_state(StructureState::Lost);
        }
        requests.facility.post();
    }

    /// The reason that was passed to [`give_up`](Self::give_up).
    pub(crate) fn reason_for_loss(&self) -> String {
        if self.has_faulted() {
            return "a reader touched freed memory while the shared memory was full".to_owned();
        }
        let padded = self.header.requests.reason.to_array();
        match std::str::from_utf8(padded.trim_ascii_end()) {
            Ok(reason) if !reason.contains(char::is_control) => reason.to_owned(),
            _ => HEADER_OVERWRITTEN.to_owned(),
        }
    }
}
