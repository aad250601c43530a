//! What terminals, regions and programs say on their links. New variants go at the ends.

use std::time::Duration;

use bincode::{Decode, Encode};
use irc_xm::Directory;
use proclib::Home;

use crate::envelope::Kind;

pub(crate) const VERSION: u32 = 1;

/// How long either end waits for the other's first message.
pub(crate) const GREETING_PATIENCE: Duration = Duration::from_secs(5);

/// The variable that tells a program where its region is logged on, and the name there.
pub(crate) const REGION_VARIABLE: &str = "SHAREDQ_REGION";
pub(crate) const REGION_USER: &str = "REGION";

/// Where the control regions are logged on.
pub(crate) fn directory(home: &Home) -> Directory {
    Directory::at(home.runtime("ims"))
}

/// Where the control regions are logged on for sessions, and the task that takes input there.
pub(crate) fn session_directory(home: &Home) -> Directory {
    Directory::at(home.runtime("sessions"))
}
pub(crate) const ENTER_TASK: &str = "ENTER";

/// The first message to a control region.
#[derive(Debug, Encode, Decode)]
pub(crate) struct Greeting {
    pub(crate) version: u32,
    pub(crate) caller: Caller,
}

#[derive(Debug, Encode, Decode)]
pub(crate) enum Caller {
    /// Answered by `Result<(), Refusal>`, and followed by [`Exchange`]s.
    Terminal { lterm: [u8; 8], session: u64 },
    /// Answered by `Result<String, Refusal>`: the system's definitions, as TOML.
    Region,
}

/// Why a control region does not do what it is asked.
#[derive(Debug, Encode, Decode)]
pub(crate) enum Refusal {
    Queues(cqs_agent::Error),
    Other(String),
}

/// A terminal's turn. Answered by `Result<Delivery, Refusal>`.
#[derive(Debug, Default, Encode, Decode)]
pub(crate) struct Exchange {
    /// Each input's number and segments. One that was accepted before is not queued again.
    pub(crate) inputs: Vec<(u64, Vec<Vec<u8>>)>,
    /// Outputs that the terminal has shown.
    pub(crate) acknowledged: Vec<u64>,
    /// The most outputs to deliver, and how long to wait for the first.
    pub(crate) room: usize,
    pub(crate) wait: Duration,
    pub(crate) is_logoff: bool,
}

/// A control region's turn. Every input that is not rejected is safely queued.
#[derive(Debug, Default, Encode, Decode)]
pub(crate) struct Delivery {
    pub(crate) rejected: Vec<(u64, String)>,
    pub(crate) deleted: Vec<u64>,
    pub(crate) outputs: Vec<Delivered>,
}

#[derive(Debug, Encode, Decode)]
pub(crate) struct Delivered {
    pub(crate) id: u64,
    pub(crate) unit_of_work: u64,
    pub(crate) kind: Kind,
    /// The number of the input that it answers, if that was entered in this session.
    pub(crate) answers: Option<u64>,
    pub(crate) system: String,
    pub(crate) is_local: bool,
    pub(crate) segments: Vec<Vec<u8>>,
}

/// A region's answer to the version with which a program introduces itself.
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) struct Surroundings {
    pub(crate) system: String,
    /// The transaction codes, sorted.
    pub(crate) transactions: Vec<String>,
}

/// An input message as a program gets it.
#[derive(Debug, Default, Encode, Decode)]
pub(crate) struct Input {
    pub(crate) lterm: String,
    pub(crate) unit_of_work: u64,
    pub(crate) deliveries: u32,
    pub(crate) segments: Vec<Vec<u8>>,
}

/// What a program has inserted for one input.
#[derive(Debug, Default, Encode, Decode)]
pub(crate) struct Outputs {
    pub(crate) reply: Vec<Vec<u8>>,
    /// Transaction codes, each with the segments of a message for it.
    pub(crate) switches: Vec<(String, Vec<Vec<u8>>)>,
}

/// A program's turn. The region answers with `Option<Input>`: at once to `GetUnique`, and to the
/// others when it next schedules the program.
#[derive(Debug, Encode, Decode)]
pub(crate) enum ProgramCall {
    Ready,
    GetUnique(Outputs),
    Finish(Outputs),
    Abend(String),
}

impl From<Refusal> for crate::Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Queues(error) => Self::Queues(error),
            Refusal::Other(text) => Self::Refused(text),
        }
    }
}

impl From<cqs_agent::Error> for Refusal {
    fn from(error: cqs_agent::Error) -> Self {
        Self::Queues(error)
    }
}
