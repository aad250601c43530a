//! Putting recovered messages into new shared memory, each in the state that the log last gave it.
//!
//! A locked message stays locked if its reader can still finish it, or if the reader's death has
//! yet to be dealt with. The reader then gets back its slot in the new memory's table of
//! connectors, or connections, and its *terms*, such as its retry policy. Otherwise the message is
//! ready again, or is *held* for the reader's system (its transaction manager) if the reader asked
//! for that.

use std::collections::HashMap;

use cf_emulator::facility::CarriedMessages;
use cf_emulator::{Change, ConnectorId, Place, Profile, Structure};
use shm_layout::ProcessIdentity;

use super::image::QueueImage;
use super::image_messages::ImageMessage;
use crate::engine::place_for;
use crate::error::FacilityResult;
use crate::limits::ENTRY_BYTES;
use crate::model::record::{LoggedState, ReaderTermsOp};
use crate::model::{ConnectionRole, ConnectionTerms, QueueName};

/// Inserts the messages of one image, which is the result of replaying the log.
pub(super) struct MessageLoader<'a> {
    /// The bytes of the nonrecoverable messages that were carried over from the old shared memory,
    /// by message id.
    carried_bodies: HashMap<u64, &'a [u8]>,
    /// The logged terms of the last reader in each connector slot.
    readers: &'a HashMap<usize, ReaderTermsOp>,
    /// For each holder of a lock that has been seen so far: whether it has its slot again.
    is_restored: HashMap<ConnectorId, bool>,
    /// A buffer in which the pieces of a long message are joined.
    scratch: Vec<u8>,
}

/// What a logged lock says of the connector that took it.
struct LockHolder {
    id: ConnectorId,
    system: [u8; 8],
    is_held_on_death: bool,
}

impl<'a> MessageLoader<'a> {
    pub(super) fn new(image: &'a QueueImage<'_>, carried: &'a CarriedMessages) -> Self {
        Self {
            carried_bodies: carried.bodies(),
            readers: &image.readers,
            is_restored: HashMap::new(),
            scratch: Vec::new(),
        }
    }

    /// Whether the bytes of `message` are in the log, or were carried over intact.
    pub(super) fn has_body_of(&self, message: &ImageMessage<'_>) -> bool {
        if message.is_recoverable() {
            return true;
        }
        let Some(body) = self.carried_bodies.get(&message.id().get()) else {
            return false;
        };
        body.len() == message.metadata.len as usize
            && shm_layout::checksum(body) == message.metadata.checksum
    }

    /// Adds `message` to its queue. [`has_body_of`](Self::has_body_of) must be true for it.
    pub(super) fn insert(
        &mut self,
        change: &mut Change<'_>,
        message: &ImageMessage<'_>,
    ) -> FacilityResult<()> {
        let place = self.place_of(change.structure(), message.state);
        let queue = QueueName::from_logged(message.queue);
        let id = message.id().get();
        let body = if message.is_recoverable() {
            message.body(&mut self.scratch)
        } else {
            self.carried_bodies[&id]
        };
        // The later part of a long message has an entry of its own, on a staging queue.
        let (head, rest) = body.split_at(body.len().min(ENTRY_BYTES));
        let mut remainder = None;
        if !rest.is_empty() {
            let staged = change.begin_staging(id, rest)?;
            let staging_queue = change.find_or_make(queue.staging().key())?;
            remainder = Some((staged, staging_queue));
        }
        let sublist = change.find_or_make(queue.key())?;
        change.insert(sublist, &message.metadata, head, remainder, place)?;
        Ok(())
    }

    /// Where a message in `state` goes. A lock ends here if its holder cannot be restored.
    fn place_of(&mut self, structure: &Structure, state: LoggedState) -> Place {
        let LoggedState::Locked {
            connector_id,
            system,
            is_held_on_death,
            ..
        } = state
        else {
            return place_for(state);
        };
        if let Some(id) = ConnectorId::new(connector_id) {
            let holder = LockHolder {
                id,
                system,
                is_held_on_death,
            };
            let is_restored = self
                .is_restored
                .entry(id)
                .or_insert_with(|| holder.restore(structure, self.readers));
            if *is_restored {
                return place_for(state);
            }
        }
        if is_held_on_death {
            Place::Held { system }
        } else {
            Place::Ready
        }
    }
}

impl LockHolder {
    /// Gives the holder its slot and its terms back. Returns false if its locks are to end.
    ///
    /// A holder that has died since the last reboot also gets its slot back. The normal clean-up
    /// after a death then applies the holder's retry policy.
    fn restore(&self, structure: &Structure, readers: &HashMap<usize, ReaderTermsOp>) -> bool {
        let mut profile = Profile::new(self.system, ProcessIdentity::default());
        if let Some(reader) = readers.get(&self.id.slot())
            && reader.connector_id == self.id.get()
            && reader.incarnation == structure.settings().incarnation
        {
            profile.attachment = reader.terms;
        } else if structure.store().is_alive(self.id) {
            profile = self.assumed_terms().attach_to(profile);
        } else {
            return false;
        }
        structure.occupy(self.id, &profile)
    }

    /// Stands in for terms that were never logged, until the holder connects again.
    fn assumed_terms(&self) -> ConnectionTerms {
        let role = if self.is_held_on_death {
            ConnectionRole::Holding
        } else {
            ConnectionRole::Ordinary
        };
        ConnectionTerms {
            role,
            ..ConnectionTerms::SERVER
        }
    }
}
