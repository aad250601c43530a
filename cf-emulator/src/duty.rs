//! Jobs that one user of the shared queues does on behalf of all.
//!
//! Any queue server process can do these jobs. The structure (the shared memory of the queues)
//! records which connector, or thread, has each job, so that another can take over when the holder
//! dies. IBM calls the holder the master CQS (Common Queue Server).

use shm_layout::{Word, Word32};

use crate::change::Change;
use crate::connector_id::ConnectorId;
use crate::structure::Structure;

/// A job that one connector does for all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Loading the structure, clearing up after dead connectors, and running the timers.
    Housekeeping,
    /// Taking checkpoints of the structure.
    Checkpoint,
    /// Spilling long queues to disk, to keep the structure within its memory budget.
    Spill,
}

impl Structure {
    /// The connector that has `duty`. Without the latch, the lock on the structure, this is only a
    /// hint.
    pub fn holder_of(&self, duty: Duty) -> Option<ConnectorId> {
        ConnectorId::new(self.holder_word(duty).get())
    }

    fn holder_word(&self, duty: Duty) -> &Word32 {
        &self.header.duty_holders[duty as usize]
    }
}

impl Change<'_> {
    /// Takes `duty` if nobody has it or its holder is dead. Returns whether the caller now has it.
    pub fn claim(&mut self, duty: Duty) -> bool {
        if let Some(holder) = self.structure.holder_of(duty)
            && holder != self.connector_id
            && self.structure.store.is_alive(holder)
        {
            return false;
        }
        self.take_over(duty);
        true
    }

    /// Takes `duty` even from a live holder, which may still finish its current step.
    pub fn take_over(&mut self, duty: Duty) {
        let holder = self.structure.holder_word(duty);
        self.hold.set(holder, self.connector_id.get());
    }

    /// Wakes the connector that has `duty`, once this change has committed.
    pub(crate) fn wake_holder_of(&mut self, duty: Duty) {
        if let Some(holder) = self.structure.holder_of(duty) {
            self.wake_ups.push(&self.structure.slot(holder).ecb);
        }
    }
}
