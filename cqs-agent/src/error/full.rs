//! Telling what was full when a request was refused.
//!
//! [`Error::Full`] was released with only a text, and other processes send it in that form. So the
//! resource is recognized by the first words of the text, which contain no name that a user chose,
//! apart from the name of a structure (the queues' shared memory). The system tests fill each
//! resource and check the result.

use super::Error;

/// What had no room for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FullResource {
    /// One queue has used up its share of the shared memory. Other queues still take messages.
    Queue,
    /// The shared memory is full for every queue.
    Memory,
    /// The file system that holds the log is full, or a limit on the size of files is reached.
    Disk,
    /// The shared memory has as many connections as it can take.
    Connections,
}

impl FullResource {
    /// The resource that the text of a `Full` error is about.
    pub(crate) fn named_in(text: &str) -> Self {
        let first_words: Vec<&str> = text.split(' ').take(5).collect();
        match first_words[..] {
            ["structure", _, "is", "full", "for"] | ["the", "overflow", "structure", ..] => {
                FullResource::Queue
            }
            ["structure", _, "is", "full:", ..] | ["cannot", "allocate", "structure", ..] => {
                FullResource::Memory
            }
            ["structure", _, "has", _, "clients,"] => FullResource::Connections,
            _ => FullResource::Disk,
        }
    }
}

impl Error {
    /// What was full, if this is [`Error::Full`].
    pub fn full_resource(&self) -> Option<FullResource> {
        match self {
            Self::Full(text) => Some(FullResource::named_in(text)),
            _ => None,
        }
    }
}
