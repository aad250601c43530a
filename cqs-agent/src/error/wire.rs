//! How an [`Error`] is sent to another process.

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};

use super::Error;

/// The variants that every release understands. Their order is part of the protocol.
#[derive(Encode, Decode)]
enum WireError {
    NotRunning(String),
    Invalid(String),
    TooLarge { len: u64 },
    Full(String),
    LockLost { id: u64 },
    Denied(String),
    Stalled(String),
    Failed(String),
    OutcomeUnknown(String),
    Forked,
    Interrupted,
}

impl Encode for Error {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        let wire_error = match self.clone() {
            Self::NotRunning(text) => WireError::NotRunning(text),
            Self::Invalid(text) => WireError::Invalid(text),
            Self::TooLarge { len } => WireError::TooLarge { len },
            Self::Full(text) => WireError::Full(text),
            Self::LockLost { id } => WireError::LockLost { id },
            Self::Denied(text) => WireError::Denied(text),
            Self::Stalled(text) => WireError::Stalled(text),
            Self::Failed(text) => WireError::Failed(text),
            Self::Io(error) => WireError::Failed(error.to_string()),
            Self::OutcomeUnknown(text) => WireError::OutcomeUnknown(text),
            Self::CommitLost => WireError::Failed(self.to_string()),
            Self::Forked => WireError::Forked,
            Self::Interrupted => WireError::Interrupted,
        };
        wire_error.encode(encoder)
    }
}

impl<Context> Decode<Context> for Error {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        Ok(match WireError::decode(decoder)? {
            WireError::NotRunning(text) => Self::NotRunning(text),
            WireError::Invalid(text) => Self::Invalid(text),
            WireError::TooLarge { len } => Self::TooLarge { len },
            WireError::Full(text) => Self::Full(text),
            WireError::LockLost { id } => Self::LockLost { id },
            WireError::Denied(text) => Self::Denied(text),
            WireError::Stalled(text) => Self::Stalled(text),
            WireError::Failed(text) => Self::Failed(text),
            WireError::OutcomeUnknown(text) => Self::OutcomeUnknown(text),
            WireError::Forked => Self::Forked,
            WireError::Interrupted => Self::Interrupted,
        })
    }
}

bincode::impl_borrow_decode!(Error);

#[cfg(test)]
mod tests {
    use std::error::Error as _;
    use std::io;

    use super::*;

    #[test]
    fn an_io_error_keeps_its_source_here_and_is_sent_as_the_released_failure() {
        let describe = cf_emulator::Error::io("read", "log".as_ref());
        let error = Error::from(describe(io::Error::from_raw_os_error(5)));
        let source = error.source().unwrap().downcast_ref::<io::Error>();
        assert_eq!(source.unwrap().raw_os_error(), Some(5));

        let bytes = irc_xm::encode(&error).unwrap();
        assert_eq!(bytes[0], 7);
        let received: Error = irc_xm::decode(&bytes).unwrap();
        assert_eq!(received, Error::Failed(error.to_string()));
    }
}
