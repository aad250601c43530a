//! The messages between a control region and those that connect to it: terminals (clients that
//! enter requests), operators, and dependent regions (worker processes that run programs).
//!
//! A control region is the main process of a *system*, and a *group* is the systems that share
//! queues. A group's *home* is its folder, and its *definitions* are its configuration. A
//! *transaction* is a named kind of request, and an *input* is one such request.
//!
//! The first message on a connection is a [`Greeting`], which says who connects and so what
//! follows. The encoding depends on the order of fields and variants. Add new variants at the end.

use std::collections::HashMap;
use std::time::Duration;

use bincode::{Decode, Encode};
use cqs_agent::ValueKey;
use irc_xm::Directory;
use sharedq_config::Name;
use sharedq_group::Home;

use crate::error::Error;
use crate::model::direct_permit::TrailingPermit;
use crate::model::envelope::{Envelope, Kind, Segments};
use crate::model::program_calls::RegionKind;
use crate::model::terminal_status::Status;

/// The version of this protocol, and of the calls between a program and its region.
pub(crate) const PROTOCOL_VERSION: u32 = 2;

/// How long either end of a connection waits for the other's first message.
pub(crate) const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

/// The longest that an idle thread waits before it checks whether it should stop.
pub(crate) const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// The most inputs that a terminal may have sent and not yet had confirmed. This is also the most
/// acknowledgements in one [`Exchange`].
pub(crate) const MAX_UNCONFIRMED: usize = 500;

/// The name under which a control region accepts transactions over IRC sessions, which are direct
/// connections between two processes.
pub(crate) const ENTER_TASK: &str = "ENTER";

/// The name under which a control region accepts clients of APPC, IBM's program-to-program
/// protocol.
pub(crate) const APPC_TASK: &str = "APPC";

/// What is kept for each output, by its message id. Each output is looked up several times, and the
/// standard library's hash function is slow for such short keys.
pub(crate) type ByMessageId<T> = HashMap<u64, T, foldhash::fast::RandomState>;

/// The directory in which the control regions listen for the messages of this module.
pub(crate) fn directory(home: &Home) -> Directory {
    Directory::at(home.runtime("ims")).with_guest_socket(home.path())
}

/// The directory in which the control regions listen for [`ENTER_TASK`] and [`APPC_TASK`].
pub(crate) fn session_directory(home: &Home) -> Directory {
    Directory::at(home.runtime("sessions")).in_home(home)
}

/// The key of a value that the transaction manager stores with the queues. The key's first half
/// says what the value is for, and its second half says whose the value is.
pub(crate) fn value_key(purpose: [u8; 8], owner: [u8; 8]) -> ValueKey {
    let mut key = ValueKey::default();
    key[..8].copy_from_slice(&purpose);
    key[8..].copy_from_slice(&owner);
    key
}

/// The first message to a control region.
#[derive(Debug, Encode, Decode)]
pub(crate) struct Greeting {
    pub(crate) version: u32,
    /// The system that the client asks for, or the generic name that stands for all systems. With
    /// `None`, any system will do.
    pub(crate) wanted: Option<Name>,
    pub(crate) client: ControlClient,
}

impl Greeting {
    /// A greeting in this release's version of the protocol.
    pub(crate) fn new(wanted: Option<Name>, caller: ControlClient) -> Self {
        Self {
            version: PROTOCOL_VERSION,
            wanted,
            client: caller,
        }
    }
}

/// Who connects to a control region. The answer to the greeting is a `Result`, whose error is a
/// [`ControlRefusal`].
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) enum ControlClient {
    /// A terminal logs on. It is answered with its [`Status`], and then sends [`Exchange`]s.
    Terminal(TerminalIdentity),
    /// A dependent region signs on (joins the system). It is answered with [`RegionSignOn`], and
    /// with the file descriptor of the system's statistics.
    Region(RegionSpec),
    /// A Fast Path region, which keeps one program waiting for input, makes a second connection
    /// after signing on. It is answered with `()`, and then forwards the calls of `program`.
    FastPath { program: Name, region: u32 },
    /// An operator enters the command `text`, and is answered with the command's `Response`.
    Operator {
        text: String,
        /// Set if the command comes from a client or a program.
        requester: Option<Issuer>,
    },
    /// A terminal that will use the queues directly makes a second connection. It is answered with
    /// `()`, and with the file descriptor of the system's statistics.
    Statistics,
}

/// The client or program that issues a command. For a program, `lterm` and `user` are those of the
/// input that the program is processing.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) struct Issuer {
    pub(crate) program: Option<Name>,
    pub(crate) lterm: Name,
    pub(crate) user: Option<Name>,
}

/// What a dependent region does.
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) struct RegionSpec {
    /// The region's number within its system.
    pub(crate) number: u32,
    /// With `None`, the region asks the control region to look its work up in the definitions.
    pub(crate) kind: Option<RegionKind>,
    /// The classes (numbered sets of transactions) that a message region serves. An empty list
    /// means all classes.
    pub(crate) classes: Vec<u32>,
    /// The program that a Fast Path or batch region runs.
    pub(crate) program: Option<Name>,
}

/// What a control region gives to a dependent region that signs on.
#[derive(Debug, Encode, Decode)]
pub(crate) struct RegionSignOn {
    /// The group's definitions, in the format of `sharedq.toml`.
    pub(crate) toml: String,
    /// The revision of those definitions, as the group's change counter counts it.
    pub(crate) definitions_revision: u64,
    /// What the region is to do, including whatever its greeting left open.
    pub(crate) spec: RegionSpec,
}

/// The terminal that logs on.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) struct TerminalIdentity {
    /// The name of the device, if the terminal gives one.
    pub(crate) node: Option<Name>,
    /// The name under which the terminal enters input and gets output (IBM: the logical terminal).
    pub(crate) lterm: Name,
    /// Whether `lterm` was made up for this session, so that nobody will log on with it again.
    pub(crate) is_temporary: bool,
    pub(crate) user: Option<Name>,
    /// A random number, which stays the same when the terminal logs on again after a failure.
    pub(crate) session: u64,
    /// How often this session has logged on before.
    pub(crate) epoch: u32,
}

/// Why a control region does not do what it is asked.
#[derive(Debug, Encode, Decode)]
pub(crate) enum ControlRefusal {
    Queues(cqs_agent::Error),
    /// Any other reason, as text for the user.
    Other(String),
    /// The client should try another system.
    Elsewhere,
}

/// A terminal's request. It is answered with `Result<Delivery, ControlRefusal>`, and a refusal ends
/// the connection.
#[derive(Debug, Default, Encode, Decode)]
pub(crate) struct Exchange {
    /// The sequence number and the text of each input. An input that was accepted before is not
    /// queued again.
    pub(crate) inputs: Vec<(u64, Segments)>,
    /// The message ids of the outputs that the terminal has shown.
    pub(crate) acknowledged: Vec<u64>,
    /// The most outputs to deliver.
    pub(crate) max_outputs: usize,
    /// How long to wait for the first output.
    pub(crate) wait: Duration,
    /// Whether the terminal logs off with this request.
    pub(crate) is_logoff: bool,
}

/// A control region's answer to an [`Exchange`].
#[derive(Debug, Encode, Decode)]
pub(crate) struct Delivery {
    /// Every input up to this sequence number is safely queued, or has been answered.
    pub(crate) confirmed: u64,
    /// The message ids of the outputs that will not be delivered again.
    pub(crate) deleted: Vec<u64>,
    pub(crate) outputs: Vec<DeliveredOutput>,
    pub(crate) status: Status,
    /// What the terminal may do on the queues itself, until its next [`Exchange`].
    pub(crate) permit: TrailingPermit,
}

/// One output for a terminal.
#[derive(Debug, Encode, Decode)]
pub(crate) struct DeliveredOutput {
    /// The output's message id, and the unit of work id that the output shares with its input. An
    /// output that was never queued has neither.
    pub(crate) queued: Option<(u64, u64)>,
    pub(crate) kind: Kind,
    /// The sequence number of the input that this output answers, if that was entered in this
    /// session.
    pub(crate) answers: Option<u64>,
    /// The system that made the output.
    pub(crate) system: Name,
    /// Whether `system` processed the input at once, where it was entered (IBM: local processing).
    pub(crate) is_local: bool,
    /// The name that the program gave to the layout of the text.
    pub(crate) format: Option<Name>,
    pub(crate) segments: Segments,
}

impl DeliveredOutput {
    /// The output in `envelope`, for the terminal whose session has the number `session`.
    pub(crate) fn of(envelope: Envelope, session: u64) -> Self {
        // A sequence number means something only to the session that entered the input.
        let answers_own_input = envelope.is_answer() && envelope.origin.session == session;
        Self {
            queued: None,
            kind: envelope.kind,
            answers: answers_own_input.then_some(envelope.origin.sequence),
            system: envelope.system,
            is_local: envelope.is_local,
            format: envelope.format,
            segments: envelope.segments,
        }
    }

    /// An answer that `system` gives to the input `sequence` without queuing anything.
    pub(crate) fn direct(sequence: u64, kind: Kind, system: Name, segments: Segments) -> Self {
        Self {
            queued: None,
            kind,
            answers: Some(sequence),
            system,
            is_local: false,
            format: None,
            segments,
        }
    }

    /// The answer to an input that was still waiting behind another when its terminal logged off.
    pub(crate) fn unqueued(sequence: u64, system: Name) -> Self {
        let text = "the input was not queued, because the terminal logged off before its turn\n  help: enter it again";
        Self::direct(sequence, Kind::Failure, system, vec![text.into()])
    }
}

impl From<ControlRefusal> for Error {
    fn from(refusal: ControlRefusal) -> Self {
        match refusal {
            ControlRefusal::Queues(error) => Self::Queues(error),
            ControlRefusal::Other(text) => Self::Refused(text),
            ControlRefusal::Elsewhere => Self::Queues(cqs_agent::Error::Interrupted),
        }
    }
}

impl From<Error> for ControlRefusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Queues(error) => Self::Queues(error),
            other => Self::Other(other.to_string()),
        }
    }
}

/// The most inputs under one syncpoint (a two-phase commit). Together they may have 16 MiB.
pub const MAX_INPUTS: usize = 1000;
