//! One attempt to lock messages. This is the part of a read that runs under the latch, the lock of
//! the shared memory. The bytes of the messages are copied later, without the latch.
//!
//! In that memory a message is an *entry*, and a queue is a *sublist*. A *system* is the
//! transaction manager that a producer or a reader works for.

use cf_emulator::{Body, Change, Entry, MessageMetadata, Place, Purpose, Sublist, Waiting};
use sharedq_group::now_ms;

use super::apply::{append_if_room, locked_place};
use super::entries::{first_spilled_rank, is_handed, queue_of};
use crate::error::FacilityResult;
use crate::limits::{READ_BYTES, capped_ms};
use crate::model::record::{Operation, ReadFlags, ReaderTermsOp};
use crate::model::{ConnectionRole, ConnectionTerms, MessageId, QueueName, ReadLimit, ReadSource};

/// A message that has been locked, and whose bytes have not been copied yet.
pub(super) struct TakenMessage {
    pub(super) metadata: MessageMetadata,
    pub(super) body: Body,
    pub(super) arrival: MessageArrival,
}

/// How a message reached its reader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MessageArrival {
    /// The reader took the message from its queue.
    FromQueue,
    /// A producer of the same system handed the message to the reader while the reader slept.
    Handed,
}

/// What a read must do about the part of a queue that is spilled to disk.
pub(super) enum SpillNeed {
    /// The next message is on disk, so nothing more can be taken until it has been fetched.
    Blocked(Box<QueueName>),
    /// The readers are coming near the spilled part, and this one should fetch some of it.
    ReadAhead,
}

/// The inputs and the results of one attempt.
pub(super) struct ReadAttempt<'a> {
    pub(super) source: &'a ReadSource,
    /// The most messages that `taken` may hold.
    pub(super) count: usize,
    /// Whether the reader will sleep if it gets nothing, and so must be registered for a wake-up.
    pub(super) will_sleep: bool,
    pub(super) terms: &'a ConnectionTerms,
    /// The connection's terms (its retry policy and role), if they must be logged before the first
    /// lock.
    pub(super) unlogged_terms: Option<ReaderTermsOp>,
    /// A buffer for the log record.
    pub(super) record: &'a mut Vec<u8>,
    /// Receives the messages that the attempt locks.
    pub(super) taken: &'a mut Vec<TakenMessage>,
    /// How many messages at the start of `taken` come from earlier attempts of the same read.
    pub(super) taken_earlier: usize,
    /// Whether the reader's last attempt met a queue that limits how many readers work on it.
    pub(super) had_met_limit: bool,
    /// Set if this attempt meets such a queue.
    pub(super) has_met_limit: bool,
    /// Set if the locks are in the log. On a full disk they are taken in memory only.
    pub(super) is_logged: bool,
    /// Set if the attempt meets a spilled part of the queue.
    pub(super) spill_need: &'a mut Option<SpillNeed>,
}

impl ReadAttempt<'_> {
    /// Locks messages. Returns the queue that they came from, or `None` if there were none.
    #[inline]
    pub(super) fn run(&mut self, change: &mut Change<'_>) -> FacilityResult<Option<QueueName>> {
        // An attempt that runs short of space is undone and run again, so it starts afresh.
        self.record.clear();
        if let Some(terms) = self.unlogged_terms {
            Operation::ReaderTerms(terms).write_to(self.record);
        }
        self.taken.truncate(self.taken_earlier);
        if self.is_blocked() {
            *self.spill_need = None;
        }

        let queue = match self.handed_entry(change)? {
            Some(entry) => {
                self.lock(change, entry, MessageArrival::Handed)?;
                Some(queue_of(change, entry)?)
            }
            None => self.take_ready(change)?,
        };
        debug_assert_eq!(
            queue.is_some(),
            self.taken.len() > self.taken_earlier,
            "every message that is locked must be delivered"
        );
        change.stop_waiting(change.connector_id())?;
        if self.had_met_limit || self.has_met_limit {
            // This reader may have stopped working on a queue that limits its readers, which lets a
            // waiting reader in.
            change.wake_admitted_waiter()?;
        }
        if queue.is_some() {
            self.is_logged = append_if_room(change, self.record, Purpose::Bookkeeping)?;
        } else if self.will_sleep && !self.is_blocked() {
            self.register_for_wakeup(change)?;
        }
        Ok(queue)
    }

    /// Whether the next message is on disk.
    #[inline]
    fn is_blocked(&self) -> bool {
        matches!(self.spill_need, Some(SpillNeed::Blocked(_)))
    }

    #[inline]
    fn register_for_wakeup(&self, change: &mut Change<'_>) -> FacilityResult<()> {
        match self.source.one_queue() {
            Some((queue, limit)) => {
                let sublist = change.find_or_make(queue.key())?;
                change.start_waiting(Waiting::On(sublist, limit.into()))
            }
            None => change.start_waiting(Waiting::OnInterests),
        }
    }

    /// The entry that a producer of the same system handed to this reader while the reader slept.
    #[inline]
    fn handed_entry<'s>(&self, change: &mut Change<'s>) -> FacilityResult<Option<Entry<'s>>> {
        let entry = match change.last_locked_by(change.connector_id())? {
            Some(entry) if is_handed(entry) => entry,
            _ => return Ok(None),
        };
        if let Some((queue, _)) = self.source.one_queue()
            && *queue != queue_of(change, entry)?
        {
            // The entry was meant for an earlier read of another queue, which ended in an error.
            change.relocate(entry, Place::Ready)?;
            return Ok(None);
        }
        Ok(Some(entry))
    }

    /// Locks ready messages from the front of one queue. Returns the queue if it had any.
    #[inline]
    fn take_ready(&mut self, change: &mut Change<'_>) -> FacilityResult<Option<QueueName>> {
        let Some(sublist) = self.choose_queue(change)? else {
            return Ok(None);
        };
        let lengths = self.taken.iter().map(|taken| taken.metadata.len as usize);
        let mut bytes: usize = lengths.sum();
        let spilled_rank = first_spilled_rank(change, sublist)?;
        while self.taken.len() < self.count && bytes < READ_BYTES {
            let first = change.first_ready(sublist)?;
            let Some(entry) = first.filter(|entry| entry.metadata().order < spilled_rank) else {
                if sublist.spilled() != 0 {
                    let queue = QueueName::from_key(sublist.key());
                    *self.spill_need = Some(SpillNeed::Blocked(Box::new(queue)));
                }
                break;
            };
            self.lock(change, entry, MessageArrival::FromQueue)?;
            bytes += entry.metadata().len as usize;
        }
        if self.taken.len() == self.taken_earlier {
            return Ok(None);
        }
        if sublist.spilled() != 0
            && self.spill_need.is_none()
            && let Some(last) = self.taken.last()
            && change.claim_read_ahead(sublist, last.metadata.order)
        {
            *self.spill_need = Some(SpillNeed::ReadAhead);
        }
        Ok(Some(QueueName::from_key(sublist.key())))
    }

    /// The queue to take messages from, if one exists that the reader's limits allow.
    #[inline]
    fn choose_queue<'s>(&mut self, change: &mut Change<'s>) -> FacilityResult<Option<Sublist<'s>>> {
        let Some((queue, limit)) = self.source.one_queue() else {
            let chosen = change.choose_among_interests()?;
            self.has_met_limit = chosen.has_met_limit;
            return Ok(chosen.sublist);
        };
        let Some(sublist) = change.find(queue.key())? else {
            return Ok(None);
        };
        self.has_met_limit = limit != ReadLimit::None;
        if !change.admits(change.connector_id(), sublist, limit.into())? {
            return Ok(None);
        }
        Ok(Some(sublist))
    }

    /// Locks `entry`, counts the delivery, and adds the lock to the log record and to `taken`.
    #[inline]
    fn lock<'s>(
        &mut self,
        change: &mut Change<'s>,
        entry: Entry<'s>,
        arrival: MessageArrival,
    ) -> FacilityResult<()> {
        let body = change.body(entry)?;
        let mut metadata = entry.metadata();
        let reader = change.connector_id();
        let lock_timeout = self.terms.policy.lock_timeout;
        let until_ms = lock_timeout.map(|timeout| now_ms() + capped_ms(timeout));
        metadata.deliveries = metadata.deliveries.saturating_add(1);
        change.set_counts(entry, metadata.deliveries, metadata.failures);
        change.relocate(entry, locked_place(reader, until_ms))?;
        let operation = Operation::Read {
            id: MessageId::of(&metadata),
            connector_id: reader.get(),
            flags: read_flags(self.terms),
            until_ms,
        };
        operation.write_to(self.record);
        self.taken.push(TakenMessage {
            metadata,
            body,
            arrival,
        });
        Ok(())
    }
}

/// The flags with which a connection on these `terms` logs its locks.
#[inline]
pub(super) fn read_flags(terms: &ConnectionTerms) -> ReadFlags {
    if terms.role == ConnectionRole::Holding {
        ReadFlags::HELD_ON_DEATH
    } else {
        ReadFlags::default()
    }
}
