//! Input from other regions, over sessions.
//!
//! At a syncpoint the inputs are prepared on a queue that is named after the unit. A commit moves
//! them to their transactions' queues, and a back-out purges them.

use std::sync::Arc;

use cqs_agent::limits::{MESSAGE_BYTES, READ_MESSAGES};
use cqs_agent::{Acknowledge, Put, QueueName, Read, Session, Source, UnitOfWork};
use irc_xm::session::{Flow, Manager, Resource, Task, TaskResult, Unit, Verdict};
use proclib::Name;

use super::Control;
use crate::envelope::{Envelope, Origin};
use crate::error::Error;
use crate::program::split_code;
use crate::protocol::{ENTER_TASK, session_directory};
use crate::remote::MAX_INPUTS;

const MAX_SESSIONS: usize = 256;

pub(super) fn start(control: &Arc<Control>) -> Result<Manager, Error> {
    let (home, editor) = (&control.home, Arc::clone(control));
    let plan = Manager::plan(
        &session_directory(home),
        control.system.name.as_str(),
        home.data().join("sessions"),
    )
    .accept_from_anyone(MAX_SESSIONS)
    .resource(Inputs(Arc::clone(control)))
    .task(ENTER_TASK, move |task| take_inputs(&editor, task))
    .on_recovery(|recovery| match recovery.verdict {
        Verdict::Clean => {}
        Verdict::OutOfSync => tracing::error!("{recovery}"),
        Verdict::Committed | Verdict::BackedOut => tracing::info!("{recovery}"),
    });
    Ok(plan.start()?)
}

/// The work of a unit is its messages, each after its length.
fn take_inputs(control: &Control, task: &mut Task<'_>) -> TaskResult {
    let (lterm, mut work, mut count, mut bytes) = (task.partner().parse()?, Vec::new(), 0, 0);
    loop {
        match task.read()? {
            Flow::Data(text) => {
                (count, bytes) = (count + 1, bytes + text.len());
                if count > MAX_INPUTS || bytes > MESSAGE_BYTES {
                    return Err(format!("one syncpoint takes at most {MAX_INPUTS} inputs and 16 MiB\n  help: enter fewer at a time").into());
                }
                let (_, message) = control
                    .edit(Origin { lterm, session: 0, sequence: count as u64 }, vec![text])?;
                work.extend((message.len() as u32).to_le_bytes().into_iter().chain(message));
                task.write(&[])?;
            }
            Flow::Syncpoint => {
                task.commit(&std::mem::take(&mut work))?;
                (count, bytes) = (0, 0);
            }
            Flow::End => return Ok(()),
        }
    }
}

struct Inputs(Arc<Control>);

impl Inputs {
    fn with_queue(
        &self,
        unit: &Unit,
        action: impl FnOnce(&mut Session, QueueName) -> Result<(), cqs_agent::Error>,
    ) -> Result<(), String> {
        let act = || {
            action(
                &mut Session::connect(&self.0.home, self.0.terminal_options())?,
                QueueName::prepared(&unit.to_string())?,
            )
        };
        act().map_err(|error| error.to_string())
    }
}

impl Resource for Inputs {
    fn prepare(&self, unit: &Unit, mut work: &[u8]) -> Result<(), String> {
        self.with_queue(unit, |queues, prepared| {
            let mut puts = UnitOfWork::default();
            while let Some((message, rest)) = work
                .split_first_chunk()
                .and_then(|(&len, rest)| rest.split_at_checked(u32::from_le_bytes(len) as usize))
            {
                puts.put(&prepared, message, Put::default())?;
                work = rest;
            }
            queues.commit(&mut puts, Acknowledge::WhenDurable)?;
            // The ledger is flushed whatever the durability, and must not get ahead of the log.
            queues.flush()
        })
    }

    fn commit(&self, unit: &Unit) -> Result<(), String> {
        self.with_queue(unit, |queues, prepared| {
            // Another reader can only be an earlier attempt that has died, and whose locks are about to go.
            while !queues.query(Some(&prepared))?.queues.is_empty() {
                let (mut messages, mut moves) = (Vec::new(), UnitOfWork::default());
                queues.read(
                    &Read {
                        source: Source::Queue(prepared),
                        count: READ_MESSAGES,
                        wait: super::TICK,
                    },
                    &mut messages,
                )?;
                for message in &messages {
                    let first = Envelope::parse(&message.body)
                        .and_then(|envelope| envelope.segments.into_iter().next());
                    let code = Name::from_bytes(split_code(&first.unwrap_or_default()).0);
                    moves.move_to(
                        message.lock(),
                        &QueueName::transaction(
                            code.map_err(|error| cqs_agent::Error::Failed(error.to_string()))?,
                        ),
                    )?;
                }
                queues.commit(&mut moves, Acknowledge::WhenDurable)?;
            }
            queues.flush()
        })
    }

    fn back_out(&self, unit: &Unit) -> Result<(), String> {
        self.with_queue(unit, |queues, prepared| queues.purge(&prepared, None).map(drop))
    }
}
