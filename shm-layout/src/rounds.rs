//! Waiting for a round of work that someone does for all who wait, such as a flush.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering, fence};
use std::time::Duration;

use crate::futex::{EVERYONE, Futex};
use crate::shared_struct;

/// Set in a bell while someone may be asleep on it. The other bits count its rings.
const SLEEPERS: u32 = 1;

shared_struct! {
    /// Lets the end of a round wake those whom it has served, and only one of the others, who then
    /// does the next.
    ///
    /// It excludes nobody: the rounds are done under a latch. A worker that dies rings no bell, so
    /// every sleep must be short.
    pub struct Rounds {
        /// The newest round serves every position up to this one.
        reach: AtomicU64,
        begun: AtomicU32,
        /// For the even and the odd rounds.
        bells: [AtomicU32; 2],
    }
}

impl Rounds {
    /// Begins a round. Until it has a [`reach`](Self::reach), it is taken to serve everyone.
    pub fn begin(&self) {
        self.reach.store(u64::MAX, Ordering::Relaxed);
        self.begun.fetch_add(1, Ordering::Relaxed);
    }

    /// Says up to which position the round serves.
    pub fn reach(&self, position: u64) {
        self.reach.store(position, Ordering::Relaxed);
    }

    /// The number of the newest round.
    pub fn number(&self) -> u32 {
        self.begun.load(Ordering::Relaxed)
    }

    /// Ends the round `number`, after its latch has been released.
    pub fn end(&self, number: u32) {
        // Pairs with the fence in `await_end`: either this sees the sleeper, or it sees the release.
        fence(Ordering::SeqCst);
        // The disk should not stand idle while all the others are being woken.
        self.ring(number.wrapping_add(1), 1);
        self.ring(number, EVERYONE);
    }

    /// Wakes someone to do the next round, for a sleeper who was woken for that and has no need to.
    pub fn pass_on(&self) {
        self.ring(self.number().wrapping_add(1), 1);
    }

    /// Sleeps until the round that serves `position` has ended or is to be begun, for at most
    /// `patience`. It does not sleep unless a round `is_running`.
    pub fn await_end(&self, position: u64, patience: Duration, is_running: impl FnOnce() -> bool) {
        let number = self.number();
        let is_later = position > self.reach.load(Ordering::Relaxed);
        let bell = self.bell(number.wrapping_add(is_later.into()));
        let seen = bell.set_bits(SLEEPERS, Ordering::Relaxed) | SLEEPERS;
        fence(Ordering::SeqCst);
        if is_running() && self.number() == number {
            bell.sleep(seen, patience);
        }
    }

    fn bell(&self, number: u32) -> &AtomicU32 {
        &self.bells[number as usize % 2]
    }

    fn ring(&self, number: u32, count: u32) {
        let bell = self.bell(number);
        let rung = |word: u32| {
            (word & SLEEPERS != 0).then(|| word.wrapping_add(if count == EVERYONE { 1 } else { 2 }))
        };
        if bell.fetch_update(Ordering::Relaxed, Ordering::Relaxed, rung).is_ok() {
            bell.wake(count);
        }
    }
}
