//! The transaction manager (IBM: IMS TM).
//!
//! A [`terminal`] enters a transaction at a system's [`control`] region, which puts it on the
//! shared queues. A dependent [`region`] of any system reads it and runs its [`program`]. The
//! reply and the deletion of the input commit together, and the system at which the terminal is
//! logged on delivers the reply.

#![forbid(unsafe_code)]

pub mod control;
mod envelope;
mod error;
pub mod program;
mod protocol;
pub mod region;
pub mod remote;
pub mod terminal;

pub use error::Error;
