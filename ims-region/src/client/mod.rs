//! The APIs with which client programs enter transactions (requests that a program answers) and
//! operator commands.
//!
//! | module | for a program that |
//! | --- | --- |
//! | `terminal` | enters transactions and reads their replies. This is the usual choice. |
//! | `appc` | confirms each reply before the transaction commits |
//! | `remote` | commits its own work together with its inputs |
//! | `operator` | enters operator commands |
//!
//! `pending_inputs` and `seen_outputs` are the state with which a `terminal` client carries on
//! after the server that it talks to has died. `direct_path` decides when a `terminal` client uses
//! the queues itself, without that server, and `direct_queues` does the work on the queues.

pub mod appc;
mod direct_path;
mod direct_queues;
pub mod operator;
mod pending_inputs;
pub mod remote;
mod seen_outputs;
pub mod terminal;
