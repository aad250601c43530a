//! Sessions: links that a connection manager keeps up, and lends out for conversations.
//!
//! The end that connects a session [allocates](Manager::allocate) it and names a task. The other
//! end attaches that [`Task`] when the first input arrives. A conversation can take syncpoints, at
//! which the work of both ends commits or neither's does, whoever dies when.
//!
//! ```
//! use irc_xm::session::{Flow, Manager};
//! use irc_xm::{Access, Directory};
//!
//! # fn main() -> Result<(), irc_xm::Error> {
//! # let folder = tempfile::tempdir().unwrap();
//! # let ledgers = folder.path();
//! let directory = Directory::at(folder.path());
//! let _server = Manager::plan(&directory, "BACK", ledgers)
//!     .accept_from("FRONT", 2)
//!     .task("LENGTH", |task| {
//!         while let Flow::Data(input) = task.read()? {
//!             task.write(input.len().to_string().as_bytes())?;
//!         }
//!         Ok(())
//!     })
//!     .start()?;
//!
//! let front = Manager::plan(&directory, "FRONT", ledgers).connect_to("BACK", 2, Access::Auto).start()?;
//! let mut conversation = front.allocate("BACK", "LENGTH", None)?;
//! assert_eq!(conversation.converse(b"four")?, b"4");
//! conversation.free()
//! # }
//! ```

mod conversation;
mod frame;
mod ledger;
mod manager;
mod plan;
mod recovery;
mod syncpoint;
mod task;

pub use conversation::{Conversation, Decider};
pub use manager::Manager;
pub use plan::Plan;
pub use recovery::{Recovery, Verdict};
pub use syncpoint::{Resource, Unit};
pub use task::{Flow, Task, TaskResult};
