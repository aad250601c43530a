//! The client's side of the queues: a [`Session`], which outlasts the failure of any process of
//! sharedq.
//!
//! | module | purpose |
//! | --- | --- |
//! | `session` | the public requests, each of which is repeated after an interruption |
//! | `commit_and_read` | a commit and a read in one request |
//! | `commit_later` | a commit that returns before it is on disk, and waiting for it |
//! | `options` | how a session connects |
//! | `connection` | connecting again, and making one attempt at a request |
//! | `commit` | one attempt at a commit, and whether an earlier attempt took effect |
//! | `in_flight` | the commits that are not known to be on disk, and what became of each |
//! | `guard` | the stored number that lets a commit take effect only once |
//! | `handshake` | finding a queue server, and agreeing on shared memory (XM) or a socket (SVC) |
//! | `backoff` | pausing between attempts to connect, and giving up |
//! | `rebuild` | replacing the shared memory at an operator's request |

mod backoff;
mod commit;
mod commit_and_read;
mod commit_later;
mod connection;
mod guard;
mod handshake;
mod in_flight;
mod options;
mod rebuild;
mod session;

pub use backoff::{ReconnectBackoff, set_interrupt_check};
pub use in_flight::CommitTicket;
pub use options::SessionOptions;
pub use rebuild::rebuild;
pub use session::Session;
