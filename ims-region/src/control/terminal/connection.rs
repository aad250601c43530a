//! The loop that serves one terminal (a client) over its connection, one exchange after another.
//!
//! In an exchange, the terminal sends requests (inputs) and acknowledgements, and gets back a
//! delivery of outputs. The loop runs in the control region, the process that terminals connect to.

use std::time::{Duration, Instant};

use irc_xm::Link;
use sharedq_config::Rights;

use super::logoff::CloseReason;
use super::session::TerminalSession;
use crate::control::command_processor::CommandProcessor;
use crate::control::shared_state::ControlRegion;
use crate::error::Error;
use crate::model::protocol::{ControlRefusal, Delivery, Exchange, TerminalIdentity};

/// The longest that one exchange waits for output. A terminal's death is noticed only between
/// exchanges, and its name stays taken until then.
const MAX_OUTPUT_WAIT: Duration = Duration::from_millis(500);

/// Logs a terminal on, and serves it until it logs off or its connection ends.
pub(crate) fn serve(
    control: &ControlRegion,
    commands: &dyn CommandProcessor,
    connection: &mut Link,
    identity: TerminalIdentity,
    rights: Rights,
) -> Result<(), irc_xm::Error> {
    let mut session = match TerminalSession::log_on(control, commands, identity, rights) {
        Ok(session) => session,
        Err(error) => return connection.send_value(&Err::<(), _>(ControlRefusal::from(error))),
    };
    let status = session.state.status();
    control.publish_terminal(status);

    // A terminal that uses the queues directly opens files in the home. Another Unix user cannot do
    // so, and root must not, because any name there may be a symbolic link.
    let is_own_user = connection.partner().uid == nix::unistd::geteuid().as_raw();

    let mut received = connection.call::<Exchange>(&Ok::<_, ControlRefusal>(status), None);
    while let Ok(exchange) = received {
        let is_logoff = exchange.is_logoff;
        let mut delivery = session.run_exchange(exchange).map_err(ControlRefusal::from);
        if is_logoff {
            return finish(session, CloseReason::Logoff, connection, &delivery);
        }
        let Ok(delivered) = &mut delivery else {
            return finish(session, CloseReason::ConnectionLost, connection, &delivery);
        };
        if is_own_user {
            delivered.permit.0 = session.direct_permit();
        }
        received = connection.call(&delivery, None);
    }
    if let Some(running) = session.close(CloseReason::ConnectionLost) {
        running.keep_outputs();
    }
    Ok(())
}

/// Closes the session before it sends the last delivery, so that the terminal's names are free by
/// the time that the terminal hears of the end.
fn finish(
    session: TerminalSession<'_>,
    reason: CloseReason,
    connection: &mut Link,
    last_delivery: &Result<Delivery, ControlRefusal>,
) -> Result<(), irc_xm::Error> {
    let running = session.close(reason);
    let sent = connection.send_value(last_delivery);
    if let Some(running) = running {
        running.keep_outputs();
    }
    sent
}

impl TerminalSession<'_> {
    /// Acts on what the terminal has sent, and returns what to send back.
    fn run_exchange(&mut self, exchange: Exchange) -> Result<Delivery, Error> {
        let max_outputs = exchange.max_outputs;
        let timeout = exchange.wait.min(MAX_OUTPUT_WAIT);
        let is_logoff = exchange.is_logoff;

        self.state.begin_exchange(exchange)?;
        self.work_until_output(max_outputs, timeout)?;
        if is_logoff {
            self.log_off()?;
        }
        let delivery = self.state.take_delivery();
        self.control.publish_terminal(delivery.status);
        Ok(delivery)
    }

    /// Takes inputs and reads outputs in turn, until there is an output to send or the time is up.
    fn work_until_output(&mut self, max_outputs: usize, timeout: Duration) -> Result<(), Error> {
        let start = Instant::now();
        loop {
            self.control.ims.refresh(&mut self.context.snapshot)?;
            self.load_status()?;
            self.take_inputs()?;
            if max_outputs == 0 || self.state.has_outputs() {
                return Ok(());
            }
            let time_left = timeout.saturating_sub(start.elapsed());
            let has_received = self.receive_outputs(max_outputs, time_left)?;
            if self.state.has_outputs() {
                return Ok(());
            }
            // A message that is not sent to the terminal may still have ended the terminal's wait
            // for an answer. The next input then gets its turn even if the time is up.
            if !has_received && start.elapsed() >= timeout {
                return Ok(());
            }
        }
    }
}
