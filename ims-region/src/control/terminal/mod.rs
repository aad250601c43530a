//! One logged-on terminal (a client that enters requests, called inputs), as its server process,
//! the control region, sees it.
//!
//! The terminal and the control region take turns. In each turn, called an exchange, the terminal
//! sends numbered inputs and acknowledges outputs. The control region answers with new outputs, and
//! confirms the inputs that it has dealt with. After a failure, the terminal logs on again and
//! repeats the inputs that were not confirmed.
//!
//! An input that is answered without being queued ends the exchange, and no later input is
//! committed before the next exchange. So every input up to the last committed one has either been
//! queued, or has had its answer sent.
//!
//! The decisions are in [`state`], which does no I/O. The other modules carry them out:
//!
//! - [`connection`]: the loop that serves one terminal, and the steps of an exchange.
//! - [`session`]: the terminal's state together with its connections to the queues.
//! - [`names`]: which names a terminal gets.
//! - [`logon`]: logging on, and changing the user.
//! - [`logoff`]: logging off, and losing the connection.
//! - [`input`]: queuing or answering inputs.
//! - [`output`]: reading outputs from the queues.
//! - [`permit`]: what the terminal may do on the queues itself, between two exchanges.
//! - [`commands`]: what the commands do that change their own terminal.
//! - [`committer`]: one commit of inputs, deletions and status.
//! - [`status_store`]: how a terminal's status is stored with the queues.

mod commands;
mod committer;
mod connection;
mod input;
mod logoff;
mod logon;
mod names;
mod output;
mod permit;
mod session;
mod state;
mod status_store;

pub(super) use connection::serve;
pub(super) use names::definition_of;
