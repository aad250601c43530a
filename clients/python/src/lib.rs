//! The module `sharedq._native`, on which the Python package is built. `_native.pyi` has its types.
//!
//! | module | job |
//! | --- | --- |
//! | `exceptions` | turning errors into the package's exceptions |
//! | `arguments` | converting bodies, times and connection settings |
//! | `blocking` | waiting without the interpreter's lock, while signal handlers still run |
//! | `connections` | giving each thread of each process a connection of its own |
//! | `job` | a message that has been read: finishing it, or giving it back |
//! | `client` | putting and reading messages |
//! | `terminal` | sending transactions, which are requests that a program answers |
//! | `program` | being a program that answers transactions |

#![forbid(unsafe_code)]

mod arguments;
mod blocking;
mod client;
mod connections;
mod exceptions;
mod job;
mod program;
mod terminal;

#[pyo3::pymodule]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        arguments::as_bytes,
        client::{NativeClient, default_home},
        job::{NativeJob, commit_together},
        program::serve,
        terminal::NativeTerminal,
    };

    #[pymodule_init]
    fn init(_: &Bound<'_, PyModule>) -> PyResult<()> {
        sharedq::set_interrupt_check(crate::blocking::has_signal_handler_raised);
        Ok(())
    }
}
