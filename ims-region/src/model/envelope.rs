//! An envelope: the text of a request, a reply or another message, together with its routing data.
//! This file also defines the bytes in which an envelope is stored on a queue.
//!
//! A terminal (a client) enters an *input* for a *transaction*, which is a named kind of request
//! that a program answers. A *system* is one of the servers that share the queues. In a
//! *conversation*, a series of inputs share some saved state, which is called the scratch pad.
//!
//! The bytes are a prefix, followed by the message's segments. Numbers are little-endian. The
//! prefix is made of words of 8 bytes:
//!
//! | word | contents |
//! | --- | --- |
//! | 0 | the length of the prefix (2 bytes), the kind (1), the flags (1) and the route (4) |
//! | 1 to 3 | the origin's terminal, session and input number |
//! | 4 | the system that made the message |
//! | 5 to 8 | the transaction code, the user, the format and the conversation |
//! | 9 | the hold queue |
//!
//! The origin says who entered the input, and the route says how replies get back there. The hold
//! queue keeps output until a client asks for it.
//!
//! Words 5 to 9 are left out if none of them is set, and word 9 alone if it is not set. A reader
//! skips any further words, so that a later release can add some.
//!
//! A segment is a length of 4 bytes, followed by that many bytes. If the message has a scratch pad,
//! the pad is stored as the first segment.

use bincode::{Decode, Encode};
use cqs_agent::limits::MESSAGE_BYTES;
use sharedq_config::Name;

use crate::model::origin::{Origin, ReplyRoute};
use crate::model::scratch_pad::ScratchPad;

const WORD_BYTES: usize = 8;
type PrefixWord = [u8; WORD_BYTES];

/// The value of an optional word that is not set.
const UNSET: PrefixWord = [0; WORD_BYTES];

const REQUIRED_WORDS: usize = 5;
const OPTIONAL_WORDS: usize = 5;
const SEGMENT_LENGTH_BYTES: usize = 4;

// The bits of the flags.
const LOCAL: u8 = 1;
const ANSWERED: u8 = 2;
const HAS_SCRATCH_PAD: u8 = 4;
const KEEPS_TRUNCATED: u8 = 8;

/// The most segments in a message.
pub(crate) const MAX_SEGMENTS: usize = 65_535;

/// A message's text. A segment is one piece of that text, such as a line.
pub(crate) type Segments = Vec<Vec<u8>>;

/// What a message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Kind {
    /// Input for a program.
    Input = 1,
    /// A program's reply.
    Reply = 2,
    /// Says that the input has been processed, and has no reply. This message has no segments.
    NoReply = 3,
    /// The system's own message, saying that the input was not processed.
    Failure = 4,
    /// Output that answers no input: from another terminal, or a program's further message.
    Message = 5,
}

impl Kind {
    fn from_stored(number: u8) -> Option<Self> {
        match number {
            1 => Some(Self::Input),
            2 => Some(Self::Reply),
            3 => Some(Self::NoReply),
            4 => Some(Self::Failure),
            5 => Some(Self::Message),
            _ => None,
        }
    }
}

/// A message's text, together with all that is needed to route and answer the message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub(crate) kind: Kind,
    /// The input that this message is, or results from.
    pub(crate) origin: Origin,
    /// The system that made this message.
    pub(crate) system: Name,
    /// Whether `system` processed the input at once, where it was entered (IBM: local processing).
    pub(crate) is_local: bool,
    /// For an input: true if nobody waits for the answer.
    pub(crate) is_answered: bool,
    /// The transaction or terminal that the message is for, if the name of the queue does not say.
    pub(crate) code: Option<Name>,
    /// The user who was signed on at the terminal that entered the input.
    pub(crate) user: Option<Name>,
    /// The name that the program gave to the layout of its output (IBM: the MOD name).
    pub(crate) format: Option<Name>,
    /// The [`Origin::id`] of the input that began the conversation, or 0 outside a conversation.
    pub(crate) conversation: u64,
    /// What the conversation remembers. In a reply, a scratch pad means that the conversation goes
    /// on. In any other answer, it means that the conversation has ended abnormally.
    pub(crate) scratch_pad: Option<ScratchPad>,
    pub(crate) segments: Segments,
}

/// Whether `segments` are few and short enough for one message.
pub(crate) fn is_within_size_limits(segments: &[Vec<u8>]) -> bool {
    let total_bytes: usize = segments.iter().map(Vec::len).sum();
    segments.len() <= MAX_SEGMENTS && total_bytes <= MESSAGE_BYTES
}

impl Envelope {
    /// A message with no flags and no optional fields.
    pub(crate) fn new(kind: Kind, origin: Origin, system: Name, segments: Segments) -> Self {
        Self {
            kind,
            origin,
            system,
            is_local: false,
            is_answered: false,
            code: None,
            user: None,
            format: None,
            conversation: 0,
            scratch_pad: None,
            segments,
        }
    }

    /// Whether this output is the final answer to an input, and not just a further message that the
    /// input has caused.
    pub(crate) fn is_answer(&self) -> bool {
        self.kind != Kind::Message
    }

    /// The bytes that are stored on a queue.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.write_with_text(&self.segments, &mut bytes);
        bytes
    }

    /// Replaces `bytes` with the stored form of this message, with `text` in place of its segments.
    pub(crate) fn write_with_text(&self, text: &[Vec<u8>], bytes: &mut Vec<u8>) {
        let optional_words = self.optional_words();
        let optional_words = stored_part_of(&optional_words);
        let prefix_len = WORD_BYTES * (REQUIRED_WORDS + optional_words.len());

        let pad_segment = self.scratch_pad.as_ref().map(ScratchPad::to_segment);
        let segments = pad_segment.iter().chain(text);
        let segments_len: usize = segments
            .clone()
            .map(|segment| SEGMENT_LENGTH_BYTES + segment.len())
            .sum();

        bytes.clear();
        bytes.reserve(prefix_len + segments_len);
        bytes.extend(self.required_words(prefix_len).as_flattened());
        bytes.extend(optional_words.as_flattened());
        for segment in segments {
            bytes.extend((segment.len() as u32).to_le_bytes());
            bytes.extend(segment);
        }
    }

    fn required_words(&self, prefix_len: usize) -> [PrefixWord; REQUIRED_WORDS] {
        let mut first = [0; WORD_BYTES];
        first[..2].copy_from_slice(&(prefix_len as u16).to_le_bytes());
        first[2] = self.kind as u8;
        first[3] = self.flags();
        first[4..].copy_from_slice(&self.origin.route.to_bytes());
        [
            first,
            self.origin.lterm.padded(),
            self.origin.session.to_le_bytes(),
            self.origin.sequence.to_le_bytes(),
            self.system.padded(),
        ]
    }

    fn optional_words(&self) -> [PrefixWord; OPTIONAL_WORDS] {
        [
            name_to_word(self.code),
            name_to_word(self.user),
            name_to_word(self.format),
            self.conversation.to_le_bytes(),
            name_to_word(self.origin.route.hold),
        ]
    }

    fn flags(&self) -> u8 {
        let mut flags = 0;
        if self.is_local {
            flags |= LOCAL;
        }
        if self.is_answered {
            flags |= ANSWERED;
        }
        if let Some(scratch_pad) = &self.scratch_pad {
            flags |= HAS_SCRATCH_PAD;
            if scratch_pad.keeps_truncated {
                flags |= KEEPS_TRUNCATED;
            }
        }
        flags
    }

    /// Reads the bytes from a terminal's queue. Plain bytes that someone has put there become a
    /// message from `system`.
    pub(crate) fn parse_output(bytes: Vec<u8>, system: Name) -> Self {
        Self::parse(&bytes)
            .unwrap_or_else(|| Self::new(Kind::Message, Origin::NOBODY, system, vec![bytes]))
    }

    /// Reads the bytes from a queue. Returns `None` if they are not a message in this format.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let prefix_len = u16::from_le_bytes(*bytes.first_chunk()?);
        let (prefix, body) = bytes.split_at_checked(prefix_len.into())?;
        let (words, _) = prefix.as_chunks::<WORD_BYTES>();
        let (required_words, optional_words) = words.split_first_chunk::<REQUIRED_WORDS>()?;
        let [first, lterm, session, sequence, system] = *required_words;
        let [_, _, kind, flags, route @ ..] = first;
        let [code, user, format, conversation] =
            *optional_words.first_chunk().unwrap_or(&[UNSET; 4]);
        let hold = *optional_words.get(4).unwrap_or(&UNSET);

        let mut segments = parse_segments(body)?;
        let mut scratch_pad = None;
        if flags & HAS_SCRATCH_PAD != 0 {
            let keeps_truncated = flags & KEEPS_TRUNCATED != 0;
            scratch_pad = Some(ScratchPad::from_segment(
                segments.first()?,
                keeps_truncated,
            )?);
            segments.remove(0);
        }

        Some(Self {
            kind: Kind::from_stored(kind)?,
            origin: Origin {
                lterm: word_to_name(lterm)?,
                session: u64::from_le_bytes(session),
                sequence: u64::from_le_bytes(sequence),
                route: ReplyRoute::parse(route, word_to_name(hold))?,
            },
            system: word_to_name(system)?,
            is_local: flags & LOCAL != 0,
            is_answered: flags & ANSWERED != 0,
            code: word_to_name(code),
            user: word_to_name(user),
            format: word_to_name(format),
            conversation: u64::from_le_bytes(conversation),
            scratch_pad,
            segments,
        })
    }
}

/// The optional words that have to be stored.
fn stored_part_of(words: &[PrefixWord; OPTIONAL_WORDS]) -> &[PrefixWord] {
    match words {
        [UNSET, UNSET, UNSET, UNSET, UNSET] => &[],
        [before_hold_queue @ .., UNSET] => before_hold_queue,
        all => all,
    }
}

/// Returns `None` if `bytes` end inside a segment, or hold too many segments.
fn parse_segments(mut bytes: &[u8]) -> Option<Segments> {
    // Most messages have one segment.
    let mut segments = Vec::with_capacity(1);
    while !bytes.is_empty() {
        // One segment more than the limit is allowed, for the scratch pad.
        if segments.len() > MAX_SEGMENTS {
            return None;
        }
        let (len, rest) = bytes.split_first_chunk::<SEGMENT_LENGTH_BYTES>()?;
        let (segment, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        segments.push(segment.to_vec());
        bytes = rest;
    }
    Some(segments)
}

fn name_to_word(name: Option<Name>) -> PrefixWord {
    name.map_or(UNSET, Name::padded)
}

fn word_to_name(word: PrefixWord) -> Option<Name> {
    // This is the usual case, and `from_padded` would allocate an error for it.
    if word == UNSET {
        return None;
    }
    Name::from_padded(word).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORIGIN: Origin = Origin::terminal(Name::literal("T1"), 5, 6);

    #[test]
    fn a_message_has_the_documented_bytes_and_a_cut_one_is_refused() {
        let segments = vec![b"ab".to_vec(), Vec::new()];
        let envelope = Envelope {
            is_local: true,
            ..Envelope::new(Kind::Reply, ORIGIN, Name::literal("IMSB"), segments)
        };
        let bytes = b"\x28\0\x02\x01\0\0\0\0T1      \x05\0\0\0\0\0\0\0\x06\0\0\0\0\0\0\0IMSB    \x02\0\0\0ab\0\0\0\0";
        assert_eq!(envelope.to_bytes(), bytes);
        assert_eq!(Envelope::parse(bytes), Some(envelope));
        let valid_lengths: Vec<_> = (0..bytes.len())
            .filter(|&len| Envelope::parse(&bytes[..len]).is_some())
            .collect();
        assert_eq!(
            valid_lengths,
            [40, 46],
            "only a cut between segments leaves a message"
        );
    }

    #[test]
    fn a_step_of_a_conversation_has_the_long_prefix_and_its_scratch_pad_first() {
        let pad = ScratchPad {
            code: Name::literal("NEXT"),
            work_area: b"wk".to_vec(),
            keeps_truncated: true,
        };
        let envelope = Envelope {
            user: Some(Name::literal("ADA")),
            conversation: 7,
            scratch_pad: Some(pad),
            ..Envelope::new(
                Kind::Input,
                ORIGIN,
                Name::literal("IMSA"),
                vec![b"x".to_vec()],
            )
        };
        let bytes = envelope.to_bytes();
        assert_eq!(bytes[..4], [72, 0, 1, 12]);
        assert_eq!(bytes[48..56], *b"ADA     ");
        assert_eq!(
            bytes[72..],
            *b"\x10\0\0\0\0\x10\0\0\0\0NEXT    wk\x01\0\0\0x"
        );
        assert_eq!(Envelope::parse(&bytes), Some(envelope));
    }
}
