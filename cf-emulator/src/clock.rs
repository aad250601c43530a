//! The time that is stored with messages.

use rustix::time::{ClockId, clock_gettime};

/// Milliseconds since 1970, to within a scheduler tick.
///
/// Stored times use the wall clock, so that they mean the same after a reboot. The coarse clock
/// is read without a system call on every clock source.
#[inline]
pub fn now_ms() -> u64 {
    let now = clock_gettime(ClockId::RealtimeCoarse);
    now.tv_sec.unsigned_abs() * 1000 + now.tv_nsec.unsigned_abs() / 1_000_000
}
