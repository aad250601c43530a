//! The programs that are part of sharedq.

use proclib::Builtin;

use crate::program::{IoPcb, Outcome, text_after_code};

pub(super) fn program(which: Builtin) -> fn(&mut IoPcb<'_>) -> Outcome {
    match which {
        Builtin::Echo => echo,
    }
}

fn echo(io: &mut IoPcb<'_>) -> Outcome {
    while let Some(first) = io.get_unique()? {
        io.insert(text_after_code(&first))?;
        while let Some(segment) = io.get_next()? {
            io.insert(&segment)?;
        }
    }
    Ok(())
}
