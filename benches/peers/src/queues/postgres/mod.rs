//! Runs the benchmark on a table of PostgreSQL, which is read with `FOR UPDATE SKIP LOCKED`.
//!
//! - `client` has the table and its statements.
//! - `server` makes a private database cluster, and runs its server.

mod client;
mod server;

pub use client::connect;
pub use server::serve;
