//! The connections of one Python client: one for each thread of each process that uses the client.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use pyo3::intern;
use pyo3::prelude::*;
use sharedq::{Builder, Client};

use crate::blocking::{SharedConnection, lock, run_blocking};
use crate::exceptions::invalid_error;

/// A connection to the queues. It lasts as long as its thread, or any message that it has locked.
pub(crate) type Connection = SharedConnection<Client>;

/// A connection as a Python object, which a `threading.local` can hold.
#[pyclass(frozen)]
struct ThreadConnection(Arc<Connection>);

/// Makes each thread's connection at its first use, and closes them all.
pub(crate) struct Connections {
    builder: Builder,
    /// A `threading.local`, whose attribute `connection` is a [`ThreadConnection`].
    thread_local: Py<PyAny>,
    /// A thread holds this mutex only while it has the interpreter's lock and runs no Python code,
    /// so a forked child never inherits the mutex locked.
    all: Mutex<Vec<Weak<Connection>>>,
    /// The interpreter's lock orders the accesses to this flag.
    is_closed: AtomicBool,
}

impl Connections {
    pub(crate) fn new(py: Python<'_>, builder: Builder) -> PyResult<Self> {
        let thread_local = py.import("threading")?.call_method0("local")?;
        Ok(Self {
            builder,
            thread_local: thread_local.unbind(),
            all: Mutex::default(),
            is_closed: AtomicBool::new(false),
        })
    }

    /// The calling thread's connection, which is made at its first use and after a fork.
    pub(crate) fn of_this_thread(&self, py: Python<'_>) -> PyResult<Arc<Connection>> {
        self.ensure_open()?;
        let thread_local = self.thread_local.bind(py);
        let attribute = intern!(py, "connection");
        if let Some(stored) = thread_local.getattr_opt(attribute)? {
            let ThreadConnection(connection) = stored.cast::<ThreadConnection>()?.get();
            if connection.is_own() {
                return Ok(Arc::clone(connection));
            }
        }
        let connection = self.connect(py)?;
        thread_local.setattr(attribute, ThreadConnection(Arc::clone(&connection)))?;
        Ok(connection)
    }

    #[cold]
    fn connect(&self, py: Python<'_>) -> PyResult<Arc<Connection>> {
        let builder = self.builder.clone();
        let client = run_blocking(py, || Ok(builder.connect()?))?;
        let connection = Arc::new(Connection::new(client));
        let mut all = lock(&self.all);
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&connection));
        Ok(connection)
    }

    pub(crate) fn ensure_open(&self) -> PyResult<()> {
        if self.is_closed.load(Ordering::Relaxed) {
            return Err(invalid_error("the client is closed\n  help: make another"));
        }
        Ok(())
    }

    /// Closes this process's connections, which unlocks their messages.
    pub(crate) fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.is_closed.store(true, Ordering::Relaxed);
        let all = lock(&self.all).clone();
        for connection in all.iter().filter_map(Weak::upgrade) {
            connection.close(py, |client| {
                drop(client);
                Ok(())
            })?;
        }
        Ok(())
    }
}
