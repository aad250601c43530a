//! Group commit: one process does a round of work, such as flushing a log, for all who wait.
//!
//! Progress is measured by a position, such as an offset in the log. Each process needs the work
//! done up to a position of its own. If no round is running, the process becomes the *worker* and
//! does a round itself. Otherwise it sleeps until a round has covered its position.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use crate::futex::{EVERYONE, Futex};
use crate::latch::{Holder, Latch};
use crate::shared::Shared;

/// Set in a wait word while someone may be asleep on the word. The other bits count the wake-ups.
const SLEEPERS: u32 = 1;

/// The operations that [`Rounds`] needs of a 64-bit position.
///
/// Production code uses `AtomicU64`. The trait lets a model checker run the same algorithm.
pub trait Position {
    /// An atomic load.
    fn read(&self, order: Ordering) -> u64;

    /// An atomic store.
    fn write(&self, value: u64, order: Ordering);

    /// Stores `value` if it is more than the current value.
    fn raise(&self, value: u64, order: Ordering);

    /// A sequentially consistent fence.
    fn fence();
}

impl Position for AtomicU64 {
    #[inline]
    fn read(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    #[inline]
    fn write(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }

    #[inline]
    fn raise(&self, value: u64, order: Ordering) {
        self.fetch_max(value, order);
    }

    #[inline]
    fn fence() {
        std::sync::atomic::fence(Ordering::SeqCst);
    }
}

/// Decides who does the next round. The end of a round wakes every waiter whose position the round
/// has covered. It wakes only one of the other waiters, who then does the next round.
///
/// A worker that dies or is paused wakes nobody, so every sleep must be short. A waiter may then
/// replace the worker. The work must therefore be safe to do twice, even at the same time.
#[derive(Default)]
#[repr(C)]
pub struct Rounds<F = AtomicU32, P = AtomicU64> {
    /// The work is done up to this position.
    done: P,
    /// The newest round covers every position up to this one.
    covered: P,
    /// A lock that the worker holds, and so names the worker, while a round is running.
    worker: Latch<F>,
    /// How many rounds have begun, which is also the number of the newest round.
    begun: F,
    /// The futex words that waiters sleep on: one for the even rounds, and one for the odd.
    wait_words: [F; 2],
}

// SAFETY: a `repr(C)` struct of atomic integers.
unsafe impl Shared for Rounds {}

/// The caller's turn to do a round. Dropping this value ends the round.
pub struct Round<'r, F: Futex = AtomicU32, P: Position = AtomicU64> {
    rounds: &'r Rounds<F, P>,
    me: Holder,
}

impl<F: Futex, P: Position> Rounds<F, P> {
    /// The position up to which the work is done.
    #[inline]
    pub fn done(&self) -> u64 {
        // Pairs with `advance`.
        self.done.read(Ordering::Acquire)
    }

    /// Says that the work is done up to `position`. A late worker cannot move the position back.
    pub fn advance(&self, position: u64) {
        // Pairs with the load in `done`.
        self.done.raise(position, Ordering::Release);
    }

    /// A number that changes whenever a process has had to wait for another's round.
    pub fn contention_count(&self) -> u32 {
        let [even, odd] = &self.wait_words;
        even.peek().wrapping_add(odd.peek())
    }

    /// Waits until the work is done up to `position`, and then returns `None`. If it becomes the
    /// caller's turn to do a round first, returns that round instead.
    ///
    /// If the same worker is still running after a sleep of at most `timeout`, `should_replace`
    /// decides whether the caller takes over.
    ///
    /// # Errors
    ///
    /// Passes on any error from `should_replace`.
    pub fn await_turn<E>(
        &self,
        me: Holder,
        position: u64,
        timeout: Duration,
        mut should_replace: impl FnMut(Holder) -> Result<bool, E>,
    ) -> Result<Option<Round<'_, F, P>>, E> {
        let mut has_slept = false;
        while self.done() < position {
            if self.worker.try_acquire(me) {
                return Ok(self.begin(me, position));
            }
            let Some(worker) = self.worker.holder() else {
                continue;
            };
            let is_still_working = || self.worker.holder() == Some(worker);
            self.await_end(position, timeout, is_still_working);
            has_slept = true;
            if is_still_working() && should_replace(worker)? && self.worker.take_over(worker, me) {
                return Ok(self.begin(me, position));
            }
        }
        if has_slept && self.worker.holder().is_none() {
            // The caller may have been woken to do the next round, so it wakes another waiter
            // to do that round instead.
            self.wake(self.begun.peek().wrapping_add(1), 1);
        }
        Ok(None)
    }

    /// Starts a round. Returns `None` if the previous round has already covered `position`.
    fn begin(&self, me: Holder, position: u64) -> Option<Round<'_, F, P>> {
        // Until the worker says how much its round covers, the round is taken to cover everyone.
        self.covered.write(u64::MAX, Ordering::Relaxed);
        self.begun
            .exchange(self.begun.peek().wrapping_add(1), Ordering::Relaxed);
        // The round is made even if it is not needed, because dropping it releases the latch and
        // wakes the waiters.
        let round = Round { rounds: self, me };
        (self.done() < position).then_some(round)
    }

    /// Sleeps until a round ends, for at most `timeout`. The caller is woken if that round has
    /// covered `position`, and may be woken to do the next round. The caller sleeps only if
    /// `is_worth_waiting` returns true.
    pub fn await_end(
        &self,
        position: u64,
        timeout: Duration,
        is_worth_waiting: impl FnOnce() -> bool,
    ) {
        let number = self.begun.peek();
        let needs_next_round = position > self.covered.read(Ordering::Relaxed);
        let awaited_round = number.wrapping_add(needs_next_round.into());
        let wait_word = self.wait_word(awaited_round);
        let seen = wait_word.set_bits(SLEEPERS, Ordering::Relaxed) | SLEEPERS;
        // Pairs with the fence at the end of a round: either the worker sees this sleeper, or this
        // sleeper sees that the round has ended.
        P::fence();
        if is_worth_waiting() && self.begun.peek() == number {
            wait_word.sleep(seen, timeout);
        }
    }

    fn wait_word(&self, round_number: u32) -> &F {
        &self.wait_words[round_number as usize % 2]
    }

    /// Wakes up to `count` of the processes that are waiting for the round `round_number`.
    fn wake(&self, round_number: u32, count: u32) {
        let wait_word = self.wait_word(round_number);
        // Adding 1 clears `SLEEPERS`. Adding 2 keeps that bit set, for those who stay asleep.
        let step = if count == EVERYONE { 1 } else { 2 };
        loop {
            let value = wait_word.peek();
            if value & SLEEPERS == 0 {
                return;
            }
            if wait_word.replace(value, value.wrapping_add(step)) {
                wait_word.wake(count);
                return;
            }
        }
    }
}

impl<F: Futex, P: Position> Round<'_, F, P> {
    /// Says that this round covers every position up to `position`.
    pub fn set_covered(&self, position: u64) {
        self.rounds.covered.write(position, Ordering::Relaxed);
    }
}

impl<F: Futex, P: Position> Drop for Round<'_, F, P> {
    fn drop(&mut self) {
        let rounds = self.rounds;
        let number = rounds.begun.peek();
        // A worker that has been replaced leaves the latch to its successor.
        rounds.worker.release_if_held_by(self.me);
        P::fence();
        // The next worker is woken last, so that the others' new work can be in time for its round.
        rounds.wake(number, EVERYONE);
        rounds.wake(number.wrapping_add(1), 1);
    }
}
