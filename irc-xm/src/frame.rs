//! Turning values into messages and back. Nothing that is stored may use this encoding.

use bincode::config::{Config, standard};
use bincode::{Decode, Encode};

use crate::error::Error;
use crate::link::MAX_MESSAGE_BYTES;

/// The limit stops a false length from causing a large allocation.
fn encoding() -> impl Config {
    standard().with_limit::<{ 2 * MAX_MESSAGE_BYTES }>()
}

/// Replaces the contents of `buffer` with `value`.
pub(crate) fn encode(value: &impl Encode, buffer: &mut Vec<u8>) -> Result<(), Error> {
    buffer.clear();
    match bincode::encode_into_std_write(value, buffer, encoding()) {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::Protocol(error.to_string())),
    }
}

/// Bytes after the value are ignored, so a later version can add fields at the end.
pub(crate) fn decode<T: Decode<()>>(message: &[u8]) -> Result<T, Error> {
    match bincode::decode_from_slice(message, encoding()) {
        Ok((value, _)) => Ok(value),
        Err(error) => Err(Error::Protocol(format!("a message cannot be decoded: {error}"))),
    }
}
