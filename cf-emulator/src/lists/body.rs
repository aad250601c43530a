//! Writing the bytes of a message into shared memory, and copying them out again.
//!
//! An *entry* is a message's control record, and `body_layout.rs` says where an entry keeps its
//! bytes. A message that is too long for one change has a second entry, its *remainder*, which is
//! filled bit by bit before the message is put.

use shm_layout::Word;

use super::blocks::{BlockKind, page_of};
use super::body_layout::{BodyLayout, LARGE_EXTENSION_BYTES, MAX_INLINE_BYTES};
use super::handles::Entry;
use crate::change::Change;
use crate::error::Error;
use crate::freed::ItemChain;
use crate::layout::{EntryBlock, ExtensionBlock, NONE, target_of};
use crate::structure::Structure;
use crate::units::{GRANULE_BYTES, PAGE_BYTES};

const PARTS_DISAGREE: Error = Error::Damaged("a message's parts do not add up to its length");

/// Where a message's bytes are. It is noted under the latch, the lock on the queues, so that the
/// bytes can be copied after the latch is released.
#[derive(Clone, Copy, Debug)]
pub struct Body {
    /// The number of the message's entry.
    entry: u32,
    id: u64,
    len: u32,
    checksum: u32,
}

impl Body {
    pub(crate) fn message_id(&self) -> u64 {
        self.id
    }
}

impl Structure {
    /// The offset in the segment of the bytes that follow the record `T` in the block `number`.
    #[inline]
    fn offset_after<T>(&self, number: u32) -> usize {
        self.geometry.pages + number as usize * GRANULE_BYTES + size_of::<T>()
    }

    fn offset_of_page(&self, number: u32) -> usize {
        self.geometry.pages + number as usize * PAGE_BYTES
    }

    #[inline]
    fn write_bytes(&self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        self.segment
            .write_at(offset, bytes)
            .map_err(|_| PARTS_DISAGREE)
    }

    #[inline]
    fn append_bytes(&self, offset: usize, len: usize, target: &mut Vec<u8>) -> Result<(), Error> {
        self.segment
            .append_to(offset, len, target)
            .map_err(|_| PARTS_DISAGREE)
    }

    /// How many bytes the extension of an entry holds, which is 0 if the entry has none.
    #[inline]
    fn extension_len(&self, block: &EntryBlock) -> Result<usize, Error> {
        let Some(number) = target_of(&block.extension) else {
            return Ok(0);
        };
        let extension: &ExtensionBlock = self.checked_block(number, BlockKind::Extension)?;
        Ok(LARGE_EXTENSION_BYTES.min(extension.len.get() as usize))
    }

    /// How many of an entry's bytes are in its chain of pages.
    fn paged_len(&self, block: &EntryBlock) -> Result<usize, Error> {
        let len_in_blocks = block.inline_len.get() as usize + self.extension_len(block)?;
        (block.len.get() as usize)
            .checked_sub(len_in_blocks)
            .ok_or(PARTS_DISAGREE)
    }

    /// The chain of pages that holds an entry's last bytes.
    pub(super) fn pages_of(&self, entry: Entry<'_>) -> Result<ItemChain, Error> {
        Ok(ItemChain {
            first: entry.block.first_page.get(),
            last: entry.block.last_page.get(),
            len: self.paged_len(entry.block)?.div_ceil(PAGE_BYTES) as u32,
        })
    }
}

impl<'s> Change<'s> {
    /// Allocates an entry that holds `bytes`. The caller fills in the rest of the control record.
    #[inline]
    pub(super) fn allocate_entry(&mut self, bytes: &[u8]) -> Result<Entry<'s>, Error> {
        let structure = self.structure;
        let layout = BodyLayout::of(bytes.len());
        let (inline, rest) = bytes.split_at(layout.inline_len);
        let number =
            self.allocate_block(BlockKind::Entry, size_of::<EntryBlock>() + inline.len())?;
        let block: &EntryBlock = structure.unchecked_block(number)?;
        block.len.init(bytes.len() as u32);
        block.inline_len.init(inline.len() as u32);
        block.extension.init(NONE);
        block.first_page.init(NONE);
        block.last_page.init(NONE);
        structure.write_bytes(structure.offset_after::<EntryBlock>(number), inline)?;
        if !rest.is_empty() {
            let (extension, paged) = rest.split_at(layout.extension_len);
            self.write_extension(block, extension)?;
            self.write_pages(block, paged)?;
        }
        Ok(Entry { number, block })
    }

    fn write_extension(&mut self, entry: &EntryBlock, bytes: &[u8]) -> Result<(), Error> {
        if bytes.is_empty() {
            return Ok(());
        }
        let structure = self.structure;
        let block_bytes = size_of::<ExtensionBlock>() + bytes.len();
        let number = self.allocate_block(BlockKind::Extension, block_bytes)?;
        let extension: &ExtensionBlock = structure.unchecked_block(number)?;
        extension.len.init(bytes.len() as u32);
        entry.extension.init(number);
        structure.write_bytes(structure.offset_after::<ExtensionBlock>(number), bytes)
    }

    /// Copies `bytes` into new pages at the end of an entry's chain. The copy needs no journal,
    /// because a rollback frees the pages.
    fn write_pages(&mut self, entry: &EntryBlock, bytes: &[u8]) -> Result<(), Error> {
        if bytes.is_empty() {
            return Ok(());
        }
        let structure = self.structure;
        let chain = self.allocate_pages(bytes.len().div_ceil(PAGE_BYTES) as u32)?;
        let mut number = chain.first;
        for piece in bytes.chunks(PAGE_BYTES) {
            // This call comes first, because it also checks that the page exists.
            let next = structure.page(number)?.next.get();
            structure.write_bytes(structure.offset_of_page(number), piece)?;
            number = next;
        }
        let end_pointer = match target_of(&entry.last_page) {
            Some(last) => &structure.page(last)?.next,
            None => &entry.first_page,
        };
        self.hold.set(end_pointer, chain.first);
        self.hold.set(&entry.last_page, chain.last);
        Ok(())
    }

    /// Adds bytes to an entry that was made by [`begin_staging`](Self::begin_staging).
    ///
    /// # Errors
    ///
    /// Fails if the structure is short of memory or is damaged.
    pub fn extend(&mut self, staged: Entry<'s>, bytes: &[u8]) -> Result<(), Error> {
        let structure = self.structure;
        let block = staged.block;
        let paged_len = structure.paged_len(block)?;
        let room_in_last_page = paged_len.next_multiple_of(PAGE_BYTES) - paged_len;
        let (for_last_page, for_new_pages) = bytes.split_at(room_in_last_page.min(bytes.len()));
        if !for_last_page.is_empty() {
            let last_page = block.last_page.get();
            structure.page(last_page)?;
            let offset = structure.offset_of_page(last_page) + paged_len % PAGE_BYTES;
            structure.write_bytes(offset, for_last_page)?;
        }
        self.write_pages(block, for_new_pages)?;
        self.add_to(&block.len, bytes.len() as i32);
        Ok(())
    }

    /// Frees an entry that is on no list, with all that holds its bytes.
    #[inline]
    pub(super) fn free_entry_memory(&mut self, entry: Entry<'s>) -> Result<(), Error> {
        let block = entry.block;
        if block.len.get() != block.inline_len.get() {
            // This call also checks that the extension, if there is one, is an extension.
            let pages = self.structure.pages_of(entry)?;
            if !pages.is_empty() {
                self.free_pages(pages)?;
            }
            if let Some(extension) = target_of(&block.extension) {
                self.free_block(extension)?;
            }
        }
        self.free_block(entry.number)
    }

    /// Notes where the bytes of an entry's message are, for [`Structure::copy`].
    ///
    /// # Errors
    ///
    /// Fails if the entry is damaged.
    #[inline]
    pub fn body(&self, entry: Entry<'s>) -> Result<Body, Error> {
        self.verify_seal(entry)?;
        // A caller may note the bodies of millions of entries without releasing the latch.
        self.structure.show_progress();
        Ok(Body {
            entry: entry.number,
            id: entry.block.id.get(),
            len: entry.block.total_len.get(),
            checksum: entry.block.checksum.get(),
        })
    }

    /// The entry that `body` was noted for, unless its message has left the memory since.
    pub fn entry_of(&self, body: &Body) -> Option<Entry<'s>> {
        let entry = self.structure.entry_if_alive(body.entry)?;
        // A remainder that was loaded from a file has the id of its message, but no total length.
        let is_same = entry.block.id.get() == body.id && entry.block.total_len.get() == body.len;
        is_same.then_some(entry)
    }

    /// Copies a message under the latch, after a copy without it has failed. Returns `None` if the
    /// message has left the memory.
    ///
    /// The first copy proves no damage even if the message is there now, because the message may
    /// have been spilled to disk and fetched back into the same block.
    ///
    /// # Errors
    ///
    /// Fails if the message is damaged.
    #[cold]
    pub fn copy_if_present(&self, body: &Body) -> Result<Option<Vec<u8>>, Error> {
        if self.entry_of(body).is_none() {
            return Ok(None);
        }
        match self.structure.copy(body) {
            Some(bytes) => Ok(Some(bytes)),
            None => Err(Error::Damaged("a message fails its checksum")),
        }
    }
}

impl Structure {
    /// Copies a message out, without the latch. Returns `None` if the copy fails its checksum,
    /// because the message has left the memory meanwhile or is damaged.
    #[inline]
    pub fn copy(&self, body: &Body) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        self.append_copy(body, &mut bytes).then_some(bytes)
    }

    /// As [`copy`](Self::copy), but appends the bytes to `target`. If this returns false, `target`
    /// may have been given wrong bytes.
    #[inline]
    pub fn append_copy(&self, body: &Body, target: &mut Vec<u8>) -> bool {
        let start = target.len();
        target.reserve(body.len as usize);
        self.append_unchecked(body, target).is_ok()
            && target.len() - start == body.len as usize
            && shm_layout::checksum(&target[start..]) == body.checksum
    }

    #[inline]
    fn append_unchecked(&self, body: &Body, target: &mut Vec<u8>) -> Result<(), Error> {
        // The page may have given its memory back since, and reading it would take memory again.
        if self.page(page_of(body.entry))?.class.get() == 0 {
            return Err(PARTS_DISAGREE);
        }
        let head = self.entry(body.entry)?;
        self.append_entry(head, body.len as usize, target)?;
        if let Some(remainder) = self.entry_at(&head.block.remainder)? {
            self.append_entry(remainder, body.len as usize, target)?;
        }
        Ok(())
    }

    /// Appends an entry's own bytes to `target`. The entry may be changing, so every length is
    /// bounded.
    #[inline]
    fn append_entry(
        &self,
        entry: Entry<'_>,
        max_len: usize,
        target: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let block = entry.block;
        let inline_len = MAX_INLINE_BYTES.min(block.inline_len.get() as usize);
        self.append_bytes(
            self.offset_after::<EntryBlock>(entry.number),
            inline_len,
            target,
        )?;
        if block.len.get() as usize == inline_len {
            return Ok(());
        }
        let extension_offset = self.offset_after::<ExtensionBlock>(block.extension.get());
        self.append_bytes(extension_offset, self.extension_len(block)?, target)?;
        let mut bytes_left = self.paged_len(block)?.min(max_len);
        let mut number = block.first_page.get();
        while bytes_left > 0 {
            // This call comes first, because it also checks that the page exists.
            let next = self.page(number)?.next.get();
            let piece_len = bytes_left.min(PAGE_BYTES);
            self.append_bytes(self.offset_of_page(number), piece_len, target)?;
            number = next;
            bytes_left -= piece_len;
        }
        Ok(())
    }
}
