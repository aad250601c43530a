//! The state of a logged-on terminal (a client), and what follows from that state. Nothing here
//! does I/O.
//!
//! The terminal talks to the control region, the server process of one system (an instance of the
//! transaction manager), in round trips called exchanges. It has a queue in each of two structures,
//! or areas of shared memory. The MSGQ is for ordinary messages, and the EMHQ for those of Fast
//! Path programs, which are kept running. A conversation is a series of inputs that share state.

use std::collections::VecDeque;
use std::mem;

use cqs_agent::MessageLock;
use sharedq_config::Name;

use super::conversation::{ConversationState, InterruptedAt};
use super::ids::{InputId, LockedOutput, QueueStructure};
use super::significant_status::SignificantStatus;
use crate::control::command_processor::TerminalMode;
use crate::model::direct_permit::TrailingPermit;
use crate::model::envelope::Segments;
use crate::model::origin::Origin;
use crate::model::protocol::{ByMessageId, DeliveredOutput, Delivery, TerminalIdentity};
use crate::model::terminal_status::Status;
use crate::routing::Requester;

/// What a terminal is called, and what its entry in the configuration demands.
pub(crate) struct TerminalNames {
    /// The name of the device (IBM: node), if it has one.
    pub(crate) node: Option<Name>,
    /// The names to which its output is addressed (IBM: logical terminals, or LTERMs). There is at
    /// least one, and the terminal's input comes from the first.
    pub(crate) lterms: Vec<Name>,
    /// Whether the name was made up for this logon, so that nobody will log on under it again.
    pub(crate) is_temporary: bool,
    /// Whether a user must sign on (give a user id) before the terminal takes input.
    pub(crate) needs_sign_on: bool,
}

/// An input that the terminal has sent, and that has not been dealt with yet.
pub(crate) struct PendingInput {
    /// The terminal numbers its inputs from 1.
    pub(crate) sequence: u64,
    pub(crate) segments: Segments,
}

/// A terminal's unfinished business in one structure.
#[derive(Default)]
pub(super) struct Outstanding {
    /// The input that must be answered before the terminal may enter another (IBM: response mode).
    pub(super) awaited: Option<InputId>,
    /// The locks of the outputs that have been sent and not acknowledged, by message id.
    pub(super) unacknowledged: ByMessageId<MessageLock>,
    /// The outputs that the next commit deletes.
    pub(super) to_delete: Vec<LockedOutput>,
}

/// All that a control region knows about one logged-on terminal.
pub(crate) struct TerminalState {
    /// The system at which the terminal is logged on.
    pub(super) system: Name,
    /// The random number that the terminal keeps when it logs on again after a failure.
    pub(super) session_id: u64,
    pub(crate) names: TerminalNames,
    /// Who is signed on.
    pub(crate) user: Option<Name>,

    /// Whether the stored status has been read. Until then, only Fast Path input is taken.
    pub(super) is_loaded: bool,
    pub(crate) conversation: ConversationState,
    /// The destination that the /SET command has chosen for all input.
    pub(crate) preset: Option<Name>,
    pub(crate) mode: TerminalMode,
    pub(super) msgq: Outstanding,
    pub(super) emhq: Outstanding,
    /// The outputs that stay locked and undelivered while the terminal is in exclusive or test
    /// mode, in which it gets only what comes of its own input.
    pub(super) withheld: Vec<MessageLock>,

    /// The inputs that have not been dealt with, the oldest first.
    pub(super) pending: VecDeque<PendingInput>,
    /// The sequence number of the Fast Path input that is being run without being queued.
    pub(super) local_input: Option<u64>,
    /// Every input up to this sequence number has been queued or answered.
    pub(super) confirmed: u64,
    /// The outputs to send at the end of this exchange.
    pub(super) outputs: Vec<DeliveredOutput>,
    /// The ids to send at the end of this exchange, of outputs that will not be delivered again.
    pub(super) deleted: Vec<u64>,
}

impl TerminalState {
    /// The state of a terminal that has just logged on at `system`.
    pub(crate) fn new(system: Name, identity: &TerminalIdentity, names: TerminalNames) -> Self {
        assert!(!names.lterms.is_empty(), "a terminal has a name");
        // A name that has just been made up has no stored status to read.
        let is_loaded = names.is_temporary && identity.epoch == 0;
        Self {
            system,
            session_id: identity.session,
            names,
            user: identity.user,
            is_loaded,
            conversation: ConversationState::default(),
            preset: None,
            mode: TerminalMode::Normal,
            msgq: Outstanding::default(),
            emhq: Outstanding::default(),
            withheld: Vec::new(),
            pending: VecDeque::new(),
            local_input: None,
            confirmed: 0,
            outputs: Vec::new(),
            deleted: Vec::new(),
        }
    }

    /// The logical terminal that the input comes from.
    pub(crate) fn lterm(&self) -> Name {
        self.names.lterms[0]
    }

    /// On whose behalf the terminal's inputs and commands are entered.
    pub(crate) fn requester(&self) -> Requester {
        Requester {
            lterm: self.lterm(),
            user: self.user,
            program: None,
        }
    }

    /// The return address of the input with this sequence number.
    pub(super) fn origin(&self, sequence: u64) -> Origin {
        Origin::terminal(self.lterm(), self.session_id, sequence)
    }

    /// Whether the stored status has been read.
    pub(crate) fn is_loaded(&self) -> bool {
        self.is_loaded
    }

    /// Whether the terminal may enter nothing but /SIGN.
    pub(crate) fn must_sign_on(&self) -> bool {
        self.names.needs_sign_on && self.user.is_none()
    }

    /// Whether the terminal must have an answer before it may enter anything but a command.
    pub(crate) fn is_waiting(&self) -> bool {
        self.local_input.is_some()
            || self.msgq.awaited.is_some()
            || self.emhq.awaited.is_some()
            || self.conversation.awaits_answer()
    }

    /// Whether the terminal has one name, and no state that affects its next input or output.
    pub(crate) fn is_plain(&self) -> bool {
        self.is_loaded
            && self.names.lterms.len() == 1
            && self.pending.is_empty()
            && !self.must_sign_on()
            && !self.is_waiting()
            && self.significant_status(QueueStructure::Msgq) == SignificantStatus::default()
    }

    /// Whether the terminal waits for the answer to a Fast Path input that was queued.
    pub(crate) fn awaits_emhq(&self) -> bool {
        self.emhq.awaited.is_some()
    }

    /// Where the next input goes, if its first word does not have to say.
    pub(super) fn implied_destination(&self) -> Option<Name> {
        self.conversation.next_transaction().or(self.preset)
    }

    pub(super) fn outstanding(&mut self, structure: QueueStructure) -> &mut Outstanding {
        match structure {
            QueueStructure::Msgq => &mut self.msgq,
            QueueStructure::Emhq => &mut self.emhq,
        }
    }

    /// The status that `structure` should store. A wait is stored in the same structure as its
    /// input, so that both change in one commit. Everything else is stored in the MSGQ.
    pub(crate) fn significant_status(&self, structure: QueueStructure) -> SignificantStatus {
        match structure {
            QueueStructure::Msgq => SignificantStatus {
                awaited: self.msgq.awaited,
                conversation: self.conversation.id(),
                shown_output: self.conversation.shown_output(),
                preset: self.preset,
                mode: self.mode,
            },
            QueueStructure::Emhq => SignificantStatus {
                awaited: self.emhq.awaited,
                ..SignificantStatus::default()
            },
        }
    }

    /// Whether a commit on `structure` has anything to do, given the status that is `stored` there.
    pub(crate) fn differs_from(
        &self,
        structure: QueueStructure,
        stored: SignificantStatus,
    ) -> bool {
        let to_delete = match structure {
            QueueStructure::Msgq => &self.msgq.to_delete,
            QueueStructure::Emhq => &self.emhq.to_delete,
        };
        !to_delete.is_empty() || self.significant_status(structure) != stored
    }

    /// Takes on the status that was read from the MSGQ, and the wait that was read from the EMHQ.
    pub(crate) fn load(&mut self, status: SignificantStatus, awaited_on_emhq: Option<InputId>) {
        assert!(!self.is_loaded, "a status is read once for each name");
        self.restore(status);
        self.emhq.awaited = awaited_on_emhq;
        self.is_loaded = true;
    }

    /// Sets the fields that the MSGQ stores to `status`. Only the state in memory changes.
    pub(crate) fn restore(&mut self, status: SignificantStatus) {
        self.msgq.awaited = status.awaited;
        self.conversation.restore(&status);
        self.preset = status.preset;
        self.mode = status.mode;
    }

    /// Gives the terminal other names, and forgets all that belonged to the old names. The inputs
    /// belong to the session, and so they stay.
    pub(crate) fn rename(&mut self, names: TerminalNames) {
        assert!(!names.lterms.is_empty(), "a terminal has a name");
        self.names = names;
        self.is_loaded = false;
        self.conversation = ConversationState::default();
        self.preset = None;
        self.mode = TerminalMode::Normal;
        self.msgq = Outstanding::default();
        self.emhq = Outstanding::default();
        self.withheld.clear();
    }

    /// Ends any wait for a response, and the conversation if there is one.
    pub(crate) fn stop_waiting(&mut self) -> Option<InterruptedAt> {
        self.msgq.awaited = None;
        self.emhq.awaited = None;
        self.conversation.interrupt()
    }

    /// The status that the terminal is sent, and that /DISPLAY shows.
    pub(crate) fn status(&self) -> Status {
        Status {
            system: self.system,
            node: self.names.node,
            lterm: self.lterm(),
            user: self.user,
            is_waiting: self.is_waiting(),
            is_in_conversation: self.conversation.id().is_some(),
            next_transaction: self.implied_destination(),
            is_exclusive: self.mode == TerminalMode::Exclusive,
            is_test: self.mode == TerminalMode::Test,
            has_queues: self.is_loaded,
        }
    }

    /// Whether there is an output to send at the end of this exchange.
    pub(crate) fn has_outputs(&self) -> bool {
        !self.outputs.is_empty()
    }

    /// Ends an exchange, and returns what the terminal is sent.
    pub(crate) fn take_delivery(&mut self) -> Delivery {
        Delivery {
            confirmed: self.confirmed,
            deleted: mem::take(&mut self.deleted),
            outputs: mem::take(&mut self.outputs),
            status: self.status(),
            permit: TrailingPermit(None),
        }
    }
}
