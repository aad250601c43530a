//! A session's sequence guard: the number of its last commit, stored as a part of that commit.
//!
//! The guard refuses a commit that is sent a second time. After a crash, it also tells which of the
//! session's commits have survived.

use std::time::Duration;

use cf_emulator::ValueKey;
use sharedq_group::now_ms;

use crate::limits::capped_ms;
use crate::model::record::{Operation, StoreValueOp};

/// How long the group keeps the sequence guard of a session that did not disconnect.
const GUARD_RETENTION: Duration = Duration::from_secs(24 * 3600);

/// Numbers the commits of one session, from 1 upwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CommitNumber(pub(super) u64);

/// A value in the group's shared memory that holds the number of the session's last commit, and
/// refuses a commit that repeats a number.
#[derive(Clone, Copy)]
pub(super) struct CommitGuard {
    /// The random key under which the value is stored.
    pub(super) key: ValueKey,
    /// The number of the last commit that carried the guard, if any has.
    pub(super) last_number: Option<CommitNumber>,
}

impl CommitGuard {
    #[inline]
    pub(super) fn next_number(&self) -> CommitNumber {
        match self.last_number {
            Some(last) => CommitNumber(last.0 + 1),
            None => CommitNumber(1),
        }
    }

    /// Appends the operation that checks and stores the next number to the encoded `operations`.
    #[inline]
    pub(super) fn append_to(&self, operations: &mut Vec<u8>) {
        let CommitNumber(number) = self.next_number();
        let operation = Operation::StoreValue(StoreValueOp {
            key: &self.key,
            refuse_from: number,
            value: number,
            expires_ms: Some(now_ms() + capped_ms(GUARD_RETENTION)),
            charged_queue: None,
        });
        operation.write_to(operations);
    }
}
