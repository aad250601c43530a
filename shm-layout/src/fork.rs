//! Noticing a `fork` without a system call.

use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering};

/// How many forks lie between the program's first process and this one. Relaxed accesses are
/// enough: it changes only in a child that has a single thread.
static FORKS: AtomicU64 = AtomicU64::new(0);

extern "C" fn count_fork() {
    FORKS.fetch_add(1, Ordering::Relaxed);
}

/// Remembers which process made it, so that a handle can refuse to work in a forked child.
#[derive(Clone, Copy, Debug)]
pub struct ForkGuard(u64);

impl ForkGuard {
    /// A guard that belongs to the calling process.
    pub fn new() -> Self {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(|| {
            // SAFETY: the handler only adds to an atomic, which is allowed after a fork.
            unsafe { libc::pthread_atfork(None, None, Some(count_fork)) };
        });
        Self(FORKS.load(Ordering::Relaxed))
    }

    /// Whether the caller is a forked child of the process that made the guard.
    #[inline]
    pub fn has_forked(self) -> bool {
        FORKS.load(Ordering::Relaxed) != self.0
    }
}

impl Default for ForkGuard {
    fn default() -> Self {
        Self::new()
    }
}
