//! Deciding whether a terminal (a client) may use the queues directly, and for which transactions
//! (kinds of request).
//!
//! A permit covers only work in which this server, the control region, would have nothing to decide
//! and nothing to remember. An exit is a user's hook command.

use cqs_agent::Access;
use sharedq_config::{ExitPoint, Name, Transaction};

use super::session::TerminalSession;
use crate::model::direct_permit::{DirectPermit, DirectRoute};
use crate::processing::input_put_settings;
use crate::routing::ResolvedDestination;
use crate::system::{ResourceKind, SystemContext};

/// The most transactions in one permit.
const MAX_ROUTES: usize = 64;

/// A system with more terminals than this gives no permits. A terminal that uses one has a second
/// connection to the queues, and those connections must not keep other terminals from logging on.
const MAX_TERMINALS: usize = 128;

/// The first two exits must see every input. The third would be told of a connection that no user
/// has made.
const EXITS_THAT_FORBID: [ExitPoint; 3] = [
    ExitPoint::TransactionAuthorization,
    ExitPoint::QueueSpace,
    ExitPoint::ClientConnection,
];

impl TerminalSession<'_> {
    /// Makes the transaction `code` a candidate for the terminal's next permits.
    pub(super) fn note_entered(&mut self, code: Name) {
        if self.entered_codes.contains(&code) {
            return;
        }
        if self.entered_codes.len() == MAX_ROUTES {
            self.entered_codes.pop_front();
        }
        self.entered_codes.push_back(code);
    }

    /// What the terminal may do on the queues itself, if anything.
    pub(super) fn direct_permit(&mut self) -> Option<DirectPermit> {
        if !self.may_use_queues_directly() {
            return None;
        }
        let codes = self.entered_codes.clone();
        let routes: Vec<_> = codes
            .into_iter()
            .filter_map(|code| self.direct_route(code))
            .collect();
        if routes.is_empty() {
            return None;
        }
        Some(DirectPermit {
            changes: self.context.snapshot.revision.changes,
            server: self.control.ims.system.server(),
            routes,
        })
    }

    fn may_use_queues_directly(&self) -> bool {
        let operator_status = &self.context.snapshot.status;
        let lterm = self.state.lterm();
        self.state.is_plain()
            && !self.msgq_has_changes()
            && !self.emhq_has_changes()
            && operator_status.takes_messages(ResourceKind::Lterm, lterm)
            && operator_status.is_served(ResourceKind::Lterm, lterm)
            && gives_permits(&self.control.ims)
            && self.control.terminal_count() <= MAX_TERMINALS
    }

    /// The route for the transaction `code`, if its inputs would now be queued just as they are.
    fn direct_route(&mut self, code: Name) -> Option<DirectRoute> {
        // The search for a name that has no definition could call an exit.
        self.context.snapshot.transaction(code)?;
        let destination = self.context.destination_named(code, self.state.requester());
        let Ok(ResolvedDestination::Transaction(transaction)) = destination else {
            return None;
        };
        if needs_control_region(&transaction) {
            return None;
        }
        let put = input_put_settings(&transaction);
        Some(DirectRoute {
            code,
            queue: self.context.snapshot.catalog.queue_of(&transaction),
            prefers_local: put.prefers_local,
            is_nonrecoverable: put.is_nonrecoverable,
        })
    }
}

/// Whether the settings of the system `ims` let any terminal use the queues directly.
fn gives_permits(ims: &SystemContext) -> bool {
    ims.system.xm
        && ims.access != Access::Svc
        && !ims.system.private_queues
        && !EXITS_THAT_FORBID.iter().any(|&point| ims.exits.has(point))
}

/// Whether an input of `transaction` is edited, or changes the state of its terminal.
fn needs_control_region(transaction: &Transaction) -> bool {
    transaction.uppercase
        || transaction.response
        || transaction.scratch_pad.is_some()
        || transaction.fast_path.is_some()
}
