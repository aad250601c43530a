//! The requests (inputs) that a client (a terminal) keeps until its server (a system) confirms that
//! they are queued or answered. If the server dies, the terminal sends them again to the next
//! server.

use std::collections::VecDeque;

use cqs_agent::limits::READ_BYTES;

use crate::model::envelope::Segments;
use crate::model::protocol::MAX_UNCONFIRMED;

/// What the encoding of a segment (one part of an input) may add to its length.
const SEGMENT_OVERHEAD_BYTES: usize = 8;

/// A terminal's unconfirmed inputs, in the order of their numbers.
#[derive(Default)]
pub(super) struct PendingInputs {
    inputs: VecDeque<(u64, Segments)>,
    /// How many of the first inputs have been sent over the present connection.
    sent: usize,
    last_number: u64,
    /// How many inputs, confirmed or not, have had no answer.
    unanswered: usize,
}

impl PendingInputs {
    /// Adds an input, and returns its number.
    pub(super) fn push(&mut self, segments: Segments) -> u64 {
        self.last_number += 1;
        self.unanswered += 1;
        self.inputs.push_back((self.last_number, segments));
        self.last_number
    }

    pub(super) fn len(&self) -> usize {
        self.inputs.len()
    }

    pub(super) fn unanswered(&self) -> usize {
        self.unanswered
    }

    /// Notes that one of the inputs has been answered.
    pub(super) fn count_answer(&mut self) {
        self.unanswered = self.unanswered.saturating_sub(1);
    }

    pub(super) fn numbers(&self) -> impl Iterator<Item = u64> {
        self.inputs.iter().map(|&(number, _)| number)
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.sent < self.inputs.len()
    }

    /// Whether the system has any input that it has not confirmed.
    pub(super) fn has_sent(&self) -> bool {
        self.sent != 0
    }

    /// The first inputs, up to the number and size that may be on their way at one time.
    pub(super) fn window(&self) -> impl ExactSizeIterator<Item = &(u64, Segments)> + Clone {
        let mut count = 0;
        let mut bytes = 0;
        for (_, segments) in self.inputs.iter().take(MAX_UNCONFIRMED) {
            if bytes >= READ_BYTES {
                break;
            }
            for segment in segments {
                bytes += SEGMENT_OVERHEAD_BYTES + segment.len();
            }
            count += 1;
        }
        self.inputs.range(..count)
    }

    /// Copies the next inputs to send, and counts them as sent.
    pub(super) fn take_unsent(&mut self) -> Vec<(u64, Segments)> {
        let unsent: Vec<_> = self.window().skip(self.sent).cloned().collect();
        self.sent += unsent.len();
        assert!(self.sent <= self.inputs.len(), "only kept inputs are sent");
        unsent
    }

    /// Makes every input unsent again, for a new connection.
    pub(super) fn resend_all(&mut self) {
        self.sent = 0;
    }

    /// Forgets the inputs up to and including the number `confirmed`.
    pub(super) fn confirm_through(&mut self, confirmed: u64) {
        let count = self
            .numbers()
            .take_while(|&number| number <= confirmed)
            .count();
        self.inputs.drain(..count);
        // After a failover, the system may confirm inputs that only the old connection carried.
        self.sent = self.sent.saturating_sub(count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn send(inputs: &mut PendingInputs) -> Vec<u64> {
        let sent = inputs.take_unsent();
        sent.into_iter().map(|(number, _)| number).collect()
    }

    #[test]
    fn an_input_is_sent_once_on_each_connection_until_it_is_confirmed() {
        let mut inputs = PendingInputs::default();
        for _ in 0..3 {
            inputs.push(Vec::new());
        }
        assert_eq!(send(&mut inputs), [1, 2, 3]);
        inputs.confirm_through(1);
        inputs.push(Vec::new());
        assert_eq!(send(&mut inputs), [4]);

        inputs.resend_all();
        assert_eq!(send(&mut inputs), [2, 3, 4]);
    }

    #[test]
    fn a_large_input_holds_back_the_next_until_it_is_confirmed() {
        let mut inputs = PendingInputs::default();
        inputs.push(vec![vec![0; READ_BYTES]]);
        inputs.push(Vec::new());
        assert_eq!(send(&mut inputs), [1]);
        assert!(send(&mut inputs).is_empty());
        inputs.confirm_through(1);
        assert_eq!(send(&mut inputs), [2]);
    }
}
