//! Compares ways to send a message to another process and back, among them irc-xm's two.
//!
//! - `endpoint` has the calls that every way provides.
//! - `iceoryx` provides those calls with the iceoryx2 library.
//! - `contestants` has the other ways, and the list of all.
//! - `round_trips` is the process at either end.
//! - `comparison` starts those processes, and prints the tables.

mod comparison;
mod contestants;
mod endpoint;
mod iceoryx;
mod round_trips;

pub use comparison::{MESSAGE_SIZES, RoundTripRow, compare, round_trip_us};
pub use contestants::IpcContestant;
pub use round_trips::run_end;

/// The name that selects this comparison on the command line.
pub const JOB_NAME: &str = "irc";
