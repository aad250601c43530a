//! The messages and protocols that the other modules share. Nothing here does I/O.
//!
//! A terminal (a client) sends *inputs* to a control region (the process that terminals connect
//! to). Programs answer the inputs, and run in worker processes that are called regions. OTMA and
//! APPC are IBM's protocols for clients that do not log on as terminals.
//!
//! What is stored on the queues:
//!
//! - `envelope`: a message, and its bytes on a queue.
//! - `origin`: who entered an input, and how the outputs find their way back.
//! - `scratch_pad`: the state that is kept across a conversation (a series of related inputs).
//! - `transaction_code`: the first word of an input, which selects the program.
//!
//! What processes send to each other:
//!
//! - `protocol`: between a control region and its terminals, operators and regions.
//! - `direct_permit`: what lets a terminal use the queues without its control region.
//! - `program_calls`: between a program and its region.
//! - `appc_protocol`: between a control region and a program that holds an APPC conversation.
//! - `reply`: an output for an OTMA or APPC client.
//! - `response`: the response to an operator command.
//! - `terminal_status`: what a control region reports about a terminal.
//!
//! Why work is refused:
//!
//! - `rejection`: an input is refused.
//! - `output_error`: the outputs of a program are refused.

pub(crate) mod appc_protocol;
pub(crate) mod direct_permit;
pub(crate) mod envelope;
pub(crate) mod origin;
pub(crate) mod output_error;
pub(crate) mod program_calls;
pub(crate) mod protocol;
pub(crate) mod rejection;
pub(crate) mod reply;
pub(crate) mod response;
pub(crate) mod scratch_pad;
pub(crate) mod terminal_status;
pub(crate) mod transaction_code;
