//! The log stream that all connectors of a structure share (IBM: the MVS system logger).
//!
//! A record is appended to a buffer in the segment, in the same commit as the change that it
//! describes. Whoever needs it on disk writes the buffer out, for everyone at once. A record's
//! position is its byte offset in the stream, and serves as its sequence number.

mod append;
mod files;
mod flush;
pub mod frame;
mod reader;

pub use append::{MAX_PAYLOAD_BYTES, Payload};
pub(crate) use files::{Provisioner, list};
pub(crate) use flush::Writer;
pub use reader::{End, Log, Strictness};
