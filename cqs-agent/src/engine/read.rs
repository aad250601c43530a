//! Reading: locking messages, waiting for them if there are none, and choosing the queues to wait
//! on.
//!
//! The queues that a connection waits on are its *interests*. In the shared memory a queue is a
//! *sublist*, and a connection is a *connector*.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use cf_emulator::{Change, Concurrency, Connector, InterestTerms, Waiting};

use super::entries::{copy_body, find_locked};
use super::read_attempt::{MessageArrival, ReadAttempt, SpillNeed};
use super::state::Engine;
use crate::error::{Error, FacilityResult};
use crate::limits::{INTERESTS, LOCKS, READ_MESSAGES};
use crate::model::{
    Interest, LogPosition, Message, MessageLock, QueueName, ReadRequest, ReadSource, is_recoverable,
};

/// [`Engine::gather_more`] stops when no new message has come for this long.
const GATHER_GAP: Duration = Duration::from_micros(20);

/// [`Engine::gather_more`] goes on for at most this long, which is about the time of a flush.
const GATHER_LIMIT: Duration = Duration::from_micros(200);

impl Engine {
    /// Locks messages and adds them to `messages`. Adds none if the wait ends first, or if
    /// `is_wanted` returns false after a sleep.
    #[inline]
    pub(crate) fn read(
        &mut self,
        read: &ReadRequest,
        is_wanted: &dyn Fn() -> bool,
        messages: &mut Vec<Message>,
    ) -> Result<(), Error> {
        if let Some((queue, _)) = read.source.one_queue() {
            queue.ensure_not_staging()?;
        }
        let count = read.count.min(READ_MESSAGES).min(self.locks_left()?);
        let mut time_left = read.wait;
        // The clock is read only if the first attempt finds nothing.
        let mut wait_start = None;
        loop {
            self.spill_need = None;
            let mut attempt = ReadAttempt {
                source: &read.source,
                count,
                will_sleep: !time_left.is_zero(),
                terms: &self.terms,
                unlogged_terms: self.unlogged_terms(),
                record: &mut self.record,
                taken: &mut self.taken,
                taken_earlier: 0,
                had_met_limit: self.has_met_limit,
                has_met_limit: false,
                is_logged: false,
                spill_need: &mut self.spill_need,
            };
            let queue = self.connector.apply(|change| attempt.run(change))?;
            self.has_met_limit = attempt.has_met_limit;
            if let Some(queue) = queue {
                self.are_terms_logged |= attempt.is_logged;
                if self.taken.len() < count && matches!(read.source, ReadSource::Queue(_)) {
                    self.take_more_from_disk(&read.source, &queue, count)?;
                    self.gather_more(&read.source, count)?;
                }
                self.deliver(queue, messages)?;
                if self.spill_need.is_some() {
                    // If this fails, the read that needs the messages tries again, and reports why.
                    let _ = self.fetch_front(&queue);
                }
                return Ok(());
            }
            if let Some(SpillNeed::Blocked(queue)) = self.spill_need.take() {
                self.fetch_making_room(|engine| engine.fetch_front(&queue))?;
                continue;
            }
            if time_left.is_zero() {
                return Ok(());
            }
            let started = *wait_start.get_or_insert_with(Instant::now);
            self.connector.sleep(time_left);
            if !is_wanted() {
                return Ok(());
            }
            time_left = read.wait.saturating_sub(started.elapsed());
        }
    }

    /// How many more messages the connection may lock. Fails if it may lock none.
    #[inline]
    fn locks_left(&self) -> Result<usize, Error> {
        let locks = self.structure().locks_of(self.connector.id());
        if locks >= LOCKS {
            return Err(Error::Invalid(format!(
                "this connection has {LOCKS} messages locked, which is the limit\n  \
                 help: commit or unlock some"
            )));
        }
        Ok(LOCKS - locks)
    }

    /// Briefly goes on taking messages, up to `count`, if the reader must flush the log anyway
    /// before it can show those that it has. One flush then serves them all.
    fn gather_more(&mut self, source: &ReadSource, count: usize) -> Result<(), Error> {
        let mut gather_start = None;
        while self.taken.len() < count && self.must_flush() {
            let started = *gather_start.get_or_insert_with(Instant::now);
            if started.elapsed() >= GATHER_LIMIT {
                break;
            }
            let gap_start = Instant::now();
            while gap_start.elapsed() < GATHER_GAP {
                std::thread::yield_now();
            }
            if !self.take_more(source, count)? {
                break;
            }
        }
        debug_assert!(
            self.taken.len() <= count,
            "a read takes no more than it asks for"
        );
        Ok(())
    }

    /// Goes on taking messages, up to `count`, for as long as the next one is spilled to disk.
    #[inline]
    fn take_more_from_disk(
        &mut self,
        source: &ReadSource,
        queue: &QueueName,
        count: usize,
    ) -> Result<(), Error> {
        while matches!(self.spill_need, Some(SpillNeed::Blocked(_))) {
            if self.fetch_front(queue).is_err() {
                // The messages that are locked already must be delivered. The next read fails.
                self.spill_need = None;
            } else {
                self.take_more(source, count)?;
            }
        }
        Ok(())
    }

    /// Makes one more attempt of the current read, without waiting. Returns whether it took any.
    fn take_more(&mut self, source: &ReadSource, count: usize) -> Result<bool, Error> {
        let mut attempt = ReadAttempt {
            source,
            count,
            will_sleep: false,
            terms: &self.terms,
            unlogged_terms: self.unlogged_terms(),
            taken_earlier: self.taken.len(),
            record: &mut self.record,
            taken: &mut self.taken,
            had_met_limit: false,
            has_met_limit: false,
            is_logged: false,
            spill_need: &mut self.spill_need,
        };
        let queue = self.connector.apply(|change| attempt.run(change))?;
        Ok(queue.is_some())
    }

    /// Whether the log must be flushed before the taken messages are shown.
    #[inline]
    fn must_flush(&self) -> bool {
        self.last_put_position()
            .is_some_and(|position| !self.structure().is_durable(position.get()))
    }

    /// How far the log must be on disk before the taken messages are shown. A message's rank is the
    /// position of the operation that put it on its queue.
    #[inline]
    fn last_put_position(&self) -> Option<LogPosition> {
        self.taken
            .iter()
            .filter(|taken| is_recoverable(&taken.metadata))
            .map(|taken| LogPosition(taken.metadata.order))
            .max()
    }

    /// Copies the taken messages to `messages`, once no crash can undo their puts.
    #[inline]
    fn deliver(&mut self, queue: QueueName, messages: &mut Vec<Message>) -> Result<(), Error> {
        if let Some(position) = self.last_put_position() {
            self.connector.make_durable(position.get())?;
        }
        for taken in &self.taken {
            let buffer = self.spare_body.take_for(taken.metadata.len as usize);
            if let Some(body) = copy_body(&mut self.connector, &taken.body, buffer)? {
                messages.push(Message {
                    is_local: taken.arrival == MessageArrival::Handed,
                    ..Message::new(&taken.metadata, queue, body)
                });
            } else {
                ensure_lock_is_gone(&mut self.connector, MessageLock::of(&taken.metadata))?;
            }
        }
        Ok(())
    }

    /// Sleeps once, for at most `wait`, unless `queue` has a ready message. Takes no message, and
    /// returns whether the queue has one.
    pub(super) fn await_ready(&mut self, queue: &QueueName, wait: Duration) -> Result<bool, Error> {
        let is_ready = self
            .connector
            .apply(|change| is_ready_or_start_waiting(change, queue))?;
        if is_ready {
            return Ok(true);
        }
        self.connector.sleep(wait);
        let is_ready = self.connector.apply(|change| {
            change.stop_waiting(change.connector_id())?;
            Ok(change.find_or_make(queue.key())?.ready() != 0)
        })?;
        Ok(is_ready)
    }

    /// Replaces the set of queues that the connection reads from when a read names no queue.
    pub(super) fn set_interests(&mut self, interests: &[Interest]) -> Result<(), Error> {
        if interests.len() > INTERESTS {
            return Err(Error::Invalid(format!(
                "a connection cannot wait on more than {INTERESTS} queues\n  \
                 help: share them among several"
            )));
        }
        for interest in interests {
            interest.queue.ensure_not_staging()?;
        }
        let mut seen_queues = HashSet::new();
        let distinct: Vec<_> = interests
            .iter()
            .filter(|interest| seen_queues.insert(interest.queue))
            .collect();
        // The interests' ranks (priorities, lowest first) are shifted to start at 0, because the
        // search for the best queue can stop as soon as it finds a queue of rank 0.
        let ranks = interests.iter().map(|interest| interest.rank);
        let lowest_rank = ranks.min().unwrap_or(0);
        self.connector.apply(|change| {
            // A monitor is the shared memory's record of one interest.
            change.drop_monitors(change.connector_id())?;
            for interest in &distinct {
                let sublist = change.find_or_make(interest.queue.key())?;
                let claim = InterestTerms {
                    rank: interest.rank - lowest_rank,
                    concurrency: interest.limit.into(),
                };
                change.register_interest(sublist, claim)?;
                change.save()?;
            }
            Ok(())
        })?;
        Ok(())
    }
}

/// Returns whether `queue` has a ready message. If not, the next message will wake the caller.
fn is_ready_or_start_waiting(change: &mut Change<'_>, queue: &QueueName) -> FacilityResult<bool> {
    change.stop_waiting(change.connector_id())?;
    let sublist = change.find_or_make(queue.key())?;
    if sublist.ready() != 0 {
        return Ok(true);
    }
    change.start_waiting(Waiting::On(sublist, Concurrency::Any))?;
    Ok(false)
}

/// Checks a message that seems to have left the memory since it was locked. If the reader still has
/// the lock, only damage can have hidden the message.
#[cold]
fn ensure_lock_is_gone(connector: &mut Connector, lock: MessageLock) -> FacilityResult<()> {
    connector.apply(|change| match find_locked(change, lock)? {
        Some(_) => Err(cf_emulator::Error::Damaged(
            "a locked message cannot be found",
        )),
        None => Ok(()),
    })
}
