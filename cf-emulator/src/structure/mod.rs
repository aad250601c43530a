//! A process's view of one structure, which is a segment of shared memory that holds queues.
//!
//! Nothing here takes the structure's lock.
//!
//! - `mapping` defines [`Structure`], and creates and opens its segment.
//! - `state` tracks the stages of a structure's life, and gives a damaged structure up.
//! - `expansion` keeps a structure small until it has some use.
//! - `slots` is the table of the connectors that use the structure.

mod expansion;
mod mapping;
mod slots;
mod state;

pub(crate) use expansion::Expansion;
pub use mapping::{Structure, StructureState};
pub(crate) use state::HEADER_OVERWRITTEN;
