//! Decides when a terminal (a client) uses the queues directly, which saves it a round trip to its
//! control region (its server) for each exchange of inputs and outputs.
//!
//! With each answer, the control region may give a *permit* that names the transactions (kinds of
//! request) whose inputs the terminal may queue itself. A permit ends when an operator changes
//! anything, and after a short time in any case. Whatever a permit does not cover is *relayed*:
//! sent to the control region. So is everything that fails here, and the control region then
//! reports the failure in its usual way.

use std::time::{Duration, Instant};

use sharedq_group::Home;

use super::direct_queues::{CommitFailure, DirectQueues, NextRead, OutputsWanted, RoutedInput};
use super::pending_inputs::PendingInputs;
use crate::model::direct_permit::{DirectPermit, TrailingPermit};
use crate::model::protocol::{Delivery, Exchange, TerminalIdentity};
use crate::model::terminal_status::Status;

/// How long a permit lasts. Some events can only be seen by a request to the control region, such
/// as a late Fast Path reply, which waits in another area of shared memory.
const PERMIT_LIFETIME: Duration = Duration::from_millis(250);

/// A terminal connects to the queues once it has entered this many inputs without a pause. For
/// fewer, connecting would cost more time than it saves.
const BUSY_INPUTS: u64 = 256;

/// A terminal that has entered nothing for this long has made a pause, and disconnects again.
const PAUSE: Duration = Duration::from_secs(1);

/// How long a terminal that could not connect to the queues waits before it tries again.
const OPEN_RETRY_DELAY: Duration = Duration::from_secs(10);

struct TimedPermit {
    permit: DirectPermit,
    expires: Instant,
}

/// The inputs that a terminal has entered, with a permit, since its last pause.
struct InputStreak {
    inputs: u64,
    last_input: Instant,
}

impl InputStreak {
    fn add(&mut self, inputs: u64, now: Instant) {
        if now.duration_since(self.last_input) >= PAUSE {
            self.inputs = 0;
        }
        if inputs != 0 {
            self.inputs += inputs;
            self.last_input = now;
        }
    }

    fn is_busy(&self) -> bool {
        self.inputs >= BUSY_INPUTS
    }
}

/// One terminal's way to the queues that does not go through its control region.
pub(super) struct DirectPath {
    home: Home,
    permit: Option<TimedPermit>,
    queues: Option<DirectQueues>,
    streak: InputStreak,
    next_open: Instant,
    /// How many inputs have been queued on this path.
    pub(super) queued_inputs: u64,
}

impl DirectPath {
    pub(super) fn new(home: &Home) -> Self {
        let now = Instant::now();
        Self {
            home: home.clone(),
            permit: None,
            queues: None,
            streak: InputStreak {
                inputs: 0,
                last_input: now,
            },
            next_open: now,
            queued_inputs: 0,
        }
    }

    /// Gives up the permit, and unlocks the outputs that were read on this path. They will be
    /// delivered again.
    pub(super) fn close(&mut self) {
        self.permit = None;
        self.queues = None;
        self.streak.inputs = 0;
    }

    /// Takes note of a control region's answer, which has confirmed `new_inputs` inputs. Connects
    /// to the queues if the terminal is busy, and disconnects if it no longer is.
    pub(super) fn renew(
        &mut self,
        permit: Option<DirectPermit>,
        new_inputs: u64,
        identity: &TerminalIdentity,
        status: &Status,
    ) {
        let now = Instant::now();
        let permitted_inputs = if permit.is_some() { new_inputs } else { 0 };
        self.streak.add(permitted_inputs, now);
        if let Some(queues) = &self.queues {
            let is_renamed = queues.lterm() != status.lterm;
            let is_idle = !self.streak.is_busy() && !queues.has_locked_outputs();
            if is_renamed || is_idle {
                self.close();
            }
        }
        if let Some(permit) = &permit
            && self.queues.is_none()
            && self.streak.is_busy()
            && now >= self.next_open
        {
            match DirectQueues::open(&self.home, identity, status, permit.server) {
                Ok(queues) => self.queues = Some(queues),
                Err(_) => self.next_open = now + OPEN_RETRY_DELAY,
            }
        }
        let expires = now + PERMIT_LIFETIME;
        self.permit = permit.map(|permit| TimedPermit { permit, expires });
    }

    /// Whether the terminal is connected to the queues, and has a permit that is still valid.
    pub(super) fn is_permitted(&self) -> bool {
        let Some(queues) = &self.queues else {
            return false;
        };
        self.permit
            .as_ref()
            .is_some_and(|timed| queues.is_current(&timed.permit) && Instant::now() < timed.expires)
    }

    /// Removes from `ids` the outputs that were read on this path, and so must be deleted on it.
    pub(super) fn take_acknowledgements(&mut self, ids: &mut Vec<u64>) {
        if let Some(queues) = &mut self.queues {
            queues.take_acknowledgements(ids);
        }
    }

    /// Deletes the acknowledged outputs, which needs no permit. Returns their ids.
    pub(super) fn delete_acknowledged(&mut self) -> Vec<u64> {
        let Some(queues) = &mut self.queues else {
            return Vec::new();
        };
        queues.delete_acknowledged().unwrap_or_else(|_| {
            self.close();
            Vec::new()
        })
    }

    /// Does what the control region would do for `exchange` and the first of `inputs`. The caller
    /// must have checked [`Self::is_permitted`].
    ///
    /// Fails with `NotQueued` if the exchange has to be relayed.
    pub(super) fn exchange(
        &mut self,
        exchange: &Exchange,
        inputs: &PendingInputs,
        status: Status,
    ) -> Result<Delivery, CommitFailure> {
        let timed = self.permit.as_ref().ok_or(CommitFailure::NotQueued)?;
        let queues = self.queues.as_mut().ok_or(CommitFailure::NotQueued)?;
        let routed = route_inputs(&timed.permit, inputs).ok_or(CommitFailure::NotQueued)?;
        let now = Instant::now();
        let has_more_inputs = routed.len() < inputs.len();
        let wait = if has_more_inputs {
            Duration::ZERO
        } else {
            exchange.wait.min(timed.expires.duration_since(now))
        };
        let wanted = OutputsWanted {
            max_outputs: exchange.max_outputs,
            wait,
            unanswered: inputs.unanswered(),
        };
        let delivered = queues.exchange(&routed, status.user, &wanted);
        let queued_inputs = routed.len() as u64;
        let confirmed = routed.last().map_or(0, |input| input.sequence);
        let delivered = delivered.inspect_err(|_| self.close())?;

        self.streak.add(queued_inputs, now);
        self.queued_inputs += queued_inputs;
        match delivered.next {
            NextRead::Direct => {}
            NextRead::Relayed => self.permit = None,
            NextRead::Failed => self.close(),
        }
        Ok(Delivery {
            confirmed,
            deleted: delivered.deleted,
            outputs: delivered.outputs,
            status,
            permit: TrailingPermit(None),
        })
    }

    /// Whether the terminal holds no permit. An expired permit still counts as held.
    pub(super) fn lacks_permit(&self) -> bool {
        self.permit.is_none()
    }
}

/// The inputs for one commit, or `None` if the control region must deal with any of them.
fn route_inputs<'a>(
    permit: &'a DirectPermit,
    inputs: &'a PendingInputs,
) -> Option<Vec<RoutedInput<'a>>> {
    if inputs.has_sent() {
        return None;
    }
    let window = inputs.window();
    let mut routed = Vec::with_capacity(window.len());
    for (sequence, segments) in window {
        routed.push(RoutedInput {
            sequence: *sequence,
            segments,
            route: permit.route_for(segments)?,
        });
    }
    Some(routed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_is_busy_after_enough_inputs_and_until_its_next_pause() {
        let start = Instant::now();
        let mut streak = InputStreak {
            inputs: 0,
            last_input: start,
        };
        streak.add(BUSY_INPUTS - 1, start);
        assert!(!streak.is_busy());
        streak.add(1, start + PAUSE / 2);
        streak.add(0, start + PAUSE);
        assert!(streak.is_busy());
        streak.add(1, start + PAUSE * 2);
        assert!(!streak.is_busy());
    }
}
