//! Reading operations from the bytes of a log record, a checkpoint or a client's commit.
//!
//! The bytes may be damaged or hostile, so nothing here panics. `encode.rs` writes the words in the
//! order in which they are read here.

use cf_emulator::log::frame::ALIGNMENT;
use cf_emulator::{MessageMetadata, RUN_WORDS, Run};

use super::format::{
    HEADER_BYTES, Halves, LogEvent, PutFlags, ReadFlags, WORD_BYTES, code, state_tag,
};
use super::operation::{LoggedState, Operation, PutOp, ReaderTermsOp, StoreValueOp};
use crate::model::ids::MessageId;

/// Iterates over the operations of a payload, and stops at the first that is malformed.
pub(crate) struct Operations<'a> {
    rest: &'a [u8],
    is_malformed: bool,
}

impl<'a> Operations<'a> {
    #[inline]
    pub(crate) fn of(payload: &'a [u8]) -> Self {
        Self {
            rest: payload,
            is_malformed: false,
        }
    }

    /// Whether the iteration has ended at a malformed operation.
    pub(crate) fn is_malformed(&self) -> bool {
        self.is_malformed
    }
}

impl<'a> Iterator for Operations<'a> {
    type Item = Operation<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Operation<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        if let Some(raw) = RawOperation::take(&mut self.rest)
            && let Some(operation) = raw.decode()
        {
            return Some(operation);
        }
        self.rest = &[];
        self.is_malformed = true;
        None
    }
}

/// The parts of one operation, before they are given a meaning.
struct RawOperation<'a> {
    code: u8,
    flags: u8,
    words: &'a [[u8; WORD_BYTES]],
    key: &'a [u8],
    data: &'a [u8],
}

impl<'a> RawOperation<'a> {
    /// Takes the first operation off `payload`. Returns `None` if the payload is too short.
    #[inline(always)]
    fn take(payload: &mut &'a [u8]) -> Option<Self> {
        let (header, after_header) = payload.split_first_chunk::<HEADER_BYTES>()?;
        let [code, flags, key_len, word_count, data_len @ ..] = *header;
        let words_len = usize::from(word_count) * WORD_BYTES;
        let (word_bytes, after_words) = after_header.split_at_checked(words_len)?;
        let (key, after_key) = after_words.split_at_checked(key_len.into())?;
        let data = after_key.get(..u32::from_le_bytes(data_len) as usize)?;
        let padded_len = (key.len() + data.len()).next_multiple_of(ALIGNMENT);
        *payload = after_words.get(padded_len..)?;
        let (words, _) = word_bytes.as_chunks();
        Some(Self {
            code,
            flags,
            words,
            key,
            data,
        })
    }

    /// Returns `None` if the code, or a value that depends on the code, is not valid.
    #[inline(always)]
    fn decode(&self) -> Option<Operation<'a>> {
        let operation = match self.code {
            code::PUT => Operation::Put(self.put()),
            code::STAGE => Operation::Stage {
                id: MessageId::decode_optional(self.word(0)),
                flags: PutFlags(self.flags),
                bytes: self.data,
            },
            code::UNSTAGE => Operation::Unstage {
                id: MessageId(self.word(0)),
            },
            code::READ => Operation::Read {
                id: MessageId(self.word(0)),
                connector_id: self.halves(1).low,
                flags: ReadFlags(self.flags),
                until_ms: self.optional_time(2),
            },
            code::DELETE => Operation::Delete {
                id: MessageId(self.word(0)),
                delivery: self.halves(1).low,
            },
            code::MOVE => Operation::Move {
                id: MessageId(self.word(0)),
                delivery: self.halves(1).low,
                failures: self.halves(1).high,
                queue: self.key,
            },
            code::RELEASE => Operation::Release {
                id: MessageId(self.word(0)),
                failures: self.halves(1).low,
                new_state: self.state(2)?,
                to_back: self.flags != 0,
            },
            code::PURGE => Operation::Purge { queue: self.key },
            code::STORE_VALUE => Operation::StoreValue(StoreValueOp {
                key: self.key.try_into().ok()?,
                refuse_from: self.word(0),
                value: self.word(1),
                expires_ms: self.optional_time(2),
                charged_queue: (!self.data.is_empty()).then_some(self.data),
            }),
            // Without words, the same code stands for a connect event.
            code::READER_TERMS if !self.words.is_empty() => Operation::ReaderTerms(ReaderTermsOp {
                connector_id: self.halves(0).low,
                incarnation: self.word(1),
                terms: std::array::from_fn(|index| self.word(2 + index)),
            }),
            code::RESTORE => Operation::Restore {
                metadata: self.restored_metadata(),
                state: self.state(6)?,
                queue: self.key,
                body: self.data,
            },
            code::SPILL => Operation::Spill {
                queue: self.key,
                run: self.run(0),
                is_joined: self.flags != 0,
                ids: self.data,
            },
            code::FETCH => Operation::Fetch {
                queue: self.key,
                taken: self.run(0),
                skipped: self.run(RUN_WORDS),
            },
            other => Operation::Event {
                event: LogEvent::from_code(other)?,
                text: self.data,
            },
        };
        Some(operation)
    }

    #[inline(always)]
    fn put(&self) -> PutOp<'a> {
        PutOp {
            queue: self.key,
            flags: PutFlags(self.flags),
            len: self.halves(0).low,
            checksum: self.halves(0).high,
            put_ms: self.word(1),
            origin: MessageId::decode_optional(self.word(2)),
            delayed_until_ms: self.optional_time(3),
            staged_id: MessageId::decode_optional(self.word(4)),
            head: self.data,
        }
    }

    #[inline(always)]
    fn restored_metadata(&self) -> MessageMetadata {
        MessageMetadata {
            id: self.word(0),
            order: self.word(1),
            origin: self.word(2),
            put_ms: self.word(3),
            len: self.halves(4).low,
            checksum: self.halves(4).high,
            deliveries: self.halves(5).low,
            failures: self.halves(5).high,
            flags: self.flags.into(),
        }
    }

    /// Decodes the run of spilled messages that starts with word number `first`.
    fn run(&self, first: usize) -> Run {
        Run::from_words(std::array::from_fn(|index| self.word(first + index)))
    }

    /// Decodes the state that takes up three words, starting with word number `first`.
    #[inline(always)]
    fn state(&self, first: usize) -> Option<LoggedState> {
        let Halves {
            low: tag,
            high: connector_id,
        } = self.halves(first);
        let detail = self.word(first + 1);
        match tag {
            state_tag::READY => Some(LoggedState::Ready),
            state_tag::LOCKED | state_tag::LOCKED_AND_HELD_ON_DEATH => Some(LoggedState::Locked {
                connector_id,
                system: detail.to_le_bytes(),
                is_held_on_death: tag == state_tag::LOCKED_AND_HELD_ON_DEATH,
                until_ms: self.optional_time(first + 2),
            }),
            state_tag::DELAYED => Some(LoggedState::Delayed { until_ms: detail }),
            state_tag::HELD => Some(LoggedState::Held {
                system: detail.to_le_bytes(),
            }),
            _ => None,
        }
    }

    /// Word number `index`. A word that the operation lacks reads as 0.
    #[inline(always)]
    fn word(&self, index: usize) -> u64 {
        match self.words.get(index) {
            Some(&bytes) => u64::from_le_bytes(bytes),
            None => 0,
        }
    }

    #[inline(always)]
    fn halves(&self, index: usize) -> Halves {
        Halves::split(self.word(index))
    }

    /// The time in word number `index`, where 0 stands for `None`.
    #[inline(always)]
    fn optional_time(&self, index: usize) -> Option<u64> {
        let time_ms = self.word(index);
        (time_ms != 0).then_some(time_ms)
    }
}
