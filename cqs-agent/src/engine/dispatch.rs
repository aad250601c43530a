//! Passes each of a session's requests to the method of the engine that carries it out.

use super::held::HeldDestination;
use super::state::Engine;
use crate::error::Error;
use crate::model::protocol::{QueueReply, QueueRequest, REVISION};
use crate::model::{MessageId, Release};

impl Engine {
    /// Carries out a request. A read calls `is_wanted` after each sleep, and gives up if the client
    /// no longer wants an answer.
    pub(crate) fn execute(
        &mut self,
        request: &QueueRequest<'_>,
        is_wanted: &dyn Fn() -> bool,
    ) -> Result<QueueReply, Error> {
        let reply = match request {
            QueueRequest::Resynchronize { locked } => {
                self.resynchronize(locked)?;
                QueueReply::Number(REVISION)
            }
            QueueRequest::SetInterests(interests) => {
                self.set_interests(interests)?;
                QueueReply::DONE
            }
            QueueRequest::Commit {
                operations,
                acknowledge,
            } => QueueReply::Outcome(self.commit(operations, *acknowledge)?),
            QueueRequest::CommitAndRead {
                operations,
                acknowledge,
                read,
            } => {
                let mut messages = Vec::new();
                let results =
                    self.commit_and_read(operations, *acknowledge, read, is_wanted, &mut messages)?;
                QueueReply::CommitAndRead { results, messages }
            }
            QueueRequest::CommitLater { operations } => {
                QueueReply::Applied(self.commit_later(operations)?)
            }
            QueueRequest::ConfirmFlush { position, wait } => {
                QueueReply::Number(self.confirm_flush(*position, *wait)?.get())
            }
            QueueRequest::Stage {
                encoded_id,
                flags,
                bytes,
                is_consuming,
            } => {
                let extended = MessageId::decode_optional(*encoded_id);
                let id = self.stage(extended, *flags, bytes, *is_consuming)?;
                QueueReply::Number(id.get())
            }
            QueueRequest::Unstage => {
                self.unstage()?;
                QueueReply::DONE
            }
            QueueRequest::Read(read) => {
                let mut messages = Vec::new();
                self.read(read, is_wanted, &mut messages)?;
                QueueReply::Messages(messages)
            }
            QueueRequest::Release { locks, how } => QueueReply::Number(self.release(locks, *how)?),
            QueueRequest::Browse {
                queue,
                after_rank,
                count,
            } => QueueReply::Browsed(self.browse(queue, *after_rank, *count)?),
            QueueRequest::Query { queue } => {
                QueueReply::Report(Box::new(self.query(queue.as_ref())?))
            }
            QueueRequest::Purge { queue, ids } => QueueReply::Number(match ids {
                Some(ids) => self.delete_ready(queue, ids)?,
                None => self.purge(queue)?,
            }),
            QueueRequest::Transfer { from, to, ids } => {
                QueueReply::Number(self.transfer(from, to, ids.as_deref())?)
            }
            QueueRequest::ResolveHeld {
                system,
                to_cold_queue,
            } => {
                let destination = if *to_cold_queue {
                    HeldDestination::ColdQueue
                } else {
                    HeldDestination::OwnQueue
                };
                QueueReply::Number(self.resolve_held(*system, destination)?)
            }
            QueueRequest::Checkpoint => {
                self.await_checkpoint()?;
                QueueReply::DONE
            }
            QueueRequest::SystemCheckpoint => {
                self.await_system_checkpoint()?;
                QueueReply::DONE
            }
            QueueRequest::Flush => QueueReply::Number(self.flush()?.get()),
            QueueRequest::AwaitReady { queue, wait } => {
                let is_ready = self.await_ready(queue, *wait)?;
                QueueReply::Number(is_ready.into())
            }
            QueueRequest::StoredValue(key) => QueueReply::Number(self.stored_value(key)?),
            QueueRequest::Spill => QueueReply::Spill(self.report_spill()?),
            QueueRequest::QueryNext => QueueReply::Report(Box::new(self.query_next()?)),
            QueueRequest::Room => QueueReply::Room(self.report_room()?),
            QueueRequest::Postpone(lock) => {
                self.postpone(*lock)?;
                QueueReply::DONE
            }
            QueueRequest::FailHeld => {
                self.fail_held()?;
                QueueReply::DONE
            }
            QueueRequest::Disconnect => {
                self.disconnect(Release::Unlock)?;
                QueueReply::DONE
            }
        };
        Ok(reply)
    }
}
