//! The configuration of a sharedq group, and the folder in which it lives.
//!
//! [`Config`] is the one model that every process reads. The crate takes its name from PROCLIB,
//! the library in which a mainframe keeps such definitions.

mod check;
mod config;
mod home;
mod name;
mod toml_file;
mod units;

pub use config::{
    Builtin, Config, Durability, Facility, Program, Restart, Structure, Structures, System,
    Transaction,
};
pub use home::{Home, NoHome};
pub use name::{BadName, Name};
pub use toml_file::ConfigError;
pub use units::{parse_size, show_size};
