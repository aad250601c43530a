//! Sends and receives messages through a connection's shared memory.
//!
//! The sender writes a message into the shared buffer, and then increments a shared counter. The
//! receiver spins on the counter for a short while, and then sleeps on an event (an `Ecb`) that the
//! sender *posts*, or signals. The *partner* is the process at the other end. The `Xm` in names is
//! IBM's abbreviation of cross-memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::{Duration, Instant};

use shm_layout::{Spin, with_backstop};

use super::segment::XmSegment;
use super::watcher::{DisconnectWatch, DisconnectWatcher};
use crate::access::Direction;
use crate::error::Error;
use crate::limits::MAX_MESSAGE_BYTES;
use crate::transport::lifeline::Lifeline;
use crate::wire::checked_length;

/// A receiver never sleeps longer than this without looking again. The wake-up that reports that
/// the partner has gone is in shared memory, where the partner could overwrite it.
const LONGEST_SLEEP: Duration = Duration::from_secs(5);

/// How much longer a receiver spins for each KiB of the message that it last sent.
const SPIN_PER_KIB: Duration = Duration::from_nanos(250);

/// What a channel shares with the thread that watches for the partner's disconnection or death.
struct WatchedSegment {
    segment: XmSegment,
    /// This flag is in private memory, so the partner cannot change it.
    is_partner_gone: AtomicBool,
}

/// One end of a connection through shared memory. The code that owns the channel keeps track of
/// whose turn it is.
pub(crate) struct XmChannel {
    watched: Arc<WatchedSegment>,
    /// The number of this end: 0 for the caller, and 1 for the listener.
    end: usize,
    /// The value of the shared counter after the last message that this end sent or received.
    seen_count: u32,
    /// How long a receive spins before it sleeps.
    pub(crate) spin: Spin,
    _watch: DisconnectWatch,
}

impl XmChannel {
    pub(crate) fn open(
        segment: XmSegment,
        direction: Direction,
        lifeline: &Lifeline,
    ) -> Result<Self, Error> {
        let end = match direction {
            Direction::To => 0,
            Direction::From => 1,
        };
        let watched = Arc::new(WatchedSegment {
            segment,
            is_partner_gone: AtomicBool::new(false),
        });
        let for_watcher = Arc::clone(&watched);
        let on_disconnect = move || {
            // Pairs with the load in `is_partner_gone`.
            for_watcher.is_partner_gone.store(true, Ordering::Release);
            // The partner may have died between posting the event and waking this end.
            for_watcher.segment.header.wakeups[end].post_again();
        };
        let watch = DisconnectWatcher::acquire()?.watch(lifeline, Box::new(on_disconnect))?;
        Ok(Self {
            watched,
            end,
            seen_count: 0,
            spin: Spin::adaptive(),
            _watch: watch,
        })
    }

    /// The shared memory, in which a message is written before `send` and read after `receive`.
    #[inline]
    pub(crate) fn segment(&self) -> &XmSegment {
        &self.watched.segment
    }

    /// Claims the right to send the first message. Returns false if the partner has claimed it.
    pub(crate) fn try_take_first_turn(&self) -> bool {
        let first_sender = &self.segment().header.first_sender;
        // Relaxed is enough, because only the winner matters here. `sent_count` orders the data.
        first_sender
            .compare_exchange(0, self.end as u32 + 1, Ordering::Relaxed, Ordering::Relaxed)
            .is_ok()
    }

    /// Sends the first `len` bytes of the shared buffer.
    #[inline]
    pub(crate) fn send(&mut self, len: usize) -> Result<(), Error> {
        debug_assert!(len <= MAX_MESSAGE_BYTES, "the sender checks the length");
        if self.is_partner_gone() {
            return Err(Error::Disconnected);
        }
        let header = &self.watched.segment.header;
        header.message_len.store(len as u32, Ordering::Relaxed);
        self.seen_count = self.seen_count.wrapping_add(1);
        // Pairs with the load in `receive`, which then sees the length and the data. It also pairs
        // with the fence in `sleep_until`: either this end posts, or the partner sees the message.
        header.sent_count.store(self.seen_count, Ordering::SeqCst);
        let partner_end = 1 - self.end;
        header.wakeups[partner_end].post_unless_posted();
        // The partner has to copy this message out, and probably copies as long an answer in.
        self.spin.extend_by(SPIN_PER_KIB * (len / 1024) as u32);
        Ok(())
    }

    /// Waits for a message, and returns its length.
    #[inline]
    pub(crate) fn receive(&mut self, timeout: Option<Duration>) -> Result<usize, Error> {
        let header = &self.watched.segment.header;
        let seen_count = self.seen_count;
        // Pairs with the store in `send`.
        let has_arrived = || header.sent_count.load(Ordering::Acquire) != seen_count;
        let timeout = timeout.unwrap_or(Duration::MAX);
        // A spinning receiver only reads, and leaves its event posted. Clearing the event would
        // move the cache line between the two cores once more.
        if !self.spin.until(timeout, has_arrived) {
            self.sleep_until(has_arrived, timeout)?;
        }
        self.seen_count = seen_count.wrapping_add(1);
        checked_length(header.message_len.load(Ordering::Relaxed))
    }

    fn sleep_until(&self, has_arrived: impl Fn() -> bool, timeout: Duration) -> Result<(), Error> {
        let wakeup = &self.segment().header.wakeups[self.end];
        let start = Instant::now();
        loop {
            // Pairs with the store in `send`.
            fence(Ordering::SeqCst);
            // The flag is read before the counter, so that a message which the partner sent just
            // before it went is still found.
            let is_partner_gone = self.is_partner_gone();
            let time_left = timeout.saturating_sub(start.elapsed());
            if has_arrived() {
                return Ok(());
            }
            if is_partner_gone {
                return Err(Error::Disconnected);
            }
            if time_left.is_zero() {
                return Err(Error::TimedOut);
            }
            wakeup.wait(with_backstop(time_left, LONGEST_SLEEP), &mut Spin::never());
        }
    }

    #[inline]
    fn is_partner_gone(&self) -> bool {
        // Pairs with the store in the callback that `open` registers.
        self.watched.is_partner_gone.load(Ordering::Acquire)
    }
}
