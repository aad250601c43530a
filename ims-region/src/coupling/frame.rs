//! What the two ends of a link say to each other. New fields need a new version.

use bincode::{Decode, Encode};
use cqs_agent::{MarkKey, QueueName};
use proclib::Name;

use crate::envelope::Envelope;

pub(super) const VERSION: u32 = 1;

/// The most messages in one frame. Each can take two operations of a commit.
pub(super) const BATCH: usize = 1000;

/// A group takes no more of a shared queue's messages while it has this many waiting.
pub(super) const SHARE: u32 = 64;

/// Answered by `Result<Receipt, String>`.
#[derive(Debug, Encode, Decode)]
pub(super) struct Shipment {
    pub(super) version: u32,
    /// Tells this sender's numbers from those of one whose queues have been erased since.
    pub(super) stream: u64,
    /// From the oldest that is not acknowledged, with no gap.
    pub(super) parcels: Vec<Vec<u8>>,
    /// The shared queues about which the sender wants to know.
    pub(super) shared: Vec<QueueName>,
}

#[derive(Debug, Encode, Decode)]
pub(super) struct Receipt {
    /// All up to this number is on the receiver's disk.
    pub(super) received: u64,
    /// How many more messages it wants for each shared queue.
    pub(super) room: Vec<u32>,
}

/// A message as it is stored for a link: its number (8 bytes), the system id that it is for (2),
/// and its envelope.
pub(super) struct Parcel {
    pub(super) number: u64,
    pub(super) sysid: u16,
    pub(super) envelope: Envelope,
}

impl Parcel {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        [&self.number.to_le_bytes()[..], &self.sysid.to_le_bytes(), &self.envelope.to_bytes()]
            .concat()
    }

    pub(super) fn number_of(bytes: &[u8]) -> Option<u64> {
        bytes.first_chunk().copied().map(u64::from_le_bytes)
    }

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (&sysid, envelope) = bytes.get(size_of::<u64>()..)?.split_first_chunk()?;
        Some(Self {
            number: Self::number_of(bytes)?,
            sysid: u16::from_le_bytes(sysid),
            envelope: Envelope::parse(envelope)?,
        })
    }
}

pub(super) fn mark_of(purpose: &[u8; 8], link: Name) -> MarkKey {
    crate::protocol::mark_key(*purpose, link.padded())
}
