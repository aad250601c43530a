//! The API that message programs are written against (IBM: DL/I calls on the I/O PCB).
//!
//! A program is an executable that a `[[program]]` of `sharedq.toml` names. A dependent region
//! starts it when its first message arrives, and keeps it running for later ones.
//!
//! ```no_run
//! # use ims_region::{Error, program};
//! fn main() -> Result<(), Error> {
//!     program::serve(|io| {
//!         while let Some(first) = io.get_unique()? {
//!             io.insert(&program::text_after_code(&first).to_ascii_uppercase())?;
//!         }
//!         Ok(())
//!     })
//! }
//! ```

use std::collections::VecDeque;

use cqs_agent::limits::MESSAGE_BYTES;
use irc_xm::{Access, Directory, Link};

use crate::envelope::MAX_SEGMENTS;
use crate::error::Error;
use crate::protocol::{
    Input, Outputs, ProgramCall, REGION_USER, REGION_VARIABLE, Surroundings, VERSION,
};

/// The most transactions that one input can be switched to.
const MAX_SWITCHES: usize = 256;

const NO_INPUT: Error = Error::Status { code: "QE", meaning: "GN needs a successful GU before it" };
const NO_DESTINATION: Error =
    Error::Status { code: "QH", meaning: "ISRT needs a successful GU before it" };
const UNKNOWN_DESTINATION: Error =
    Error::Status { code: "A1", meaning: "there is no such transaction" };
const TOO_LONG: Error =
    Error::Status { code: "A6", meaning: "the output for one input is limited to 16 MiB" };
const TOO_MANY: Error = Error::Status {
    code: "A7",
    meaning: "one input can have 65,535 output segments and 256 destinations",
};

/// What a program returns. An error ends the schedule abnormally: the current message's outputs
/// are dropped, and the message is tried again.
pub type Outcome = Result<(), Box<dyn std::error::Error>>;

/// Commits a program's outputs, and finds its next input.
pub(crate) trait Scheduler {
    fn next(&mut self, outputs: Outputs) -> Result<Option<Input>, Error>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The first input is there, and the program has not asked for it.
    Scheduled,
    Processing,
    Exhausted,
}

/// A program's access to its messages, for one schedule (IBM: the I/O PCB).
pub struct IoPcb<'a> {
    scheduler: &'a mut dyn Scheduler,
    surroundings: &'a Surroundings,
    stage: Stage,
    input: Input,
    unread: VecDeque<Vec<u8>>,
    outputs: Outputs,
    /// The segments and the bytes inserted for this input.
    inserted: (usize, usize),
}

impl<'a> IoPcb<'a> {
    /// Runs `program` for one schedule, and returns how it ended.
    pub(crate) fn run(
        scheduler: &'a mut dyn Scheduler,
        surroundings: &'a Surroundings,
        input: Input,
        program: &mut dyn FnMut(&mut IoPcb<'_>) -> Outcome,
    ) -> ProgramCall {
        let (unread, outputs) = Default::default();
        let mut io = Self {
            scheduler,
            surroundings,
            stage: Stage::Scheduled,
            input,
            unread,
            outputs,
            inserted: (0, 0),
        };
        match program(&mut io) {
            Err(error) => ProgramCall::Abend(error.to_string()),
            Ok(()) if io.stage == Stage::Scheduled => {
                ProgramCall::Abend("it returned without calling GU".into())
            }
            Ok(()) => ProgramCall::Finish(io.outputs),
        }
    }

    /// GU: commits the last input with its outputs, and returns the first segment of the next,
    /// which starts with the transaction code. `None` (status QC) means that there is no more,
    /// and the program should return.
    #[doc(alias = "GU")]
    pub fn get_unique(&mut self) -> Result<Option<Vec<u8>>, Error> {
        if self.stage == Stage::Processing {
            self.stage = Stage::Exhausted;
            if let Some(input) = self.scheduler.next(std::mem::take(&mut self.outputs))? {
                (self.input, self.stage) = (input, Stage::Scheduled);
            }
        }
        if self.stage == Stage::Exhausted {
            return Ok(None);
        }
        (self.stage, self.inserted) = (Stage::Processing, (0, 0));
        self.unread = std::mem::take(&mut self.input.segments).into();
        Ok(Some(self.unread.pop_front().unwrap_or_default()))
    }

    /// GN: returns the next segment of the input. `None` (status QD) means that there is no more.
    #[doc(alias = "GN")]
    pub fn get_next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        if self.stage == Stage::Processing { Ok(self.unread.pop_front()) } else { Err(NO_INPUT) }
    }

    /// ISRT: adds a segment to the reply. Nobody sees it before the commit.
    #[doc(alias = "ISRT")]
    pub fn insert(&mut self, segment: &[u8]) -> Result<(), Error> {
        self.count(segment)?;
        self.outputs.reply.push(segment.to_vec());
        Ok(())
    }

    /// Adds a segment to a message for another transaction, whose program then answers the
    /// terminal (IBM: a program switch). The first segment should start with that code.
    pub fn insert_to(&mut self, transaction: &str, segment: &[u8]) -> Result<(), Error> {
        let code = transaction.to_ascii_uppercase();
        self.surroundings.transactions.binary_search(&code).map_err(|_| UNKNOWN_DESTINATION)?;
        let known = self.outputs.switches.iter().position(|(other, _)| *other == code);
        if known.is_none() && self.outputs.switches.len() == MAX_SWITCHES {
            return Err(TOO_MANY);
        }
        self.count(segment)?;
        match known {
            Some(index) => self.outputs.switches[index].1.push(segment.to_vec()),
            None => self.outputs.switches.push((code, vec![segment.to_vec()])),
        }
        Ok(())
    }

    fn count(&mut self, segment: &[u8]) -> Result<(), Error> {
        match (self.inserted.0 + 1, self.inserted.1 + segment.len()) {
            _ if self.stage != Stage::Processing => return Err(NO_DESTINATION),
            (segments, _) if segments > MAX_SEGMENTS => return Err(TOO_MANY),
            (_, bytes) if bytes > MESSAGE_BYTES => return Err(TOO_LONG),
            inserted => self.inserted = inserted,
        }
        Ok(())
    }

    /// The terminal that entered the input.
    pub fn lterm(&self) -> &str {
        &self.input.lterm
    }

    /// The system that the program is running on.
    pub fn system(&self) -> &str {
        &self.surroundings.system
    }

    /// How often the input has been given to a program, this time included.
    pub fn deliveries(&self) -> u32 {
        self.input.deliveries
    }

    /// Names the input and all that comes of it. It is the same at each delivery.
    pub fn unit_of_work(&self) -> u64 {
        self.input.unit_of_work
    }
}

/// Splits the first segment of an input into the transaction code and the text after it.
pub(crate) fn split_code(segment: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = segment.trim_ascii_start().splitn(2, u8::is_ascii_whitespace);
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// What follows the transaction code, and one blank, in the first segment of an input.
pub fn text_after_code(segment: &[u8]) -> &[u8] {
    split_code(segment).1
}

/// Runs `program` each time that the region schedules it, until the region ends.
///
/// The program should call [`IoPcb::get_unique`] until that gives `None`.
pub fn serve(mut program: impl FnMut(&mut IoPcb<'_>) -> Outcome) -> Result<(), Error> {
    let folder = std::env::var_os(REGION_VARIABLE)
        .ok_or(Error::NoRegion(format!("{REGION_VARIABLE} is not set")))?;
    let mut link = Directory::at(folder).connect(REGION_USER, Access::Auto).map_err(no_region)?;
    let surroundings: Surroundings = link.call(&VERSION, None).map_err(no_region)?;
    let mut call = ProgramCall::Ready;
    loop {
        call = match link.call::<Option<Input>>(&call, None) {
            Ok(Some(input)) => IoPcb::run(&mut link, &surroundings, input, &mut program),
            Ok(None) | Err(irc_xm::Error::Disconnected) => return Ok(()),
            Err(error) => return Err(no_region(error)),
        };
    }
}

impl Scheduler for Link {
    fn next(&mut self, outputs: Outputs) -> Result<Option<Input>, Error> {
        self.call(&ProgramCall::GetUnique(outputs), None).map_err(no_region)
    }
}

fn no_region(error: irc_xm::Error) -> Error {
    Error::NoRegion(error.to_string())
}
