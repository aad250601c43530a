//! A transaction manager's message as it is stored: a prefix, and then its segments.
//!
//! The prefix is its own length (2 bytes), the kind and the flags (1 each), 4 unused bytes, the
//! terminal's name, its session and its input's number, and the name of the system that processed
//! that input (8 each). A segment is a 4-byte length and its bytes. Numbers are little-endian. A
//! reader skips any part of a prefix that it does not know.

use bincode::{Decode, Encode};
use cqs_agent::limits::MESSAGE_BYTES;
use proclib::Name;

const PREFIX_BYTES: usize = 40;
const LOCAL: u8 = 1;

/// The most segments in a message.
pub(crate) const MAX_SEGMENTS: usize = 65_535;

/// What a message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Kind {
    /// Input for a program.
    Input = 1,
    /// A program's reply.
    Reply = 2,
    /// Says that the program finished without a reply. It has no segments.
    NoReply = 3,
    /// The system's own message, saying that the input was not processed.
    Failure = 4,
}

/// The input that a message goes back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) lterm: Name,
    pub(crate) session: u64,
    pub(crate) sequence: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub(crate) kind: Kind,
    pub(crate) origin: Origin,
    /// The system that made this message.
    pub(crate) system: Name,
    /// Whether that system got the input by local processing.
    pub(crate) is_local: bool,
    pub(crate) segments: Vec<Vec<u8>>,
}

/// Whether `segments` make a message within the limits.
pub(crate) fn fits(segments: &[Vec<u8>]) -> bool {
    segments.len() <= MAX_SEGMENTS && segments.iter().map(Vec::len).sum::<usize>() <= MESSAGE_BYTES
}

impl Envelope {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(
            PREFIX_BYTES + self.segments.iter().map(|segment| 4 + segment.len()).sum::<usize>(),
        );
        let flags = if self.is_local { LOCAL } else { 0 };
        let Origin { lterm, session, sequence } = self.origin;
        let first = [PREFIX_BYTES as u8, 0, self.kind as u8, flags, 0, 0, 0, 0];
        bytes.extend(
            [
                first,
                lterm.padded(),
                session.to_le_bytes(),
                sequence.to_le_bytes(),
                self.system.padded(),
            ]
            .as_flattened(),
        );
        for segment in &self.segments {
            bytes.extend((segment.len() as u32).to_le_bytes());
            bytes.extend(segment);
        }
        bytes
    }

    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let &[first, lterm, session, sequence, system, ..] = bytes.as_chunks::<8>().0 else {
            return None;
        };
        let prefix_len = usize::from(u16::from_le_bytes([first[0], first[1]]));
        let (mut rest, mut segments) = (bytes.get(prefix_len.max(PREFIX_BYTES)..)?, Vec::new());
        while !rest.is_empty() && segments.len() < MAX_SEGMENTS {
            let (len, after) = rest.split_first_chunk()?;
            let segment;
            (segment, rest) = after.split_at_checked(u32::from_le_bytes(*len) as usize)?;
            segments.push(segment.to_vec());
        }
        let (session, sequence) = (u64::from_le_bytes(session), u64::from_le_bytes(sequence));
        Some(Self {
            kind: [Kind::Input, Kind::Reply, Kind::NoReply, Kind::Failure]
                .into_iter()
                .find(|&kind| kind as u8 == first[2])?,
            origin: Origin { lterm: Name::from_padded(lterm).ok()?, session, sequence },
            system: Name::from_padded(system).ok()?,
            is_local: first[3] & LOCAL != 0,
            segments: Some(segments).filter(|_| rest.is_empty())?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_has_the_documented_bytes_and_a_cut_one_is_refused() {
        let origin = Origin { lterm: Name::literal("T1"), session: 5, sequence: 6 };
        let segments = vec![b"ab".to_vec(), Vec::new()];
        let envelope = Envelope {
            kind: Kind::Reply,
            origin,
            system: Name::literal("IMSB"),
            is_local: true,
            segments,
        };
        let bytes = b"\x28\0\x02\x01\0\0\0\0T1      \x05\0\0\0\0\0\0\0\x06\0\0\0\0\0\0\0IMSB    \x02\0\0\0ab\0\0\0\0";
        assert_eq!(envelope.to_bytes(), bytes);
        assert_eq!(Envelope::parse(bytes), Some(envelope));
        let whole: Vec<_> =
            (0..bytes.len()).filter(|&len| Envelope::parse(&bytes[..len]).is_some()).collect();
        assert_eq!(whole, [40, 46], "only a cut between segments leaves a message");
    }
}
