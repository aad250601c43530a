//! Events between processes.

use std::hint::spin_loop;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use crate::crash::crash_point;
use crate::futex::{EVERYONE, Futex, sleep_on_all};
use crate::shared::Shared;
use crate::shared_struct;

const POSTED: u32 = 1;
const ASLEEP: u32 = 2;

/// An event that any process may post and one waits for (IBM: event control block).
///
/// Posts do not add up: one wait consumes all that came before it.
#[derive(Default)]
#[repr(transparent)]
pub struct Ecb<F = AtomicU32>(F);

// SAFETY: a transparent wrapper of an atomic integer.
unsafe impl Shared for Ecb {}

impl<F: Futex> Ecb<F> {
    /// Posts the event. It makes a system call only if the waiter is asleep, and never blocks.
    #[inline]
    pub fn post(&self) {
        // Pairs with the acquiring exchange in `consume`.
        if self.0.set_bits(POSTED, Ordering::Release) == ASLEEP {
            crash_point();
            self.0.wake(1);
        }
    }

    /// Posts the event, and wakes the waiter even if it was posted already. This mends the work
    /// of a poster that died between its store and its wake.
    pub fn post_again(&self) {
        if self.0.set_bits(POSTED, Ordering::Release) & ASLEEP != 0 {
            self.0.wake(1);
        }
    }

    /// Clears the event. Returns whether it was posted.
    #[inline]
    pub fn consume(&self) -> bool {
        self.0.exchange(0, Ordering::Acquire) & POSTED != 0
    }

    /// Waits for a post and consumes it. Returns false if `timeout` passed first, by the
    /// monotonic clock. Signals do not cut the wait short.
    pub fn wait(&self, timeout: Duration, spin: &mut Spin) -> bool {
        if spin.until(timeout, || self.is_posted()) {
            return self.consume();
        }
        let start = Instant::now();
        while let Some(left) = timeout.checked_sub(start.elapsed()) {
            if !self.announce_sleep() {
                break;
            }
            self.0.sleep(ASLEEP, left);
        }
        self.consume()
    }

    #[inline]
    fn is_posted(&self) -> bool {
        self.0.peek() & POSTED != 0
    }

    /// Returns false if there is a post, and so no reason to sleep.
    fn announce_sleep(&self) -> bool {
        loop {
            let word = self.0.peek();
            if word & POSTED != 0 {
                return false;
            }
            // Storing the whole word also clears any rubbish that a peer wrote.
            if self.0.replace(word, ASLEEP) {
                return true;
            }
        }
    }
}

impl Ecb {
    /// Waits until one event of `list` is posted, consumes it and returns its index. The events
    /// may lie in different segments. Returns `None` if `timeout` passed first.
    pub fn wait_any(list: &[&Ecb], timeout: Duration, spin: &mut Spin) -> Option<usize> {
        let first_posted = || list.iter().position(|ecb| ecb.is_posted());
        if !spin.until(timeout, || first_posted().is_some()) {
            let words: Vec<&AtomicU32> = list.iter().map(|ecb| &ecb.0).collect();
            let start = Instant::now();
            while let Some(left) = timeout.checked_sub(start.elapsed()) {
                if !list.iter().all(|ecb| ecb.announce_sleep()) {
                    break;
                }
                sleep_on_all(&words, ASLEEP, left);
            }
            for word in words {
                word.fetch_and(!ASLEEP, Ordering::Relaxed);
            }
        }
        first_posted().filter(|&index| list[index].consume())
    }
}

/// How long one waiter spins before it sleeps. It learns from each wait: a spin that fails is
/// halved, down to nothing, and a full one is tried again now and then.
#[derive(Clone, Debug)]
pub struct Spin {
    limit: Duration,
    budget: Duration,
    waits_without_spinning: u32,
}

impl Spin {
    /// About the cost of the sleep and wake-up that a spin avoids.
    const LIMIT: Duration = Duration::from_micros(64);
    const SHORTEST: Duration = Duration::from_micros(4);
    const RETRY_AFTER_WAITS: u32 = 64;
    const LOOKS_PER_CLOCK_READ: u32 = 16;

    /// Spins when that has lately paid, and never if the process has just one core.
    pub fn adaptive() -> Self {
        Self::up_to(if has_spare_core() { Self::LIMIT } else { Duration::ZERO })
    }

    /// Always sleeps at once.
    pub fn never() -> Self {
        Self::up_to(Duration::ZERO)
    }

    fn up_to(limit: Duration) -> Self {
        Self { limit, budget: limit, waits_without_spinning: 0 }
    }

    /// Spins until `done`, for at most `timeout`. Returns whether it came true.
    #[inline]
    pub fn until(&mut self, timeout: Duration, done: impl Fn() -> bool) -> bool {
        if done() {
            return true;
        }
        if self.budget < Self::SHORTEST {
            self.waits_without_spinning += 1;
            if self.waits_without_spinning == Self::RETRY_AFTER_WAITS {
                *self = Self::up_to(self.limit);
            }
            return false;
        }
        let mut start = None;
        loop {
            for _ in 0..Self::LOOKS_PER_CLOCK_READ {
                spin_loop();
                if done() {
                    self.budget = self.limit.min(self.budget * 2);
                    return true;
                }
            }
            if start.get_or_insert_with(Instant::now).elapsed() >= self.budget.min(timeout) {
                self.budget /= 2;
                return false;
            }
        }
    }
}

/// Whether the process that is waited for can run while this one spins.
pub(crate) fn has_spare_core() -> bool {
    static CORES: LazyLock<u32> =
        LazyLock::new(|| rustix::thread::sched_getaffinity(None).map_or(1, |cores| cores.count()));
    *CORES > 1
}

shared_struct! {
    /// Lets many processes wait until one server has looked at their requests.
    pub struct Tickets {
        issued: AtomicU32,
        served: AtomicU32,
    }
}

impl Tickets {
    /// Takes a ticket, after the request has been written.
    pub fn take(&self) -> u32 {
        // Pairs with the load in `latest`.
        self.issued.fetch_add(1, Ordering::Release).wrapping_add(1)
    }

    /// The newest ticket. The server reads this first, and then the requests.
    pub fn latest(&self) -> u32 {
        self.issued.load(Ordering::Acquire)
    }

    /// Declares every ticket up to `ticket` served, and wakes their holders.
    pub fn serve(&self, ticket: u32) {
        // Pairs with the load in `is_served`.
        if self.served.swap(ticket, Ordering::Release) != ticket {
            self.served.wake(EVERYONE);
        }
    }

    /// Whether `ticket` has been served.
    pub fn is_served(&self, ticket: u32) -> bool {
        self.served.load(Ordering::Acquire).wrapping_sub(ticket).cast_signed() >= 0
    }

    /// Sleeps at most once, for at most `patience`. Returns whether `ticket` has been served.
    pub fn await_service(&self, ticket: u32, patience: Duration) -> bool {
        let seen = self.served.peek();
        if !self.is_served(ticket) {
            self.served.sleep(seen, patience);
        }
        self.is_served(ticket)
    }
}
