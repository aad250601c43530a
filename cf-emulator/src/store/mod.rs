//! The folder on disk that holds one structure's durable data.
//!
//! The folder is called the *store*. The structure is the shared memory that holds the queues.
//!
//! | name in the folder | contents |
//! | --- | --- |
//! | `format` | the version of the stored data, and two random numbers that identify the store |
//! | `fence` | which structure may write the log, and the locks that show who is alive |
//! | `log/` | the log files |
//! | `spill/` | the messages that are on disk alone |
//! | `segment` | a symbolic link to the structure's shared memory |
//!
//! The queue server keeps its checkpoints in the same folder.
//!
//! - `format_file` reads and writes the file `format`.
//! - `fence` maps the file `fence`.
//! - `spill_folder` lends `spill/` to other Unix users.
//! - `folder` defines [`Store`], which creates and opens the whole folder.

mod fence;
mod folder;
mod format_file;
mod spill_folder;

pub use folder::{Store, StoreNumbers};
