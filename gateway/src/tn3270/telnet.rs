//! Telnet's framing, and the negotiation of TN3270E (RFC 2355) or else TN3270 (RFC 1576).

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};

use crate::stream::Stream;

/// The most bytes in a record or a subnegotiation. A whole screen has under 2,000.
const RECORD_BYTES: usize = 16 << 10;
/// The most things that a client may say before its first screen.
const NEGOTIATION_STEPS: usize = 64;

const IAC: u8 = 255;
const DONT: u8 = 254;
const DO: u8 = 253;
const WONT: u8 = 252;
const WILL: u8 = 251;
const BEGIN: u8 = 250;
const END: u8 = 240;
const END_OF_RECORD: u8 = 239;

const BINARY: u8 = 0;
const TERMINAL_TYPE: u8 = 24;
const RECORDS: u8 = 25;
const TN3270E: u8 = 40;

const CONNECT: u8 = 1;
const DEVICE_TYPE: u8 = 2;
const FUNCTIONS: u8 = 3;
const IS: u8 = 4;
const REQUEST: u8 = 7;
const SEND: u8 = 8;
/// What precedes 3270 data in TN3270E, when no function has been agreed.
const DATA_HEADER: [u8; 5] = [0; 5];

#[derive(Debug, PartialEq)]
enum Event {
    Option(u8, u8),
    Subnegotiation(Vec<u8>),
    Record(Vec<u8>),
}

#[derive(Default)]
struct Decoder {
    /// What has followed the last IAC, while that is not complete.
    command: Option<Option<u8>>,
    record: Vec<u8>,
    subnegotiation: Option<Vec<u8>>,
}

pub(super) struct Telnet<'a> {
    pub(super) stream: &'a mut Stream,
    decoder: Decoder,
    events: VecDeque<Event>,
    is_extended: bool,
}

fn violation(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what)
}

fn escaped(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes.iter().flat_map(|&byte| std::iter::repeat_n(byte, 1 + usize::from(byte == IAC)))
}

impl Decoder {
    fn take(&mut self, byte: u8) -> io::Result<Option<Event>> {
        match (self.command.take(), byte) {
            (None, IAC) => self.command = Some(None),
            (None, _) | (Some(None), IAC) => {
                let data = self.subnegotiation.as_mut().unwrap_or(&mut self.record);
                if data.len() == RECORD_BYTES {
                    return Err(violation("a record is too long"));
                }
                data.push(byte);
            }
            (Some(None), WILL..=DONT) => self.command = Some(Some(byte)),
            (Some(None), BEGIN) => self.subnegotiation = Some(Vec::new()),
            (Some(None), END) => return Ok(self.subnegotiation.take().map(Event::Subnegotiation)),
            (Some(None), END_OF_RECORD) => {
                return Ok(Some(Event::Record(std::mem::take(&mut self.record))));
            }
            (Some(None), _) => {}
            (Some(Some(verb)), option) => return Ok(Some(Event::Option(verb, option))),
        }
        Ok(None)
    }
}

impl<'a> Telnet<'a> {
    /// Returns the connection, and the name of the device that the client asks to be.
    pub(super) fn negotiate(stream: &'a mut Stream) -> io::Result<(Self, Option<String>)> {
        let mut telnet = Self {
            stream,
            decoder: Decoder::default(),
            events: VecDeque::new(),
            is_extended: false,
        };
        let (mut device, mut agreed) = (None, Vec::new());
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        telnet.stream.send(&[IAC, DO, TN3270E])?;
        for _ in 0..NEGOTIATION_STEPS {
            match telnet.next_event()? {
                Event::Option(WILL, TN3270E) => {
                    telnet.subnegotiate(&[TN3270E, SEND, DEVICE_TYPE])?
                }
                Event::Option(WONT, TN3270E) => telnet.stream.send(&[IAC, DO, TERMINAL_TYPE])?,
                Event::Option(WILL, TERMINAL_TYPE) => telnet.subnegotiate(&[TERMINAL_TYPE, 1])?,
                Event::Option(verb @ (WILL | DO), option @ (BINARY | RECORDS)) => {
                    agreed.push((verb, option))
                }
                Event::Option(WONT | DONT, BINARY | RECORDS | TERMINAL_TYPE) => break,
                Event::Option(verb, option) => telnet.decline(verb, option)?,
                Event::Subnegotiation(said) => match &said[..] {
                    [TN3270E, DEVICE_TYPE, REQUEST, rest @ ..] if is_display(rest) => {
                        let mut parts = rest.splitn(2, |&byte| byte == CONNECT);
                        let (model, name) = (parts.next().unwrap_or_default(), parts.next());
                        device = name.map(text);
                        telnet.subnegotiate(
                            &[
                                &[TN3270E, DEVICE_TYPE, IS],
                                model,
                                &[CONNECT],
                                name.unwrap_or(b"SHAREDQ"),
                            ]
                            .concat(),
                        )?;
                    }
                    [TN3270E, FUNCTIONS, REQUEST, _, ..] => {
                        telnet.subnegotiate(&[TN3270E, FUNCTIONS, REQUEST])?
                    }
                    [TN3270E, FUNCTIONS, answer @ (REQUEST | IS)] => {
                        if *answer == REQUEST {
                            telnet.subnegotiate(&[TN3270E, FUNCTIONS, IS])?;
                        }
                        return Ok((Self { is_extended: true, ..telnet }, device));
                    }
                    [TERMINAL_TYPE, 0, model @ ..] if is_display(model) => {
                        device = model.splitn(2, |&byte| byte == b'@').nth(1).map(text);
                        telnet.stream.send(
                            [DO, WILL]
                                .map(|verb| [IAC, verb, RECORDS, IAC, verb, BINARY])
                                .as_flattened(),
                        )?;
                    }
                    _ => break,
                },
                Event::Record(_) => break,
            }
            if [WILL, DO]
                .iter()
                .all(|&verb| agreed.contains(&(verb, BINARY)) && agreed.contains(&(verb, RECORDS)))
            {
                return Ok((telnet, device));
            }
        }
        telnet
            .stream
            .send(b"This port is for 3270 displays. Use an emulator such as x3270.\r\n")?;
        Err(violation("it is no 3270 display"))
    }

    pub(super) fn send_record(&mut self, data: &[u8]) -> io::Result<()> {
        let header = if self.is_extended { &DATA_HEADER[..] } else { &[] };
        self.stream.send(
            &header
                .iter()
                .copied()
                .chain(escaped(data))
                .chain([IAC, END_OF_RECORD])
                .collect::<Vec<_>>(),
        )
    }

    /// The next record of 3270 data, or `None` if something else has come.
    pub(super) fn next_record(&mut self) -> io::Result<Option<Vec<u8>>> {
        Ok(match self.next_event()? {
            Event::Record(data) if !self.is_extended => Some(data),
            Event::Record(data) => data
                .get(DATA_HEADER.len()..)
                .filter(|_| data[0] == DATA_HEADER[0])
                .map(<[u8]>::to_vec),
            Event::Option(verb, option) => self.decline(verb, option).map(|()| None)?,
            Event::Subnegotiation(_) => None,
        })
    }

    fn next_event(&mut self) -> io::Result<Event> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Ok(event);
            }
            let mut bytes = [0; 2048];
            match self.stream.read(&mut bytes)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => bytes[..count].iter().try_for_each(|&byte| {
                    self.decoder.take(byte).map(|event| self.events.extend(event))
                })?,
            }
        }
    }

    fn decline(&mut self, verb: u8, option: u8) -> io::Result<()> {
        match (verb, option) {
            (_, BINARY | RECORDS | TERMINAL_TYPE | TN3270E) | (WONT | DONT, _) => Ok(()),
            _ => self.stream.send(&[IAC, if verb == DO { WONT } else { DONT }, option]),
        }
    }

    fn subnegotiate(&mut self, data: &[u8]) -> io::Result<()> {
        self.stream.send(
            &[IAC, BEGIN].into_iter().chain(escaped(data)).chain([IAC, END]).collect::<Vec<_>>(),
        )
    }
}

fn is_display(model: &[u8]) -> bool {
    ["IBM-327", "IBM-DYNAMIC"]
        .iter()
        .any(|start| model.to_ascii_uppercase().starts_with(start.as_bytes()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        // `PROPTEST_CASES` makes it a long fuzz.
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn after_any_rubbish_a_record_comes_through_unchanged(
            rubbish in prop::collection::vec(prop_oneof![any::<u8>(), END_OF_RECORD..=IAC], 0..40),
            record in prop::collection::vec(prop_oneof![any::<u8>(), Just(IAC)], 0..40),
        ) {
            let (mut decoder, fence) = (Decoder::default(), [0, 0, IAC, END, IAC, END_OF_RECORD]);
            let bytes = rubbish.into_iter().chain(fence).chain(escaped(&record)).chain([IAC, END_OF_RECORD]);
            prop_assert_eq!(bytes.filter_map(|byte| decoder.take(byte).unwrap()).last(), Some(Event::Record(record)));
        }
    }
}
