//! Accepting the callers of a control region, which is the server process of one system (one
//! instance of the transaction manager). A caller is a terminal (a client that enters requests), a
//! region (a process that runs programs) or an operator.

use std::sync::Arc;
use std::thread;

use cqs_agent::guests;
use irc_xm::Link;

use super::command_processor::CommandProcessor;
use super::shared_state::ControlRegion;
use super::{admission, fast_path, region_sign_on, terminal};
use crate::error::Error;
use crate::model::protocol::{self, ControlClient, ControlRefusal, GREETING_TIMEOUT, Greeting};

/// Starts to accept IRC connections (direct channels between two processes) under the system's
/// name. Each caller gets a thread of its own.
pub(super) fn start(
    control: &Arc<ControlRegion>,
    commands: &'static dyn CommandProcessor,
) -> Result<(), Error> {
    let ims = &control.ims;
    let directory = protocol::directory(&ims.home);
    let listener = directory.logon(ims.name().as_str(), irc_xm::Logon::open())?;

    let shared_control = Arc::clone(control);
    let serve = move |mut connection| {
        // A caller that dies or breaks the protocol only ends its own thread.
        let _ = serve_caller(&shared_control, commands, &mut connection);
    };
    // Guests are Unix users other than the one who runs sharedq. They connect by a socket of their
    // own.
    let snapshot = ims.snapshot()?;
    let access_lists = &snapshot.catalog.config.access;
    guests::serve_guests(&directory, ims.name(), access_lists, serve.clone());
    thread::spawn(move || listener.serve(serve));
    Ok(())
}

/// Reads a caller's greeting (its first message), and serves the caller until it has finished.
fn serve_caller(
    control: &Arc<ControlRegion>,
    commands: &dyn CommandProcessor,
    connection: &mut Link,
) -> Result<(), irc_xm::Error> {
    let greeting: Greeting = connection.receive_value(Some(GREETING_TIMEOUT))?;
    let rights = match admission::admit(&control.ims, connection, &greeting) {
        Ok(rights) => rights,
        Err(refusal) => return connection.send_value(&Err::<(), _>(refusal)),
    };
    match greeting.client {
        ControlClient::Terminal(identity) => {
            terminal::serve(control, commands, connection, identity, rights)
        }
        ControlClient::Region(requested) => region_sign_on::serve(control, connection, requested),
        ControlClient::FastPath { program, region } => {
            fast_path::serve(control, connection, program, region)
        }
        ControlClient::Operator { text, requester } => {
            let response = commands.run_for_operator(control, &text, requester);
            connection.send_value(&response.map_err(ControlRefusal::from))
        }
        ControlClient::Statistics => {
            let answer = Ok::<(), ControlRefusal>(());
            connection.send_value_with(&answer, &[control.ims.stats.descriptor()])
        }
    }
}
