//! The C client. `include/sharedq.h` describes each function.
//!
//! # Safety
//!
//! A pointer is null or is what the header says: a string ends in a zero, a buffer has its stated
//! length, and a handle has come from this library and has not been freed. `Option<&T>` and
//! `Option<Box<T>>` stand for such pointers.

mod border;
mod queues;
mod terminal;
