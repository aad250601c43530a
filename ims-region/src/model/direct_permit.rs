//! What a control region (the process that terminals log on to) tells a terminal (a client) so that
//! the terminal can use the queues directly, without a request to the control region.
//!
//! The control region makes every decision. A permit only repeats those decisions that will stay
//! the same until an operator changes something, or the terminal makes its next request.

use bincode::de::Decoder;
use bincode::error::DecodeError;
use bincode::{Decode, Encode};
use cqs_agent::{PutSettings, QueueName};
use sharedq_config::Name;

/// Lets a terminal queue some inputs (requests) itself, and read its own outputs.
#[derive(Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct DirectPermit {
    /// The permit is void once the group's change counter has moved past this count.
    pub(crate) changes: u64,
    /// The queue server, which lets the system's processes in to the queues.
    pub(crate) server: Name,
    /// The transactions (kinds of request) whose inputs the terminal may queue.
    pub(crate) routes: Vec<DirectRoute>,
}

/// Where and how the inputs of one transaction are put.
#[derive(Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct DirectRoute {
    pub(crate) code: Name,
    pub(crate) queue: QueueName,
    pub(crate) prefers_local: bool,
    pub(crate) is_nonrecoverable: bool,
}

impl DirectPermit {
    /// The route for an input that starts with a permitted transaction code, in upper case and with
    /// nothing before it. The control region would queue such an input without editing it.
    pub(crate) fn route_for(&self, segments: &[Vec<u8>]) -> Option<&DirectRoute> {
        let word = segments.first()?.split(u8::is_ascii_whitespace).next()?;
        let mut padded = [b' '; Name::MAX_LEN];
        padded.get_mut(..word.len())?.copy_from_slice(word);
        self.routes
            .iter()
            .find(|route| route.code.padded() == padded)
    }
}

impl DirectRoute {
    pub(crate) fn put_settings(&self) -> PutSettings {
        PutSettings {
            prefers_local: self.prefers_local,
            is_nonrecoverable: self.is_nonrecoverable,
            ..PutSettings::default()
        }
    }
}

/// A permit or none, as the last field of a message. A control region of the first release ends its
/// message before this field, and a terminal of that release ignores the field.
#[derive(Debug, Default, PartialEq, Eq, Encode)]
pub(crate) struct TrailingPermit(pub(crate) Option<DirectPermit>);

impl<Context> Decode<Context> for TrailingPermit {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        match Decode::decode(decoder) {
            Err(DecodeError::UnexpectedEnd { .. }) => Ok(Self(None)),
            decoded => decoded.map(Self),
        }
    }
}

bincode::impl_borrow_decode!(TrailingPermit);

#[cfg(test)]
mod tests {
    use super::*;

    fn permit_for_pay() -> DirectPermit {
        let code = Name::literal("PAY");
        DirectPermit {
            changes: 3,
            server: Name::literal("CQSA"),
            routes: vec![DirectRoute {
                code,
                queue: QueueName::transaction(code),
                prefers_local: true,
                is_nonrecoverable: false,
            }],
        }
    }

    #[test]
    fn only_an_input_that_needs_no_editing_has_a_route() {
        let permit = permit_for_pay();
        let has_route = |text: &str| permit.route_for(&[text.into()]).is_some();
        for text in ["PAY", "PAY 5", "PAY\t5"] {
            assert!(has_route(text), "{text}");
        }
        for text in ["", " PAY", "pay 5", "PA", "PAYS", "PAYMENTSDUE", "/PAY"] {
            assert!(!has_route(text), "{text}");
        }
        assert!(permit.route_for(&[]).is_none());
    }

    #[test]
    fn a_message_can_be_read_whether_or_not_its_sender_or_its_reader_knows_of_permits() {
        let new_message = (7_u64, TrailingPermit(Some(permit_for_pay())));
        let new_bytes = irc_xm::encode(&new_message).unwrap();
        let old_bytes = irc_xm::encode(&7_u64).unwrap();
        let read_as_new = irc_xm::decode::<(u64, TrailingPermit)>;

        assert_eq!(read_as_new(&new_bytes).unwrap(), new_message);
        assert_eq!(read_as_new(&old_bytes).unwrap(), (7, TrailingPermit(None)));
        assert_eq!(irc_xm::decode::<u64>(&new_bytes).unwrap(), 7);
    }
}
