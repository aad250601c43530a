//! Committing a unit of work: its puts, deletes, moves and stored values are applied to the shared
//! memory and logged as one record, or else none of them is.
//!
//! A unit of work here is the changes of one commit. A *stored value* is a number that is kept
//! under a key, and a *sequence guard* is a stored value that refuses a repeated commit. The
//! *latch* is the lock on the shared memory, in which a queue is a *sublist* and a message is an
//! *entry*.

use cf_emulator::log::DELETE_RECORD_BYTES;
use cf_emulator::log::frame::HEADER_BYTES;
use cf_emulator::{Change, Entry, Place, Purpose};
use sharedq_group::now_ms;

use super::apply::{apply_to, lock_timeout_ms, place_for};
use super::entries::{find_locked, find_staged};
use super::room::{QueueFull, RoomBalance, check_account};
use super::staging::not_staged_error;
use super::state::Engine;
use crate::error::{Error, FacilityResult};
use crate::model::record::{Operation, Operations, PutOp, operation_position};
use crate::model::{
    Acknowledge, CommitOutcome, LogPosition, MessageId, MessageLock, QueueName, Shelf,
    is_recoverable,
};

/// Only the puts within this many units of a commit's start are checked against the memory budget.
/// The later ones would see the commit's own messages, which no wait can make room for.
const BUDGET_CHECK_UNITS: u64 = 16;

impl Engine {
    /// Applies and logs `operations`, which a `UnitOfWork` has encoded.
    #[inline]
    pub(crate) fn commit(
        &mut self,
        operations: &[u8],
        acknowledge: Acknowledge,
    ) -> Result<CommitOutcome, Error> {
        let summary = UnitSummary::of(operations);
        let logged = if summary.has_nonrecoverable_puts {
            without_nonrecoverable_bytes(operations, &mut self.record)
        } else {
            operations
        };
        let payload = self.connector.structure().payload(logged);
        let purpose = summary.purpose(logged.len());
        let result = self.connector.apply(|change| {
            let record_position = LogPosition(change.next_position(logged.len()));
            let mut attempt = CommitAttempt {
                change,
                summary,
                purpose,
                balance: RoomBalance::default(),
                needs_flush: false,
            };
            if let Some(refusal) = attempt.apply(operations, record_position)? {
                change.undo()?;
                let log_tail = LogPosition(change.structure().log_tail());
                return Ok(AttemptResult::Refused { refusal, log_tail });
            }
            let needs_flush = attempt.needs_flush;
            let end = LogPosition(change.append(payload, purpose)?);
            Ok(AttemptResult::Applied {
                flush_to: needs_flush.then_some(end),
            })
        })?;
        match result {
            AttemptResult::Applied { flush_to } => {
                if let Some(position) = flush_to {
                    self.await_acknowledgement(acknowledge, position)?;
                }
                Ok(CommitOutcome::Committed)
            }
            AttemptResult::Refused { refusal, log_tail } => match refusal {
                CommitRefusal::Duplicate(outcome) => {
                    // The earlier commit, which this commit repeats, may not be on disk yet.
                    self.await_acknowledgement(acknowledge, log_tail)?;
                    Ok(outcome)
                }
                CommitRefusal::LockLost(id) => Err(Error::LockLost { id: id.get() }),
                CommitRefusal::Full(full) => Err(full.into_error(self.structure())),
                CommitRefusal::NotStaged => Err(not_staged_error()),
            },
        }
    }

    /// Waits until the log up to `position` is durable, if `acknowledge` asks for that.
    #[inline]
    pub(super) fn await_acknowledgement(
        &mut self,
        acknowledge: Acknowledge,
        position: LogPosition,
    ) -> Result<(), Error> {
        if acknowledge == Acknowledge::WhenApplied {
            self.skipped_flush = Some(position);
            return Ok(());
        }
        match self.connector.make_durable(position.get()) {
            Ok(()) => Ok(()),
            Err(cf_emulator::Error::Lost) => Err(Error::Interrupted),
            Err(error) => Err(Error::OutcomeUnknown(error.to_string())),
        }
    }
}

/// How the part of a commit that holds the latch ended.
enum AttemptResult {
    /// `flush_to` is the end of the commit's record, if the commit touches any recoverable message,
    /// which is one whose bytes are logged.
    Applied { flush_to: Option<LogPosition> },
    Refused {
        refusal: CommitRefusal,
        log_tail: LogPosition,
    },
}

/// Why a unit of work is not applied.
enum CommitRefusal {
    /// A sequence guard shows that the work was done before.
    Duplicate(CommitOutcome),
    /// The connection no longer has the lock on a message that the unit consumes.
    LockLost(MessageId),
    Full(Box<QueueFull>),
    /// The staged part of a long message, which was sent ahead of the commit, is missing, or has
    /// the wrong length.
    NotStaged,
}

/// What can be learned of a unit of work before the latch is taken.
#[derive(Clone, Copy, Default)]
struct UnitSummary {
    puts: u32,
    deletes: u32,
    moves: u32,
    stored_values: u32,
    has_idempotency_keys: bool,
    has_nonrecoverable_puts: bool,
}

impl UnitSummary {
    #[inline]
    fn of(operations: &[u8]) -> Self {
        let mut summary = Self::default();
        for operation in Operations::of(operations) {
            match operation {
                Operation::Put(put) => {
                    summary.puts += 1;
                    summary.has_nonrecoverable_puts |= !put.flags.is_recoverable();
                }
                Operation::StoreValue(store) => {
                    summary.stored_values += 1;
                    summary.has_idempotency_keys |= store.charged_queue.is_some();
                }
                Operation::Move { .. } => summary.moves += 1,
                _ => {
                    // `UnitOfWork` writes nothing else, and the server validates what clients send.
                    debug_assert!(
                        matches!(operation, Operation::Delete { .. }),
                        "a unit holds only puts, deletes, moves and stored values"
                    );
                    summary.deletes += 1;
                }
            }
        }
        summary
    }

    /// The purpose of the unit's record, which decides how much reserved room the unit may use.
    #[inline]
    fn purpose(self, payload_len: usize) -> Purpose {
        if self.puts != 0 || self.has_idempotency_keys {
            let consumes_messages = self.deletes + self.moves != 0;
            return if consumes_messages {
                Purpose::Forward
            } else {
                Purpose::Produce
            };
        }
        // The log reserves `DELETE_RECORD_BYTES` for each message. A record counts as `Consume`
        // only if it fits in the bytes that are reserved for the messages that it deletes.
        let record_bytes = (HEADER_BYTES + payload_len) as u64;
        if record_bytes <= u64::from(self.deletes) * DELETE_RECORD_BYTES {
            Purpose::Consume
        } else {
            Purpose::Rearrange
        }
    }

    #[inline]
    fn adds_to_queues(self) -> bool {
        self.puts + self.moves != 0
    }

    /// How many puts would change as many words as the unit may. A delete changes a quarter as
    /// many.
    #[inline]
    fn costly_operations(self) -> u32 {
        self.puts + self.moves + self.stored_values + self.deletes / 4
    }
}

/// Copies `operations` to `record`, but leaves out the bytes of nonrecoverable messages.
fn without_nonrecoverable_bytes<'a>(operations: &[u8], record: &'a mut Vec<u8>) -> &'a [u8] {
    record.clear();
    for mut operation in Operations::of(operations) {
        if let Operation::Put(put) = &mut operation
            && !put.flags.is_recoverable()
        {
            put.head = &[];
        }
        operation.write_to(record);
    }
    record
}

/// One attempt to apply a unit of work under the latch. Each step returns the reason if it refuses
/// the unit, and the caller then undoes all the steps.
struct CommitAttempt<'c, 's> {
    change: &'c mut Change<'s>,
    summary: UnitSummary,
    purpose: Purpose,
    balance: RoomBalance,
    /// Whether any message that the unit touches is recoverable.
    needs_flush: bool,
}

impl CommitAttempt<'_, '_> {
    #[inline]
    fn apply(
        &mut self,
        operations: &[u8],
        record_position: LogPosition,
    ) -> FacilityResult<Option<CommitRefusal>> {
        self.change
            .structure()
            .check_journal_for(self.summary.costly_operations())?;
        // Sequence guards are checked first. A unit that was committed before has lost its locks
        // through that commit, and must be reported as a duplicate and not as a lost lock.
        if self.summary.stored_values != 0
            && let Some(refusal) = self.store_values(operations)?
        {
            return Ok(Some(refusal));
        }
        for (index, operation) in Operations::of(operations).enumerate() {
            let position = operation_position(record_position, index);
            let refusal = match operation {
                Operation::Put(put) => self.put(&put, position)?,
                Operation::Delete { id, delivery } | Operation::Move { id, delivery, .. } => {
                    self.consume(MessageLock { id, delivery }, &operation, position)?
                }
                _ => None,
            };
            if refusal.is_some() {
                return Ok(refusal);
            }
        }
        if let Some(full) = self.balance.overdrawn_queue() {
            return Ok(Some(CommitRefusal::Full(Box::new(full))));
        }
        if matches!(self.purpose, Purpose::Produce | Purpose::Forward) {
            self.change.count_puts(self.summary.puts);
            self.change.check_room(self.purpose)?;
            self.change.check_threshold()?;
        }
        Ok(None)
    }

    /// Checks the unit's sequence guards, and stores its values.
    ///
    /// If several guards refuse, the last is reported, because a session puts its own guard last. A
    /// duplicate is reported before a lack of room, so that a client which retries learns that its
    /// first commit succeeded.
    fn store_values(&mut self, operations: &[u8]) -> FacilityResult<Option<CommitRefusal>> {
        let now = now_ms();
        let mut duplicate = None;
        let mut first_full = None;
        for operation in Operations::of(operations) {
            let Operation::StoreValue(store) = operation else {
                continue;
            };
            let key = store.key;
            let value = self.change.stored_value(key, now)?;
            if value >= store.refuse_from {
                duplicate = Some(CommitOutcome::Duplicate { key: *key, value });
                continue;
            }
            // The shared memory takes an expiry of 0 to mean that the value is deleted.
            let expires_ms = store.expires_ms.unwrap_or(0);
            let Some(queue) = store.charged_queue else {
                self.change
                    .store_value(key, store.value, expires_ms, None)?;
                continue;
            };
            let account_name = QueueName::from_logged(queue).key_account();
            let account = self.change.find_or_make(account_name.key())?;
            self.change
                .store_value(key, store.value, expires_ms, Some(account))?;
            if first_full.is_none() {
                first_full = check_account(self.change, &account_name, account).map(Box::new);
            }
        }
        match duplicate {
            Some(outcome) => Ok(Some(CommitRefusal::Duplicate(outcome))),
            None => Ok(first_full.map(CommitRefusal::Full)),
        }
    }

    /// Adds the message of a put that will be logged at `position`.
    #[inline]
    fn put(
        &mut self,
        put: &PutOp<'_>,
        position: LogPosition,
    ) -> FacilityResult<Option<CommitRefusal>> {
        let change = &mut *self.change;
        let queue = QueueName::from_logged(put.queue);
        let sublist = change.find_or_make(queue.key())?;
        if self.balance.added_units() < BUDGET_CHECK_UNITS {
            change.check_budget(sublist, self.purpose)?;
        }
        let staged = match put.staged_id {
            Some(id) => find_staged(change, id)?,
            None => None,
        };
        let staged_len = staged.map_or(0, Entry::own_len);
        if put.head.len() + staged_len as usize != put.len as usize {
            return Ok(Some(CommitRefusal::NotStaged));
        }
        let remainder = match staged {
            Some(staged) => Some((staged, change.find_or_make(queue.staging().key())?)),
            None => None,
        };
        let mut place = place_for(put.initial_state());
        if put.flags.prefers_local()
            && place == Place::Ready
            && let Some(reader) = change.wake_local_waiter(sublist)?
        {
            place = Place::Handed(reader);
        }
        let entry = change.insert(sublist, &put.metadata(position), put.head, remainder, place)?;
        self.needs_flush |= put.flags.is_recoverable();
        self.balance.add(change, &queue, sublist, entry.units())?;
        Ok(None)
    }

    /// Applies a delete or a move, which will be logged at `position`, to a locked message.
    #[inline]
    fn consume(
        &mut self,
        lock: MessageLock,
        operation: &Operation<'_>,
        position: LogPosition,
    ) -> FacilityResult<Option<CommitRefusal>> {
        let entry = match find_locked(self.change, lock)? {
            Some(entry) if has_unexpired_lock(entry) => entry,
            _ => return Ok(Some(CommitRefusal::LockLost(lock.id))),
        };
        self.needs_flush |= is_recoverable(&entry.metadata());
        if self.summary.adds_to_queues() {
            let source = self.change.sublist_of(entry)?;
            self.balance.free(source, entry.units());
        }
        apply_to(self.change, entry, operation, position)?;
        if let Operation::Move { queue, .. } = *operation {
            let queue = QueueName::from_logged(queue);
            // A failed message can always be set aside. Its queue then refuses puts instead.
            if queue.shelf() == Shelf::Live {
                let target = self.change.sublist_of(entry)?;
                self.balance
                    .add(self.change, &queue, target, entry.units())?;
            }
        }
        Ok(None)
    }
}

/// A lock is lost at its timeout, even if no timer has released the message yet.
#[inline]
fn has_unexpired_lock(entry: Entry<'_>) -> bool {
    let Ok(Place::Locked { until_ms, .. }) = entry.place() else {
        return false;
    };
    lock_timeout_ms(until_ms).is_none_or(|timeout_ms| now_ms() < timeout_ms)
}
