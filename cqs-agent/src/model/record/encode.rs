//! Writing operations as the bytes that the log and the checkpoints hold.
//!
//! Each operation becomes a header, some 64-bit words, a key and data. An absent id or time is
//! written as 0. `decode.rs` reads the words in the order in which they are written here.

use cf_emulator::log::frame::ALIGNMENT;
use cf_emulator::{MessageMetadata, RUN_WORDS, Run};

use super::format::{HEADER_BYTES, Halves, TERMS_WORDS, WORD_BYTES, state_tag};
use super::operation::{LoggedState, Operation, PutOp, ReaderTermsOp};
use crate::model::ids::MessageId;

const NO_FLAGS: u8 = 0;
const NO_KEY: &[u8] = &[];
const NO_DATA: &[u8] = &[];

/// Which of a put's words holds the id of its staged data, the part of a long message that was sent
/// ahead.
const STAGED_ID_WORD: usize = 4;

impl Operation<'_> {
    /// Appends the operation to `out`.
    #[inline(always)]
    pub(crate) fn write_to(&self, out: &mut Vec<u8>) {
        let code = self.code();
        match *self {
            Self::Put(put) => write(out, code, put.flags.0, put_words(&put), put.queue, put.head),
            Self::Stage { id, flags, bytes } => {
                let words = [MessageId::encode_optional(id)];
                write(out, code, flags.0, words, NO_KEY, bytes);
            }
            Self::Unstage { id } => write(out, code, NO_FLAGS, [id.get()], NO_KEY, NO_DATA),
            Self::Read {
                id,
                connector_id,
                flags,
                until_ms,
            } => {
                if let Some(until_ms) = until_ms {
                    let words = [id.get(), connector_id.into(), until_ms];
                    write(out, code, flags.0, words, NO_KEY, NO_DATA);
                } else {
                    // Most locks have no timeout, and a missing word reads as 0.
                    let words = [id.get(), connector_id.into()];
                    write(out, code, flags.0, words, NO_KEY, NO_DATA);
                }
            }
            Self::Delete { id, delivery } => {
                let words = [id.get(), delivery.into()];
                write(out, code, NO_FLAGS, words, NO_KEY, NO_DATA);
            }
            Self::Move {
                id,
                delivery,
                failures,
                queue,
            } => {
                let words = [id.get(), Halves::join(delivery, failures)];
                write(out, code, NO_FLAGS, words, queue, NO_DATA);
            }
            Self::Release {
                id,
                failures,
                new_state,
                to_back,
            } => {
                let [tag, detail, timeout] = state_words(new_state);
                let words = [id.get(), failures.into(), tag, detail, timeout];
                write(out, code, u8::from(to_back), words, NO_KEY, NO_DATA);
            }
            Self::Purge { queue } => write(out, code, NO_FLAGS, [], queue, NO_DATA),
            Self::StoreValue(store) => {
                let expires_ms = store.expires_ms.unwrap_or(0);
                let words = [store.refuse_from, store.value, expires_ms];
                let queue = store.charged_queue.unwrap_or(NO_DATA);
                write(out, code, NO_FLAGS, words, store.key, queue);
            }
            Self::ReaderTerms(reader) => {
                write(out, code, NO_FLAGS, reader_words(&reader), NO_KEY, NO_DATA);
            }
            Self::Restore {
                metadata,
                state,
                queue,
                body,
            } => {
                let words = restore_words(&metadata, state);
                write(out, code, metadata.flags as u8, words, queue, body);
            }
            Self::Spill {
                queue,
                run,
                is_joined,
                ids,
            } => write(out, code, u8::from(is_joined), run.to_words(), queue, ids),
            Self::Fetch {
                queue,
                taken,
                skipped,
            } => write(
                out,
                code,
                NO_FLAGS,
                fetch_words(taken, skipped),
                queue,
                NO_DATA,
            ),
            Self::Event { text, .. } => write(out, code, NO_FLAGS, [], NO_KEY, text),
        }
    }
}

/// Fills in the id of the staged data, in a put that is already encoded at `put_offset` of
/// `payload`. The id is not known until the data has been staged.
pub(crate) fn set_staged_id(payload: &mut [u8], put_offset: usize, staged_id: Option<MessageId>) {
    let start = put_offset + HEADER_BYTES + STAGED_ID_WORD * WORD_BYTES;
    let word = MessageId::encode_optional(staged_id);
    payload[start..start + WORD_BYTES].copy_from_slice(&word.to_le_bytes());
}

#[inline(always)]
fn put_words(put: &PutOp<'_>) -> [u64; 5] {
    [
        Halves::join(put.len, put.checksum),
        put.put_ms,
        MessageId::encode_optional(put.origin),
        put.delayed_until_ms.unwrap_or(0),
        MessageId::encode_optional(put.staged_id),
    ]
}

fn reader_words(reader: &ReaderTermsOp) -> [u64; 2 + TERMS_WORDS] {
    let mut words = [0; 2 + TERMS_WORDS];
    words[0] = reader.connector_id.into();
    words[1] = reader.incarnation;
    words[2..].copy_from_slice(&reader.terms);
    words
}

fn fetch_words(taken: Run, skipped: Run) -> [u64; 2 * RUN_WORDS] {
    let mut words = [0; 2 * RUN_WORDS];
    words[..RUN_WORDS].copy_from_slice(&taken.to_words());
    words[RUN_WORDS..].copy_from_slice(&skipped.to_words());
    words
}

#[inline]
fn restore_words(metadata: &MessageMetadata, state: LoggedState) -> [u64; 9] {
    let [tag, detail, timeout] = state_words(state);
    [
        metadata.id,
        metadata.order,
        metadata.origin,
        metadata.put_ms,
        Halves::join(metadata.len, metadata.checksum),
        Halves::join(metadata.deliveries, metadata.failures),
        tag,
        detail,
        timeout,
    ]
}

/// Encodes a state as three words: its tag together with the reader's id, the name of a system
/// (transaction manager) or a time, and a lock's timeout.
fn state_words(state: LoggedState) -> [u64; 3] {
    match state {
        LoggedState::Ready => [state_tag::READY.into(), 0, 0],
        LoggedState::Locked {
            connector_id,
            system,
            is_held_on_death,
            until_ms,
        } => {
            let tag = if is_held_on_death {
                state_tag::LOCKED_AND_HELD_ON_DEATH
            } else {
                state_tag::LOCKED
            };
            [
                Halves::join(tag, connector_id),
                u64::from_le_bytes(system),
                until_ms.unwrap_or(0),
            ]
        }
        LoggedState::Delayed { until_ms } => [state_tag::DELAYED.into(), until_ms, 0],
        LoggedState::Held { system } => [state_tag::HELD.into(), u64::from_le_bytes(system), 0],
    }
}

/// Appends the parts of one operation to `out`, with a header before them and padding after them.
#[inline]
fn write<const WORDS: usize>(
    out: &mut Vec<u8>,
    code: u8,
    flags: u8,
    words: [u64; WORDS],
    key: &[u8],
    data: &[u8],
) {
    let first_half = u32::from_le_bytes([code, flags, key.len() as u8, WORDS as u8]);
    let header = Halves::join(first_half, data.len() as u32);
    out.extend_from_slice(&header.to_le_bytes());
    out.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
    out.extend_from_slice(key);
    out.extend_from_slice(data);
    out.resize(out.len().next_multiple_of(ALIGNMENT), 0);
}
