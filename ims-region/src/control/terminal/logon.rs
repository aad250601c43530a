//! Logging a terminal (a client) on, reading its stored status, and changing the user who is signed
//! on at it.
//!
//! To log on is to connect under a terminal name (`lterm`), and to sign on is to give a user id.
//! After a failure, a terminal logs on again in the same session, and `epoch` counts those logons.

use std::collections::VecDeque;

use cqs_agent::RetryPolicy;
use sharedq_config::{ExitPoint, Name, Rights};
use shm_layout::Presence;

use super::committer::Committer;
use super::logoff::CloseReason;
use super::session::{EmhqConnection, TerminalSession};
use super::state::{TerminalNames, TerminalState};
use super::{names, status_store};
use crate::control::command_processor::CommandProcessor;
use crate::control::shared_state::ControlRegion;
use crate::error::Error;
use crate::model::protocol::TerminalIdentity;
use crate::system::ThreadContext;

impl<'a> TerminalSession<'a> {
    /// Gives a terminal its names, and takes up whatever an earlier logon has left unfinished.
    pub(super) fn log_on(
        control: &'a ControlRegion,
        commands: &'a dyn CommandProcessor,
        identity: TerminalIdentity,
        rights: Rights,
    ) -> Result<Self, Error> {
        let ims = &control.ims;
        let snapshot = ims.snapshot()?;
        let names = names::choose(ims, &snapshot, &identity, identity.user)?;
        let name_lock = names::lock(ims, &names)?;
        let mut session = Self {
            control,
            commands,
            identity,
            rights,
            state: TerminalState::new(ims.name(), &identity, names),
            context: ThreadContext {
                ims,
                snapshot,
                queues: ims.queues(RetryPolicy::IMMEDIATE),
            },
            msgq_committer: Committer::default(),
            emhq: None,
            local_outcome: None,
            entered_codes: VecDeque::new(),
            name_lock,
        };
        let has_logged_on_before = identity.epoch != 0;
        if has_logged_on_before {
            session.take_over_from_earlier_logons()?;
        }
        session.load_status()?;
        Ok(session)
    }

    /// Shuts out the session's earlier logons, and confirms the inputs that they committed. Such an
    /// input may be in either structure (area of shared memory): the MSGQ for ordinary messages, or
    /// the EMHQ for those of the Fast Path, whose programs are kept running.
    fn take_over_from_earlier_logons(&mut self) -> Result<(), Error> {
        let ims = &self.control.ims;
        let guard = self.guard();
        let mut last_committed = guard.take_over(&mut self.context.queues)?;
        self.msgq_committer.may_have_guard = true;
        if ims.has_emhq {
            let emhq = EmhqConnection::get_or_open(&mut self.emhq, ims);
            last_committed = last_committed.max(guard.take_over(&mut emhq.queues)?);
            emhq.committer.may_have_guard = true;
        }
        self.state.confirm(last_committed);
        Ok(())
    }

    /// Reads the status that is stored under the terminal's name. Does nothing if the status has
    /// been read already, or if the queues cannot be reached at present.
    pub(super) fn load_status(&mut self) -> Result<(), Error> {
        if self.state.is_loaded() {
            return Ok(());
        }
        let ims = &self.control.ims;
        let lterm = self.state.lterm();
        let is_temporary = self.state.names.is_temporary;
        let msgq_status = self.context.queues.if_reachable(|session| {
            if !is_temporary {
                status_store::note_logon(session, lterm);
            }
            status_store::read(session, lterm)
        })?;
        let Some(msgq_status) = msgq_status else {
            return Ok(());
        };

        let mut awaited_on_emhq = None;
        if ims.has_emhq {
            let emhq = EmhqConnection::get_or_open(&mut self.emhq, ims);
            let emhq_status = emhq
                .queues
                .if_reachable(|session| status_store::read(session, lterm))?;
            let Some(emhq_status) = emhq_status else {
                return Ok(());
            };
            emhq.committer.stored_status = emhq_status;
            awaited_on_emhq = emhq_status.awaited;
        }
        self.msgq_committer.stored_status = msgq_status;
        self.state.load(msgq_status, awaited_on_emhq);
        Ok(())
    }

    /// Signs the present user off, and signs `user` on if one is given.
    ///
    /// A terminal without a name of its own takes the user's name, and with that name the user's
    /// output and status.
    pub(super) fn change_user(&mut self, user: Option<Name>) -> Result<(), Error> {
        let ims = &self.control.ims;
        // The new names are locked first, so that a refusal leaves everything as it was.
        let names = names::choose(ims, &self.context.snapshot, &self.identity, user)?;
        let new_name_lock = if names.lterms == self.state.names.lterms {
            None
        } else {
            Some(names::lock(ims, &names)?)
        };
        if self.state.user.is_some() {
            self.call_leaving_exit(ExitPoint::SignOff, CloseReason::Logoff)?;
        }
        self.state.user = user;
        if let Some(name_lock) = new_name_lock {
            self.switch_names(names, name_lock)?;
        }
        Ok(())
    }

    /// Leaves the status and the unacknowledged outputs under the old names, and takes new names.
    fn switch_names(&mut self, names: TerminalNames, name_lock: Presence) -> Result<(), Error> {
        self.store_status()?;
        self.control.withdraw_terminal(self.state.lterm());

        // Closing the connections unlocks the outputs, which must happen before the names are free.
        self.context.queues = self.control.ims.queues(RetryPolicy::IMMEDIATE);
        self.emhq = None;
        // The input guard, which keeps a repeated input from committing twice, belongs to the
        // session, whatever the terminal is called.
        let may_have_guard = self.msgq_committer.may_have_guard;
        self.msgq_committer = Committer::default();
        self.msgq_committer.may_have_guard = may_have_guard;

        self.state.rename(names);
        self.name_lock = name_lock;
        Ok(())
    }
}
