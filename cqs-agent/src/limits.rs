//! The limits of the queue operations.

use std::time::Duration;

use crate::error::Error;

/// The longest message on a plain queue, which is one that users name and use themselves.
pub const MESSAGE_BYTES: usize = 16 << 20;

/// How much longer a message of the transaction manager (the part of sharedq that serves terminals
/// and runs programs) may be. The extra bytes are for the prefix that the transaction manager puts
/// before the user's bytes.
pub const PREFIX_BYTES: usize = 1 << 20;

/// The longest name of a plain queue.
pub const NAME_BYTES: usize = 63;

/// The most messages that one read returns.
pub const READ_MESSAGES: usize = 1024;

/// A read adds no further message once it has this many bytes.
pub const READ_BYTES: usize = 4 << 20;

/// A client keeps the buffer of the last message that it has finished with, and uses it again, if
/// the buffer has at least this many bytes.
#[doc(hidden)]
pub const REUSED_BODY_BYTES: usize = 64 << 10;

/// The most puts, deletes, moves and keys in one unit of work, which is one commit.
pub const UNIT_OPERATIONS: usize = 2 * READ_MESSAGES;

/// The most messages that one connection has locked at a time.
pub const LOCKS: usize = 16 * READ_MESSAGES;

/// The most commits of one connection that have returned before they were on disk. One more such
/// commit first waits for a flush.
pub const COMMITS_IN_FLIGHT: usize = 4096;

/// The most queues that one connection can wait on at a time.
pub const INTERESTS: usize = 1 << 16;

/// The longest delay, back-off, lock timeout or retention time of a key: ten years.
pub const LONGEST_TIME: Duration = Duration::from_secs(3653 * 86_400);

/// The most bytes of a message that its commit carries. The rest is staged, which means that it is
/// stored before the commit, in pieces of this size. No copy then keeps the shared memory locked
/// for long.
pub(crate) const ENTRY_BYTES: usize = 32 << 10;

/// The most message bytes in one unit of work that are not staged.
pub(crate) const UNIT_INLINE_BYTES: usize = 192 << 10;

/// `duration` in milliseconds, at most [`LONGEST_TIME`].
pub(crate) fn capped_ms(duration: Duration) -> u64 {
    duration.min(LONGEST_TIME).as_millis() as u64
}

/// Refuses a `duration` that is over [`LONGEST_TIME`]. `what` names the time, as in "a delay".
pub(crate) fn check_time(what: &str, duration: Duration) -> Result<(), Error> {
    if duration <= LONGEST_TIME {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{what} of {} days is over the limit of ten years\n  \
         help: give a shorter time, and check its unit",
        duration.as_secs() / 86_400
    )))
}
