//! An event in shared memory, with which one process wakes another.
//!
//! IBM calls such an event an event control block (ECB), and calls signalling it *posting*.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use crate::crash::crash_point;
use crate::futex::{Futex, sleep_on_all};
use crate::shared::Shared;
use crate::spin::Spin;

/// Set from a post until the waiter consumes the post.
const POSTED: u32 = 1;
/// Set while the waiter may be asleep.
const ASLEEP: u32 = 2;

/// An event that any process may post, and that a single thread waits for.
///
/// Posts do not add up: one wait consumes all the posts that came before it.
#[derive(Default)]
#[repr(transparent)]
pub struct Ecb<F = AtomicU32>(F);

// SAFETY: a transparent wrapper of an atomic integer.
unsafe impl Shared for Ecb {}

impl<F: Futex> Ecb<F> {
    /// Posts the event. This makes a system call only if the waiter is asleep, and never blocks.
    #[inline]
    pub fn post(&self) {
        // Pairs with the acquiring exchange in `consume`.
        if self.0.set_bits(POSTED, Ordering::Release) == ASLEEP {
            crash_point();
            self.0.wake(1);
        }
    }

    /// Posts the event, and wakes the waiter even if the event was posted already. This completes
    /// the work of a process that died after setting the event and before waking the waiter.
    pub fn post_again(&self) {
        if self.0.set_bits(POSTED, Ordering::Release) & ASLEEP != 0 {
            self.0.wake(1);
        }
    }

    /// Clears the event, and returns whether the event was posted.
    #[inline]
    pub fn consume(&self) -> bool {
        // Pairs with the releasing update in `post`.
        self.0.exchange(0, Ordering::Acquire) & POSTED != 0
    }

    /// Waits for a post and consumes it. Returns false if `timeout` passed first, by the
    /// monotonic clock. Signals do not cut the wait short.
    pub fn wait(&self, timeout: Duration, spin: &mut Spin) -> bool {
        if spin.until(timeout, || self.is_posted()) {
            return self.consume();
        }
        let start = Instant::now();
        while let Some(time_left) = timeout.checked_sub(start.elapsed()) {
            if !self.announce_sleep() {
                break;
            }
            self.0.sleep(ASLEEP, time_left);
        }
        self.consume()
    }

    #[inline]
    fn is_posted(&self) -> bool {
        self.0.peek() & POSTED != 0
    }

    /// Records that the waiter is about to sleep. Returns false if the event is posted, so that
    /// there is no reason to sleep.
    fn announce_sleep(&self) -> bool {
        loop {
            let word = self.0.peek();
            if word & POSTED != 0 {
                return false;
            }
            // Storing the whole word also clears any stray bits that another process wrote.
            if self.0.replace(word, ASLEEP) {
                return true;
            }
        }
    }
}

impl Ecb {
    /// Posts the event, but only reads it if it is still posted, and so leaves its cache line with
    /// a waiter that spins.
    ///
    /// The caller must have published its work with a `SeqCst` write. The waiter must have a
    /// `SeqCst` fence between each wait and its look at the work.
    #[inline]
    pub fn post_unless_posted(&self) {
        if self.0.load(Ordering::SeqCst) != POSTED {
            self.post();
        }
    }

    /// Waits until one event of `list` is posted, consumes it and returns its index. The events may
    /// lie in different shared mappings. Returns `None` if `timeout` passed first.
    pub fn wait_any(list: &[&Ecb], timeout: Duration, spin: &mut Spin) -> Option<usize> {
        let first_posted = || list.iter().position(|ecb| ecb.is_posted());
        if !spin.until(timeout, || first_posted().is_some()) {
            Self::sleep_until_any(list, timeout);
        }
        let index = first_posted()?;
        list[index].consume().then_some(index)
    }

    /// Sleeps until one event of `list` is posted, or until `timeout` has passed.
    fn sleep_until_any(list: &[&Ecb], timeout: Duration) {
        let words: Vec<&AtomicU32> = list.iter().map(|ecb| &ecb.0).collect();
        let start = Instant::now();
        while let Some(time_left) = timeout.checked_sub(start.elapsed()) {
            if !list.iter().all(|ecb| ecb.announce_sleep()) {
                break;
            }
            sleep_on_all(&words, ASLEEP, time_left);
        }
        for word in words {
            word.fetch_and(!ASLEEP, Ordering::Relaxed);
        }
    }
}
