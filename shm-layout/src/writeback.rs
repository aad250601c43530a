//! Starting to write a file's changed pages to disk, without waiting for them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

/// Has the kernel start to write the bytes of `file` in `range`, so that a later flush takes less
/// time. This makes nothing durable, and does nothing where the kernel does not offer it.
///
/// # Errors
///
/// If the disk has failed or is full. As after a failed flush, the bytes may never be written.
pub fn start_writeback(file: &File, range: Range<u64>) -> io::Result<()> {
    let offset = range.start.cast_signed();
    let len = range.end.saturating_sub(range.start).cast_signed();
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
    let result = unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, flags) };
    match Errno::result(result) {
        Err(errno @ (Errno::EIO | Errno::ENOSPC | Errno::EDQUOT | Errno::EROFS)) => {
            Err(errno.into())
        }
        _ => Ok(()),
    }
}
