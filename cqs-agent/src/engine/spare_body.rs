//! The buffer of a long message that a reader has finished with, kept for the reader's next one.
//!
//! The allocator returns large buffers to the kernel, and mapping their pages again takes longer
//! than everything else that is done with the message.

use crate::limits::REUSED_BODY_BYTES;

/// At most one buffer.
#[derive(Default)]
pub(crate) struct SpareBody(Vec<u8>);

impl SpareBody {
    /// Keeps `buffer`, in place of any other.
    pub(crate) fn keep(&mut self, mut buffer: Vec<u8>) {
        buffer.clear();
        self.0 = buffer;
    }

    /// An empty buffer for `len` bytes. The kept one serves unless most of it would be wasted.
    #[inline]
    pub(super) fn take_for(&mut self, len: usize) -> Vec<u8> {
        if len >= REUSED_BODY_BYTES && (len..=4 * len).contains(&self.0.capacity()) {
            return std::mem::take(&mut self.0);
        }
        Vec::with_capacity(len)
    }
}
