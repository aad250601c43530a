//! The messages of an image, found by their ids. An image is the result of replaying the log.
//!
//! The bytes of a message stay in the mapped log or checkpoint, and are only borrowed. A message
//! that was *fetched* back from a spill file shares the chunk of the file that it came in.

use std::rc::Rc;

use cf_emulator::MessageMetadata;
use rustc_hash::FxHashMap;

use crate::model::record::LoggedState;
use crate::model::{MessageId, is_recoverable};
use crate::spill_file::Chunk;

/// The gaps that deleted messages leave are closed once there are this many, and half as many as
/// there are messages. An image thus takes memory for what is queued, not for all that was logged.
const MIN_GAPS_TO_CLOSE: usize = 4096;

/// Where the bytes of a message are.
pub(super) enum ImageBody<'a> {
    Whole(&'a [u8]),
    /// A long message: its first bytes, and then the pieces that were logged ahead of its put.
    Pieces(Box<[&'a [u8]]>),
    /// The message with this index in a chunk.
    Fetched(Rc<Chunk>, usize),
}

/// One message of an image.
pub(super) struct ImageMessage<'a> {
    pub(super) metadata: MessageMetadata,
    pub(super) state: LoggedState,
    pub(super) queue: &'a [u8],
    pub(super) bytes: ImageBody<'a>,
}

impl ImageMessage<'_> {
    #[inline]
    pub(super) fn id(&self) -> MessageId {
        MessageId::of(&self.metadata)
    }

    #[inline]
    pub(super) fn is_recoverable(&self) -> bool {
        is_recoverable(&self.metadata)
    }

    /// The message's bytes, joined in `scratch` if they are in pieces. The log has no bytes for a
    /// nonrecoverable message.
    pub(super) fn body<'b>(&'b self, scratch: &'b mut Vec<u8>) -> &'b [u8] {
        match &self.bytes {
            ImageBody::Whole(bytes) => bytes,
            ImageBody::Fetched(chunk, index) => chunk.body(&chunk.messages[*index]),
            ImageBody::Pieces(pieces) => {
                scratch.clear();
                for piece in pieces {
                    scratch.extend_from_slice(piece);
                }
                scratch
            }
        }
    }

    /// Whether the message has as many bytes as its metadata says.
    #[inline]
    pub(super) fn is_whole(&self) -> bool {
        let len = match &self.bytes {
            ImageBody::Whole(bytes) => bytes.len(),
            ImageBody::Pieces(pieces) => pieces.iter().map(|piece| piece.len()).sum(),
            // A chunk is checked when it is read.
            ImageBody::Fetched(..) => return true,
        };
        len == self.metadata.len as usize
    }
}

/// A set of messages with different ids.
///
/// Puts bring messages in the order of their ids, and most operations name the message after the
/// last one. A sorted list is therefore faster than a hash table. Only the messages that arrive out
/// of order, which are mostly the fetched ones, are hashed.
#[derive(Default)]
pub(super) struct MessageTable<'a> {
    /// The id of each element of `sorted`.
    ids: Vec<MessageId>,
    /// A deleted message leaves a `None` here, which is called a gap.
    sorted: Vec<Option<ImageMessage<'a>>>,
    gap_count: usize,
    /// The index that the last search of `sorted` found.
    last_found: usize,
    unsorted: FxHashMap<MessageId, ImageMessage<'a>>,
}

impl<'a> MessageTable<'a> {
    /// The messages, mostly in the order of their ids.
    pub(super) fn iter(&self) -> impl Iterator<Item = &ImageMessage<'a>> {
        self.sorted.iter().flatten().chain(self.unsorted.values())
    }

    #[inline]
    pub(super) fn find(&mut self, id: MessageId) -> Option<&mut ImageMessage<'a>> {
        if self.unsorted.contains_key(&id) {
            return self.unsorted.get_mut(&id);
        }
        let index = self.index_of(id)?;
        self.sorted[index].as_mut()
    }

    /// Returns false, and changes nothing, if there is a message with the same id.
    #[inline]
    pub(super) fn add(&mut self, message: ImageMessage<'a>) -> bool {
        let id = message.id();
        let is_newest = self.ids.last().is_none_or(|&last| last < id);
        if is_newest
            && !self.unsorted.contains_key(&id)
            && !matches!(message.bytes, ImageBody::Fetched(..))
        {
            self.ids.push(id);
            self.sorted.push(Some(message));
            return true;
        }
        if self.find(id).is_some() {
            return false;
        }
        self.unsorted.insert(id, message);
        true
    }

    /// Returns whether there was such a message.
    #[inline]
    pub(super) fn remove(&mut self, id: MessageId) -> bool {
        if !self.unsorted.is_empty() && self.unsorted.remove(&id).is_some() {
            return true;
        }
        let removed = self
            .index_of(id)
            .and_then(|index| self.sorted[index].take());
        if removed.is_none() {
            return false;
        }
        self.gap_count += 1;
        // Gaps at the end cost nothing to close.
        while matches!(self.sorted.last(), Some(None)) {
            self.sorted.pop();
            self.ids.pop();
            self.gap_count -= 1;
        }
        self.close_gaps_if_many();
        true
    }

    #[inline]
    fn index_of(&mut self, id: MessageId) -> Option<usize> {
        let newest = self.ids.len().checked_sub(1)?;
        for likely in [self.last_found, self.last_found + 1, newest] {
            if self.ids.get(likely) == Some(&id) {
                self.last_found = likely;
                return Some(likely);
            }
        }
        if id < self.ids[0] {
            return None;
        }
        self.last_found = self.ids.binary_search(&id).ok()?;
        Some(self.last_found)
    }

    #[inline]
    fn close_gaps_if_many(&mut self) {
        debug_assert_eq!(self.ids.len(), self.sorted.len(), "each slot has an id");
        let message_count = self.sorted.len() - self.gap_count;
        if self.gap_count < MIN_GAPS_TO_CLOSE.max(message_count / 2) {
            return;
        }
        self.sorted.retain(Option::is_some);
        assert_eq!(self.sorted.len(), message_count, "each gap was counted");
        self.ids.clear();
        self.ids
            .extend(self.sorted.iter().flatten().map(ImageMessage::id));
        self.gap_count = 0;
    }
}
