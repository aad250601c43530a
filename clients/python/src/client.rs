//! The native half of Python's `Client`: the calls that put, read and manage messages.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyTuple, PyType};
use sharedq::{Locked, QueueKind, QueueStatus, RetryPolicy, Shelf, Wait};

use crate::arguments::{Body, builder_for, duration, put_options, stored_duration};
use crate::connections::Connections;
use crate::exceptions::invalid_error;
use crate::job::NativeJob;

/// The home (the folder of a running sharedq) that a client uses if it names none.
#[pyfunction]
pub(crate) fn default_home() -> PyResult<OsString> {
    let home = sharedq::Home::from_env().map_err(invalid_error)?;
    Ok(home.path().into())
}

/// The attributes of Python's `Retry`. The times are in seconds.
#[derive(FromPyObject)]
struct PythonRetry {
    attempts: u32,
    backoff: f64,
    max_backoff: f64,
    lock_timeout: Option<f64>,
}

impl PythonRetry {
    fn to_policy(&self) -> PyResult<RetryPolicy> {
        let mut policy = RetryPolicy::default();
        policy.attempts = self.attempts;
        policy.backoff = duration(self.backoff)?;
        policy.max_backoff = duration(self.max_backoff)?;
        policy.lock_timeout = self.lock_timeout.map(duration).transpose()?;
        Ok(policy)
    }
}

/// The queues of one group, for any thread and any forked child. All times are in seconds.
#[pyclass(frozen)]
pub(crate) struct NativeClient {
    connections: Connections,
    /// The subclass of [`NativeJob`] that reads return.
    job_class: Py<PyType>,
}

#[pymethods]
impl NativeClient {
    /// Connects the calling thread at once, so that a group that is not running is reported here.
    #[new]
    fn new(
        py: Python<'_>,
        home: Option<PathBuf>,
        access: Option<&str>,
        retry: PythonRetry,
        job_class: Py<PyType>,
    ) -> PyResult<Self> {
        let policy = retry.to_policy()?;
        let builder = builder_for(home, access)?.retry(policy);
        let connections = Connections::new(py, builder)?;
        connections.of_this_thread(py)?;
        Ok(Self {
            connections,
            job_class,
        })
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.connections.close(py)
    }

    fn put(&self, py: Python<'_>, queue: &str, body: Body, delay: f64) -> PyResult<()> {
        let connection = self.connections.of_this_thread(py)?;
        let options = put_options(delay)?;
        connection.call(py, |client| client.put_with(queue, &body, options))
    }

    /// Puts all that the iterable `bodies` yields, in one commit.
    fn put_many(
        &self,
        py: Python<'_>,
        queue: &str,
        bodies: &Bound<'_, PyAny>,
        delay: f64,
    ) -> PyResult<()> {
        let connection = self.connections.of_this_thread(py)?;
        let bodies: Vec<Body> = bodies
            .try_iter()?
            .map(|body| body?.extract())
            .collect::<PyResult<_>>()?;
        if bodies.is_empty() {
            return Ok(());
        }
        let options = put_options(delay)?;
        connection.call(py, |client| {
            let mut batch = client.batch();
            for body in &bodies {
                batch = batch.put_with(queue, body, options);
            }
            batch.commit()
        })
    }

    /// Returns whether the message was put.
    fn put_once(
        &self,
        py: Python<'_>,
        queue: &str,
        body: Body,
        key: Body,
        remember: f64,
        delay: f64,
    ) -> PyResult<bool> {
        let connection = self.connections.of_this_thread(py)?;
        let options = put_options(delay)?;
        let retention = stored_duration(remember)?;
        connection.call(py, |client| {
            client.put_once(queue, &key, retention, &body, options)
        })
    }

    /// Locks one message of `queue` or of one of the `others`.
    fn read<'py>(
        &self,
        py: Python<'py>,
        queue: &str,
        others: &Bound<'py, PyTuple>,
        timeout: Option<f64>,
    ) -> PyResult<Option<Bound<'py, NativeJob>>> {
        let connection = self.connections.of_this_thread(py)?;
        let message = if others.is_empty() {
            connection.wait_for(py, timeout, |client, wait| {
                let locked = client.read(queue, Wait::For(wait));
                locked.map(|locked| locked.map(Locked::detach))
            })?
        } else {
            let others: Vec<PyBackedStr> = others.extract()?;
            let mut queues = vec![queue];
            queues.extend(others.iter().map(|other| &**other));
            connection.wait_for(py, timeout, |client, wait| {
                let locked = client.read_any(&queues, Wait::For(wait));
                locked.map(|locked| locked.map(Locked::detach))
            })?
        };
        // Another thread may have closed the client, which unlocks the message that was just read.
        self.connections.ensure_open()?;
        message
            .map(|message| NativeJob::create(self.job_class.bind(py), connection, message))
            .transpose()
    }

    /// Locks up to `count` messages, and waits only for the first.
    fn read_many<'py>(
        &self,
        py: Python<'py>,
        queue: &str,
        count: usize,
        timeout: Option<f64>,
    ) -> PyResult<Vec<Bound<'py, NativeJob>>> {
        let connection = self.connections.of_this_thread(py)?;
        let messages = connection.wait_for(py, timeout, |client, wait| {
            let locked = client.read_many(queue, count, Wait::For(wait))?;
            let messages: Vec<_> = locked.into_iter().map(Locked::detach).collect();
            Ok::<_, sharedq::Error>((!messages.is_empty()).then_some(messages))
        })?;
        // Another thread may have closed the client, which unlocks the messages that were just read.
        self.connections.ensure_open()?;
        let job_class = self.job_class.bind(py);
        messages
            .unwrap_or_default()
            .into_iter()
            .map(|message| NativeJob::create(job_class, Arc::clone(&connection), message))
            .collect()
    }

    /// How many of a queue's messages are ready, locked, delayed and suspended (set aside after too
    /// many failures).
    fn counts(&self, py: Python<'_>, queue: &str) -> PyResult<(u32, u32, u32, u32)> {
        let connection = self.connections.of_this_thread(py)?;
        let report = connection.call(py, |client| client.status_of(queue))?;
        let status_on = |shelf| {
            report.queues.iter().find(|status| {
                status.name.shelf() == shelf && status.name.kind() == QueueKind::Plain
            })
        };
        let suspended = status_on(Shelf::Suspended).map_or(0, QueueStatus::total);
        Ok(match status_on(Shelf::Live) {
            Some(live) => (live.ready, live.locked, live.delayed, suspended),
            None => (0, 0, 0, suspended),
        })
    }

    fn purge(&self, py: Python<'_>, queue: &str) -> PyResult<u64> {
        let connection = self.connections.of_this_thread(py)?;
        connection.call(py, |client| client.purge(queue))
    }
}
