//! Running users' commands, so that none of them can hang or harm its caller.
//!
//! A [`Run`] gives one input to one command. [`Exits`] builds the user exits on that.

#![forbid(unsafe_code)]

mod exits;
mod run;

pub use exits::{Exits, NoAnswer};
pub use run::{Confined, Failure, Run};

/// At most 300 characters of `text`, with nothing left in them that could steer a terminal.
pub fn tame(text: &str) -> String {
    let escape =
        |each: char| if each.is_control() { each.escape_default().collect() } else { vec![each] };
    text.chars().take(300).flat_map(escape).collect()
}
