//! The control region: the server process of a system, which is one instance of the transaction
//! manager. It serves terminals (clients that enter requests, called inputs), and carries out
//! operator commands. It also feeds the Fast Path programs, which are kept running to answer short
//! requests. A group is all the systems of one installation.
//!
//! Each terminal has a thread and a connection to the queues of its own. The processes that run
//! programs (IBM: dependent regions) sign on (register) here and then read the queues themselves,
//! so no ordinary message passes through this process on its way to a program.
//!
//! The process as a whole:
//!
//! - [`main_loop`]: the start, the periodic work and the stop.
//! - [`restart`]: warm, emergency and cold starts.
//! - [`private_queues`]: the queues of a system that does not share the group's.
//! - [`listener`]: accepting callers.
//! - [`admission`]: which callers are let in.
//!
//! The callers that the process serves (IRC is the direct channel between two processes):
//!
//! - [`terminal`]: terminals, with their inputs, outputs and conversations.
//! - [`printer`]: terminals that only print.
//! - [`region_sign_on`]: dependent regions.
//! - [`fast_path`]: the regions that run Fast Path transactions.
//! - [`sessions`], [`prepared_inputs`] and [`appc`]: programs that enter input over IRC sessions.
//!
//! What those modules share:
//!
//! - [`shared_state`]: the state that all threads use.
//! - [`roster`]: the regions that have signed on.
//! - [`balancing_group`]: the Fast Path inputs that wait in this process.
//! - [`command_processor`]: the interface to the operator commands, which are a layer above.

mod admission;
mod appc;
mod balancing_group;
mod command_processor;
mod fast_path;
mod listener;
mod main_loop;
mod prepared_inputs;
mod printer;
mod private_queues;
mod region_sign_on;
pub(crate) mod restart;
mod roster;
mod sessions;
mod shared_state;
mod terminal;

pub(crate) use command_processor::{
    CommandProcessor, ExitOutcome, IssuingTerminal, PresetDestination, TerminalMode,
};
pub(crate) use fast_path::systems_serving;
pub(crate) use main_loop::run_until_stopped;
pub(crate) use shared_state::ControlRegion;
