//! The base class of Python's `Job`, which is a message that has been read, and so locked.
//!
//! A job is *settled* once it has been finished (deleted) or given back.
//!
//! Other threads may use a job while a call on it blocks. So each call copies what it needs, and
//! ends its borrow of the job before it gives up the interpreter's lock or runs Python code.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::{PyBytes, PyDict, PyString, PyTuple, PyType};
use sharedq::Message;

use crate::arguments::{Body, put_options};
use crate::connections::Connection;
use crate::exceptions::invalid_error;

const SETTLED: &str = "the job is no longer locked\n  help: settle each job once";
const MIXED_CONNECTIONS: &str =
    "these jobs cannot commit together\n  help: read them in one thread";

/// A locked message without its body, and the connection that has locked the message.
#[derive(Clone)]
struct Lock {
    connection: Arc<Connection>,
    message: Message,
}

/// A put that is to commit together with a job's deletion.
struct Output {
    queue: PyBackedStr,
    body: Body,
    delay_seconds: f64,
}

/// The state of a job.
#[pyclass(subclass, module = "sharedq._native")]
pub(crate) struct NativeJob {
    /// The message's bytes.
    #[pyo3(get, set)]
    body: Py<PyAny>,
    /// The queue that the message came from.
    #[pyo3(get, set)]
    queue: Py<PyAny>,
    /// The message's id, which is the same at each delivery.
    #[pyo3(get, set)]
    id: u64,
    /// An id that the message shares with the messages that come of it.
    #[pyo3(get, set)]
    unit_of_work: u64,
    /// How often the message has been read, this time included.
    #[pyo3(get, set)]
    deliveries: u32,
    #[pyo3(get, name = "_failures")]
    failures: u32,
    /// A function to call when the job is settled.
    #[pyo3(get, set, name = "_when_settled")]
    when_settled: Option<Py<PyAny>>,
    /// `None` once the job is settled.
    lock: Option<Lock>,
    outputs: Vec<Arc<Output>>,
}

#[pymethods]
impl NativeJob {
    /// Makes a job that has no message. The arguments are for a subclass's `__init__`.
    #[new]
    #[pyo3(signature = (*_arguments, **_keywords))]
    fn new(
        py: Python<'_>,
        _arguments: &Bound<'_, PyTuple>,
        _keywords: Option<&Bound<'_, PyDict>>,
    ) -> Self {
        Self {
            body: py.None(),
            queue: py.None(),
            id: 0,
            unit_of_work: 0,
            deliveries: 0,
            failures: 0,
            when_settled: None,
            lock: None,
            outputs: Vec::new(),
        }
    }

    /// Whether the job has yet to be finished or given back.
    #[getter]
    fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    #[pyo3(name = "_add_put")]
    fn add_put(job: &Bound<'_, Self>, queue: PyBackedStr, body: Body, delay: f64) -> PyResult<()> {
        require_lock(job)?;
        let output = Arc::new(Output {
            queue,
            body,
            delay_seconds: delay,
        });
        job.try_borrow_mut()?.outputs.push(output);
        Ok(())
    }

    /// Takes over the puts of an earlier delivery of the same message.
    #[pyo3(name = "_take_puts_from")]
    fn take_puts_from(&mut self, mut earlier: PyRefMut<'_, Self>) {
        self.outputs = std::mem::take(&mut earlier.outputs);
    }

    /// Deletes the job and makes its puts. The job stays locked after any error.
    #[pyo3(name = "_commit")]
    fn commit(job: &Bound<'_, Self>) -> PyResult<()> {
        let lock = require_lock(job)?;
        let outputs = job.try_borrow()?.outputs.clone();
        delete_and_put(job.py(), &lock.connection, &[lock.message], &outputs)?;
        note_settled(job)
    }

    /// Unlocks the job, and counts a failure if it `has_failed`. Returns whether the message will be
    /// delivered again.
    #[pyo3(name = "_release", signature = (*, has_failed))]
    fn release(job: &Bound<'_, Self>, has_failed: bool) -> PyResult<bool> {
        let lock = require_lock(job)?;
        note_settled(job)?;
        lock.connection.call(job.py(), |client| {
            let locked = client.attach(lock.message);
            if has_failed {
                return locked.retry();
            }
            locked.unlock()?;
            Ok(true)
        })
    }

    /// Unlocks the job, and lets later messages go first for a while.
    #[pyo3(name = "_postpone")]
    fn postpone(job: &Bound<'_, Self>) -> PyResult<()> {
        let lock = require_lock(job)?;
        note_settled(job)?;
        lock.connection
            .call(job.py(), |client| client.attach(lock.message).postpone())
    }
}

impl NativeJob {
    /// Makes an instance of `class`, a subclass, for a message that `connection` has locked.
    pub(crate) fn create<'py>(
        class: &Bound<'py, PyType>,
        connection: Arc<Connection>,
        mut message: Message,
    ) -> PyResult<Bound<'py, Self>> {
        let py = class.py();
        let body = PyBytes::new(py, &std::mem::take(&mut message.body));
        let queue = PyString::new(py, message.queue.as_str());
        let job = class.call0()?.cast_into::<Self>()?;
        *job.try_borrow_mut()? = Self {
            body: body.into_any().unbind(),
            queue: queue.into_any().unbind(),
            id: message.id,
            unit_of_work: message.unit_of_work,
            deliveries: message.deliveries,
            failures: message.failures,
            when_settled: None,
            lock: Some(Lock {
                connection,
                message,
            }),
            outputs: Vec::new(),
        };
        Ok(job)
    }
}

/// Deletes the jobs and makes all their puts, in one commit. The jobs stay locked after any error.
#[pyfunction]
pub(crate) fn commit_together(py: Python<'_>, jobs: Vec<Bound<'_, NativeJob>>) -> PyResult<()> {
    let Some(first_job) = jobs.first() else {
        return Ok(());
    };
    let connection = require_lock(first_job)?.connection;
    let mut messages = Vec::with_capacity(jobs.len());
    let mut outputs = Vec::new();
    for job in &jobs {
        let lock = require_lock(job)?;
        if !Arc::ptr_eq(&lock.connection, &connection) {
            return Err(invalid_error(MIXED_CONNECTIONS));
        }
        messages.push(lock.message);
        outputs.extend_from_slice(&job.try_borrow()?.outputs);
    }
    delete_and_put(py, &connection, &messages, &outputs)?;
    jobs.iter().try_for_each(note_settled)
}

/// Makes one commit. If the commit is refused, the messages stay locked.
fn delete_and_put(
    py: Python<'_>,
    connection: &Connection,
    messages: &[Message],
    outputs: &[Arc<Output>],
) -> PyResult<()> {
    let mut options = Vec::with_capacity(outputs.len());
    for output in outputs {
        options.push(put_options(output.delay_seconds)?);
    }
    connection.call(py, |client| {
        let mut batch = client.batch();
        for message in messages {
            batch = batch.finish(client.attach(message.clone()));
        }
        for (output, options) in outputs.iter().zip(options) {
            batch = batch.put_with(&*output.queue, &output.body, options);
        }
        batch.try_commit().map_err(|(refused, error)| {
            refused.detach();
            error
        })
    })
}

/// A copy of the job's lock, or an error if the job is settled.
fn require_lock(job: &Bound<'_, NativeJob>) -> PyResult<Lock> {
    let lock = job.try_borrow()?.lock.clone();
    lock.ok_or_else(|| invalid_error(SETTLED))
}

fn note_settled(job: &Bound<'_, NativeJob>) -> PyResult<()> {
    let mut state = job.try_borrow_mut()?;
    state.lock = None;
    let when_settled = state.when_settled.take();
    drop(state);
    if let Some(when_settled) = when_settled {
        when_settled.call0(job.py())?;
    }
    Ok(())
}
