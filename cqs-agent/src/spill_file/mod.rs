//! Spill files, which hold the deep parts of long queues when those do not fit in the memory
//! budget.
//!
//! A spill file has ready messages of one queue, in order. It is written once, flushed, and never
//! changed. Its records are framed like the log's, and each is called a *chunk*. A chunk is the
//! amount that leaves memory, or returns to it, in one step.
//!
//! A file alone proves nothing. The log says which of its chunks belong to a queue, and consecutive
//! chunks of that kind form a *run*.
//!
//! | module | purpose |
//! | --- | --- |
//! | `folder` | naming, listing and deleting the files |
//! | `chunk` | reading and checking a chunk |
//! | `writer` | making a file |

mod chunk;
mod folder;
mod writer;

pub(crate) use chunk::{CHUNK_BYTES, CHUNK_MESSAGES, Chunk, RunChunks};
pub(crate) use folder::{delete_unused_files, file_path, list_files, pin_files};
pub(crate) use writer::{SpillFileWriter, copy_runs};
