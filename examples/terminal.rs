//! A terminal that keeps several transactions in flight.
//!
//! ```sh
//! sharedq up --detach
//! cargo run --example terminal
//! ```

use std::time::Duration;

use sharedq::Home;
use sharedq::terminal::{Logon, Terminal};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut terminal = Terminal::logon(&Home::from_env()?, Logon::default())?;
    let mut unanswered = 0;
    for input in ["ECHO one", "ECHO two", "ECHO three"] {
        terminal.enter(vec![input.into()])?;
        unanswered += 1;
    }
    while unanswered > 0 {
        for output in terminal.exchange(Duration::from_secs(10))? {
            println!("{}", output.segments.concat().escape_ascii());
            terminal.acknowledge(&output);
            unanswered -= 1;
        }
    }
    terminal.logoff()?;
    Ok(())
}
