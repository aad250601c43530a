//! The steps of processing one input, which is a request from a terminal (a client): giving the
//! input to the user's program, queuing the program's outputs, and handling the program's failure.
//!
//! Programs run in worker processes called regions. The kinds of region differ in where their
//! inputs come from, and in how they commit. The code that they share is here. A *conversation* is
//! a series of inputs that share saved state.
//!
//! These modules do no I/O:
//!
//! - `job`: an input that is being processed.
//! - `output_plan`: which output answers the terminal, and how a conversation goes on.
//! - `failure_policy`: whether a failed input is tried again, and otherwise where it goes.
//! - `failure_notice`: the texts that tell a terminal that its input has failed.
//!
//! These modules do I/O. They use the queues, or call exits, which are the user's hook commands:
//!
//! - `outbound`: a message that is ready to be put on a queue.
//! - `addressing`: finds the queue for a message that a program sends.
//! - `outputs`: carries out an output plan.
//! - `calls`: the calls that a program makes between its commits.
//! - `failure`: carries out the failure policy.
//! - `confirmation`: lets a client accept or refuse its reply before the commit.
//! - `conversation_end`: calls the exit for a conversation that ends abnormally.

mod addressing;
mod calls;
mod confirmation;
mod conversation_end;
mod failure;
mod failure_notice;
mod failure_policy;
mod job;
mod outbound;
mod output_plan;
mod outputs;

pub(crate) use calls::answer_for;
pub(crate) use confirmation::{ClientVerdict, store_verdict, verdict_key};
pub(crate) use failure::FailureOutcome;
pub(crate) use failure_policy::InputDisposition;
pub(crate) use job::InputJob;
pub(crate) use outbound::{OutboundMessage, input_put_settings, put_all};
