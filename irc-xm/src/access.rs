//! The two paths, and asking for one.

use std::fmt;
use std::str::FromStr;

/// The path that a caller asks for (IBM: ACCESSMETHOD).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// XM if it can be had, else SVC.
    #[default]
    Auto,
    /// XM, or an error.
    Xm,
    /// SVC.
    Svc,
}

/// The way that data takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// Through shared memory, with no system call while both ends are awake (IBM: cross-memory).
    Xm,
    /// Through the kernel, by a Unix socket (IBM: supervisor call).
    Svc,
}

impl FromStr for Access {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "auto" | "" => Ok(Self::Auto),
            "xm" => Ok(Self::Xm),
            "svc" => Ok(Self::Svc),
            _ => Err("expected `auto`, `xm` or `svc`"),
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Auto => "auto",
            Self::Xm => "xm",
            Self::Svc => "svc",
        })
    }
}

impl fmt::Display for Path {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Xm => Access::Xm.fmt(formatter),
            Self::Svc => Access::Svc.fmt(formatter),
        }
    }
}
