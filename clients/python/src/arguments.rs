//! Converting the bodies, times and connection settings that Python passes.

use std::path::PathBuf;
use std::time::Duration;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyByteArray, PyBytes, PyMemoryView, PyString};
use sharedq::{Builder, Client, PutOptions};

use crate::exceptions::invalid_error;

/// The bytes of a message or a key. They cannot change, so they can be read while other threads run.
pub(crate) struct Body(PyBackedBytes);

impl FromPyObject<'_, '_> for Body {
    type Error = PyErr;

    fn extract(body: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        Ok(Self(as_bytes(&body)?.into()))
    }
}

impl AsRef<[u8]> for Body {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Encodes text as UTF-8, and copies a `bytearray` or a `memoryview`.
#[pyfunction]
pub(crate) fn as_bytes<'py>(body: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyBytes>> {
    if let Ok(bytes) = body.cast::<PyBytes>() {
        return Ok(bytes.clone());
    }
    if let Ok(text) = body.cast::<PyString>() {
        return text.encode_utf8();
    }
    if body.is_instance_of::<PyByteArray>() || body.is_instance_of::<PyMemoryView>() {
        let copy = body.py().get_type::<PyBytes>().call1((body,))?;
        return Ok(copy.cast_into()?);
    }
    let type_name = body.get_type().name()?;
    Err(PyTypeError::new_err(format!(
        "a message is bytes or text, not {type_name}"
    )))
}

/// The options of a put that is delayed by this many seconds.
pub(crate) fn put_options(delay_seconds: f64) -> PyResult<PutOptions> {
    Ok(PutOptions::default().delay(stored_duration(delay_seconds)?))
}

/// A time from a number of seconds. Infinity, like any huge number, means for ever.
pub(crate) fn duration(seconds: f64) -> PyResult<Duration> {
    if seconds.is_nan() || seconds < 0.0 {
        return Err(invalid_error(format_args!(
            "{seconds} is not a time\n  help: give 0 or more seconds"
        )));
    }
    Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

/// A time that is stored with a message or a key, and so cannot be for ever.
pub(crate) fn stored_duration(seconds: f64) -> PyResult<Duration> {
    let time = duration(seconds)?;
    if time > sharedq::limits::LONGEST_TIME {
        return Err(invalid_error(format_args!(
            "{seconds} s is too long\n  help: give at most ten years"
        )));
    }
    Ok(time)
}

/// A builder for connections. `home` is the folder of the running sharedq, and `access` chooses
/// between shared memory and a socket. `None` leaves the default.
pub(crate) fn builder_for(home: Option<PathBuf>, access: Option<&str>) -> PyResult<Builder> {
    let mut builder = Client::builder();
    if let Some(home) = home {
        builder = builder.home(home);
    }
    if let Some(access) = access {
        builder = builder.access(access.parse().map_err(invalid_error)?);
    }
    Ok(builder)
}
