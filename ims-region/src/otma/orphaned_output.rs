//! Orphaned outputs: the messages for clients that have stopped waiting, or whose connections have
//! closed.
//!
//! Each connection of a client program (IBM's OTMA and APPC interfaces) has a reply queue of its
//! own. What is left there is discarded, or moved to a hold queue, from which the client can fetch
//! it later. A transaction is a request that a program answers. The client may have asked to
//! confirm the reply before the program's work commits.

use std::time::Duration;

use cqs_agent::{
    Acknowledge, Message, QueueKind, QueueName, ReadRequest, ReadSource, Release, Session,
    UnitOfWork,
};
use sharedq_group::Home;

use crate::model::envelope::{Envelope, Kind};
use crate::model::origin::ReplyMode;
use crate::processing::verdict_key;
use crate::system::NameLocks;

/// The most outputs in one commit.
const OUTPUTS_PER_COMMIT: usize = 500;

/// Moves each locked output to the hold queue that its input named, or else discards it.
pub(super) fn hold_or_discard(
    session: &mut Session,
    messages: &[Message],
) -> Result<(), cqs_agent::Error> {
    let mut unit = UnitOfWork::default();
    for message in messages {
        let Some(output) = Envelope::parse(&message.body) else {
            unit.delete(message.lock())?;
            continue;
        };
        match hold_queue_for(&output) {
            Some(hold_queue) => unit.move_to(message.lock(), &hold_queue)?,
            None => unit.delete(message.lock())?,
        }
        if ends_confirmed_transaction(&output) {
            // The client's stored confirmation or refusal is no longer needed.
            unit.delete_value(&verdict_key(output.origin))?;
        }
    }
    match session.commit(&mut unit, Acknowledge::WhenApplied) {
        Ok(_) => {}
        Err(cqs_agent::Error::LockLost { .. }) => {
            session.release(unit.consumed(), Release::Unlock)?;
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

/// The hold queue for `output`, if the output should be kept. An empty answer is not worth keeping.
/// Nor is a reply that needed the client's confirmation, since an unconfirmed transaction is rolled
/// back.
fn hold_queue_for(output: &Envelope) -> Option<QueueName> {
    let route = output.origin.route;
    if output.kind == Kind::NoReply || route.reply_mode == ReplyMode::Confirmed {
        return None;
    }
    route.hold_queue()
}

/// Whether `output` says that a transaction which waited for a confirmation has committed or
/// failed.
fn ends_confirmed_transaction(output: &Envelope) -> bool {
    output.origin.route.reply_mode == ReplyMode::Confirmed
        && matches!(output.kind, Kind::NoReply | Kind::Failure)
}

/// Empties the reply queues of connections that have closed. If there are many queues, it takes
/// several calls to look at them all.
pub(crate) fn sweep(home: &Home, session: &mut Session) -> Result<(), cqs_agent::Error> {
    let open_connections = NameLocks::otma_connections(home);
    for queue in session.query_next()?.queues {
        if queue.name.kind() == QueueKind::Awaited
            && let Some(connection) = queue.name.resource_name()
            && !open_connections.is_in_use(connection)
        {
            empty_reply_queue(session, queue.name)?;
        }
    }
    Ok(())
}

fn empty_reply_queue(session: &mut Session, queue: QueueName) -> Result<(), cqs_agent::Error> {
    let read = ReadRequest {
        source: ReadSource::Queue(queue),
        count: OUTPUTS_PER_COMMIT,
        wait: Duration::ZERO,
    };
    loop {
        let mut messages = Vec::new();
        session.read(&read, &mut messages)?;
        if messages.is_empty() {
            return Ok(());
        }
        hold_or_discard(session, &messages)?;
    }
}
