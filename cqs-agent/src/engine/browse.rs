//! Browsing: returning a queue's messages, a page at a time, without locking them.
//!
//! A message's *rank* is the number that orders it in its queue. Each page starts after a given
//! rank.

use cf_emulator::{MessageMetadata, Place};

use super::browse_cursor::{BrowseCursor, BrowseStep};
use super::entries::copy_body;
use super::state::Engine;
use crate::error::Error;
use crate::limits::{READ_BYTES, READ_MESSAGES};
use crate::model::{Browsed, LogPosition, Message, MessageState, QueueName, is_recoverable};

/// How many messages a long browse notes each time that it locks the shared memory.
const LONG_LOOKAHEAD: usize = 1 << 16;

impl Engine {
    /// Returns up to `count` messages of `queue` that come after `after_rank`, whatever their
    /// state. An empty page means that the queue has no more.
    pub(super) fn browse(
        &mut self,
        queue: &QueueName,
        after_rank: u64,
        count: usize,
    ) -> Result<Vec<Browsed>, Error> {
        queue.ensure_not_staging()?;
        let mut cursor = match self.browse_cursor.take() {
            Some(cursor) if cursor.is_continued_by(queue, after_rank) => cursor,
            _ => BrowseCursor::new(*queue, after_rank),
        };
        let count = count.min(READ_MESSAGES);
        let mut page = Vec::new();
        let mut page_bytes = 0;
        let mut has_looked = false;
        while page.len() < count && page_bytes < READ_BYTES {
            match self.next_browsed(queue, &mut cursor)? {
                Some(browsed) => {
                    page_bytes += browsed.message.body.len();
                    page.push(browsed);
                }
                None if !page.is_empty() || (has_looked && cursor.has_reached_end()) => break,
                None => {
                    self.refill(&mut cursor, count)?;
                    has_looked = true;
                }
            }
        }
        self.browse_cursor = Some(cursor);
        Ok(page)
    }

    /// The next of the messages that `cursor` has noted, or `None` if it needs to look again.
    fn next_browsed(
        &mut self,
        queue: &QueueName,
        cursor: &mut BrowseCursor,
    ) -> Result<Option<Browsed>, Error> {
        loop {
            match cursor.next_step() {
                BrowseStep::End => return Ok(None),
                BrowseStep::ReadChunk(noted, offset) => {
                    match self.read_chunk(queue, &noted, offset)? {
                        Some(chunk) => cursor.accept_chunk(chunk),
                        None => cursor.forget(),
                    }
                }
                BrowseStep::Spilled(metadata, body) => {
                    cursor.pass(metadata.order);
                    return Ok(Some(browsed(queue, &metadata, Place::Ready, body)));
                }
                BrowseStep::InMemory(noted) => {
                    if let Some(body) = copy_body(&mut self.connector, &noted.body, Vec::new())? {
                        cursor.pass(noted.metadata.order);
                        return Ok(Some(browsed(queue, &noted.metadata, noted.place, body)));
                    }
                    // The message has left the memory. If it was spilled, it must still be shown.
                    if self
                        .connector
                        .apply(|change| Ok(cursor.may_have_spilled(change)))?
                    {
                        cursor.forget();
                    } else {
                        cursor.pass(noted.metadata.order);
                    }
                }
            }
        }
    }

    /// Notes the next messages in `cursor`, and waits until no crash can undo their puts.
    fn refill(&mut self, cursor: &mut BrowseCursor, page_size: usize) -> Result<(), Error> {
        // A caller that asks for the largest page will probably go on to the end of the queue.
        let lookahead = if page_size < READ_MESSAGES {
            page_size
        } else {
            LONG_LOOKAHEAD
        };
        let log_tail = self.connector.apply(|change| {
            cursor.look_ahead(change, lookahead)?;
            Ok(LogPosition(change.structure().log_tail()))
        })?;
        self.connector.make_durable(log_tail.get())?;
        Ok(())
    }
}

/// The state that users are shown for a message in `place`.
fn state_of(place: Place) -> MessageState {
    match place {
        Place::Ready => MessageState::Ready,
        Place::Locked { .. } | Place::Handed(_) | Place::Staging(_) => MessageState::Locked,
        Place::Delayed { until_ms } => MessageState::Delayed(until_ms),
        Place::Held { .. } => MessageState::Held,
    }
}

fn browsed(queue: &QueueName, metadata: &MessageMetadata, place: Place, body: Vec<u8>) -> Browsed {
    Browsed {
        message: Message::new(metadata, *queue, body),
        state: state_of(place),
        is_recoverable: is_recoverable(metadata),
        rank: metadata.order,
    }
}
