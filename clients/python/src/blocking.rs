//! Making blocking calls without the interpreter's lock, while Python's signal handlers still run.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering};
// Python programs fork. parking_lot keeps its waiters in a global table, which a forked child could
// inherit locked, so this module uses the standard library's mutex.
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use sharedq::{Error, TransactionError};
use shm_layout::ForkGuard;

use crate::arguments::duration;
use crate::exceptions::to_exception;

/// A long wait is made in parts of this length, and signal handlers run between the parts.
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

const CLOSED: &str = "the connection is closed\n  help: open another";
const REENTERED: &str = "a signal's handler cannot use the connection that it has interrupted\n  \
                         help: set a flag, or raise";

thread_local! {
    /// The exception that a signal handler has raised in the middle of this thread's call.
    static PENDING_EXCEPTION: RefCell<Option<PyErr>> = const { RefCell::new(None) };
}

/// No thread has this number.
const NO_THREAD: usize = 0;

/// A number that no other living thread has: the address of one of this thread's own variables. It
/// is cheaper to get than a `ThreadId`, and fits in an atomic.
fn thread_number() -> usize {
    PENDING_EXCEPTION.with(|variable| std::ptr::from_ref(variable).addr())
}

/// Runs `call` while other Python threads go on. If a signal handler has raised an exception
/// meanwhile, that exception takes the place of the result.
pub(crate) fn run_blocking<R: Send>(
    py: Python<'_>,
    call: impl FnOnce() -> Result<R, TransactionError> + Send,
) -> PyResult<R> {
    let result = py.detach(call);
    if let Some(exception) = PENDING_EXCEPTION.take() {
        return Err(exception);
    }
    result.map_err(|error| to_exception(py, &error))
}

/// Runs any pending signal handlers, and returns whether one has raised an exception. The client
/// calls this while it waits for a group that is restarting, and gives up if so.
pub(crate) fn has_signal_handler_raised() -> bool {
    if PENDING_EXCEPTION.with_borrow(Option::is_none) {
        let exception = Python::try_attach(|py| py.check_signals().err());
        PENDING_EXCEPTION.set(exception.flatten());
    }
    PENDING_EXCEPTION.with_borrow(Option::is_some)
}

/// A connection that Python's threads take turns to use, until it is closed.
pub(crate) struct SharedConnection<T> {
    /// A forked child must not wait for the mutex, because the thread that holds the mutex may not
    /// exist in the child.
    fork_guard: ForkGuard,
    /// The number of the thread that is in a call. A signal handler on that thread would wait for
    /// itself. Relaxed accesses are enough, because a thread looks only for what it wrote itself.
    calling_thread: AtomicUsize,
    /// `None` once the connection is closed.
    connection: Mutex<Option<T>>,
}

impl<T: Send> SharedConnection<T> {
    pub(crate) fn new(connection: T) -> Self {
        Self {
            fork_guard: ForkGuard::new(),
            calling_thread: AtomicUsize::new(NO_THREAD),
            connection: Mutex::new(Some(connection)),
        }
    }

    /// Whether this process made the connection, and did not inherit it by a fork.
    pub(crate) fn is_own(&self) -> bool {
        !self.fork_guard.has_forked()
    }

    /// Runs `call` with the connection, once no other thread is using it.
    pub(crate) fn call<R: Send, E: Into<TransactionError>>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut T) -> Result<R, E> + Send,
    ) -> PyResult<R> {
        self.with_lock(py, |connection| match connection {
            Some(connection) => call(connection).map_err(Into::into),
            None => Err(Error::Invalid(CLOSED.into()).into()),
        })
    }

    /// Repeats `attempt` until it gives a value or the timeout has passed. Each attempt is told how
    /// long it may wait. A timeout of `None` waits for ever.
    pub(crate) fn wait_for<R: Send, E: Into<TransactionError>>(
        &self,
        py: Python<'_>,
        timeout_seconds: Option<f64>,
        attempt: impl Fn(&mut T, Duration) -> Result<Option<R>, E> + Sync,
    ) -> PyResult<Option<R>> {
        let start = Instant::now();
        let timeout = duration(timeout_seconds.unwrap_or(f64::INFINITY))?;
        let mut time_left = timeout;
        loop {
            let wait = time_left.min(SIGNAL_CHECK_INTERVAL);
            let found = self.call(py, |connection| attempt(connection, wait))?;
            if found.is_some() || wait == time_left {
                return Ok(found);
            }
            py.check_signals()?;
            time_left = timeout.saturating_sub(start.elapsed());
        }
    }

    /// Passes the connection to `shut_down`. Does nothing the second time, or in a forked child.
    pub(crate) fn close(
        &self,
        py: Python<'_>,
        shut_down: impl FnOnce(T) -> Result<(), TransactionError> + Send,
    ) -> PyResult<()> {
        if !self.is_own() {
            return Ok(());
        }
        self.with_lock(py, |connection| match connection.take() {
            Some(connection) => shut_down(connection),
            None => Ok(()),
        })
    }

    fn with_lock<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut Option<T>) -> Result<R, TransactionError> + Send,
    ) -> PyResult<R> {
        let this_thread = thread_number();
        run_blocking(py, || {
            if !self.is_own() {
                return Err(Error::Forked.into());
            }
            if self.calling_thread.load(Ordering::Relaxed) == this_thread {
                return Err(Error::Invalid(REENTERED.into()).into());
            }
            let mut connection = lock(&self.connection);
            self.calling_thread.store(this_thread, Ordering::Relaxed);
            let result = call(&mut connection);
            self.calling_thread.store(NO_THREAD, Ordering::Relaxed);
            result
        })
    }
}

/// Locks `mutex`, even if a thread has panicked while it held the mutex.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
