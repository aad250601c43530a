//! The messages (outputs) that a client (a terminal) has handed to its caller, so that none is
//! handed over twice.
//!
//! The terminal's server, called a system, deletes an output from its queue once the caller has
//! acknowledged the output. If the system fails before that, the output is delivered again. Outputs
//! are known by their message ids.

use std::collections::VecDeque;

use crate::model::protocol::{ByMessageId, MAX_UNCONFIRMED};

/// How many deleted outputs are remembered. A deletion that was not yet on disk is undone if the
/// shared memory is lost, and the output then comes again.
const REMEMBERED_DELETIONS: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
enum OutputState {
    HandedOver,
    Acknowledged,
}

/// What a terminal remembers of its outputs.
#[derive(Default)]
pub(super) struct SeenOutputs {
    /// The outputs that the caller has had, and that may still be queued.
    undeleted: ByMessageId<OutputState>,
    unsent_acknowledgements: Vec<u64>,
    recently_deleted: VecDeque<u64>,
    /// No higher id can be in `recently_deleted`, which spares the search for a new output.
    highest_deleted: u64,
}

impl SeenOutputs {
    /// Notes the delivery of an output, and returns whether it is new to the caller. An output that
    /// the caller has already acknowledged is acknowledged again.
    pub(super) fn record_delivery(&mut self, id: u64) -> bool {
        match self.state_of(id) {
            None => {
                self.undeleted.insert(id, OutputState::HandedOver);
                return true;
            }
            Some(OutputState::Acknowledged) => self.unsent_acknowledgements.push(id),
            Some(OutputState::HandedOver) => {}
        }
        false
    }

    fn state_of(&self, id: u64) -> Option<OutputState> {
        if let Some(&state) = self.undeleted.get(&id) {
            return Some(state);
        }
        let was_deleted = id <= self.highest_deleted && self.recently_deleted.contains(&id);
        was_deleted.then_some(OutputState::Acknowledged)
    }

    pub(super) fn acknowledge(&mut self, id: u64) {
        self.undeleted.insert(id, OutputState::Acknowledged);
        self.unsent_acknowledgements.push(id);
    }

    pub(super) fn has_unsent_acknowledgements(&self) -> bool {
        !self.unsent_acknowledgements.is_empty()
    }

    /// Whether the system has yet to delete an output that the caller has acknowledged.
    pub(super) fn awaits_deletion(&self) -> bool {
        let mut states = self.undeleted.values();
        states.any(|&state| state == OutputState::Acknowledged)
    }

    /// Removes as many acknowledgements as one exchange can carry.
    pub(super) fn take_acknowledgements(&mut self) -> Vec<u64> {
        let kept = self
            .unsent_acknowledgements
            .len()
            .saturating_sub(MAX_UNCONFIRMED);
        self.unsent_acknowledgements.split_off(kept)
    }

    /// Puts back the acknowledgements of an exchange that has failed.
    pub(super) fn restore_acknowledgements(&mut self, ids: Vec<u64>) {
        self.unsent_acknowledgements.extend(ids);
    }

    /// Notes that the system has deleted these outputs.
    pub(super) fn record_deletions(&mut self, ids: Vec<u64>) {
        for id in ids {
            self.undeleted.remove(&id);
            self.recently_deleted.push_back(id);
            self.highest_deleted = self.highest_deleted.max(id);
        }
        let excess = self
            .recently_deleted
            .len()
            .saturating_sub(REMEMBERED_DELETIONS);
        self.recently_deleted.drain(..excess);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_output_that_comes_again_is_not_new_and_is_acknowledged_only_if_it_was_before() {
        let mut seen = SeenOutputs::default();
        assert!(seen.record_delivery(7));
        assert!(!seen.record_delivery(7));
        assert!(!seen.has_unsent_acknowledgements());

        seen.acknowledge(7);
        assert_eq!(seen.take_acknowledgements(), [7]);
        assert!(seen.awaits_deletion());
        seen.record_deletions(vec![7]);
        assert!(!seen.awaits_deletion());

        assert!(!seen.record_delivery(7));
        assert_eq!(seen.take_acknowledgements(), [7]);
    }
}
