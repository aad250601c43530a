//! The contents of a structure: messages in queues, and the monitors and timers on them.
//!
//! A structure is one segment of shared memory, and a connector is a thread that uses it. A monitor
//! is a connector's request to be woken when a queue gets a message.
//!
//! In IBM's words, an *entry* is one message, and a *sublist* is one queue, which is named by a
//! key. Everything here is kept in *blocks* of shared memory, which point to each other
//! by number. That memory may be damaged, so every pointer is checked before it is followed.
//!
//! Foundations:
//!
//! - `pages` allocates the pages of the memory, and `blocks` cuts them into blocks.
//! - `headroom` keeps some of them back for consumers, and says when the structure should grow.
//! - `linked_list` links blocks into lists, and searches the chains of the hash tables.
//! - `hash` is the hash function of those tables.
//! - `handles` defines [`Entry`] and [`Sublist`], which stand for checked blocks.
//!
//! Messages and queues:
//!
//! - `metadata` is what is known of a message apart from its bytes.
//! - `body_layout` divides a message's bytes among blocks and pages.
//! - `body` writes those bytes and copies them out.
//! - `place` moves an entry between the states ready, locked, delayed and so on.
//! - `entry` inserts, transfers and deletes entries.
//! - `sublist` finds, makes and frees sublists.
//! - `runs` keeps track of the parts of a sublist that are *spilled*, and so are on disk alone.
//! - `timers` finds the delayed entries whose time has come.
//! - `stored_values` remembers numbers under keys, in the same commits as the messages.
//!
//! Waiting for messages:
//!
//! - `monitor` wakes one waiter when a sublist gets an entry.
//! - `interest` chooses among the sublists that a connector waits on.
//! - `concurrency` limits how many connectors work on one sublist at once.
//! - `departure` clears up after a connector that has left or died.
//!
//! Space and soundness:
//!
//! - `tier` names the accounts that a sublist's space is charged to.
//! - `usage` reports how full those accounts are.
//! - `overflow` keeps one runaway queue from stopping the others.
//! - `budget` says when messages should be spilled.
//! - `audit` and `memory_audit` check every invariant.

mod audit;
mod blocks;
mod body;
mod body_layout;
mod budget;
mod concurrency;
mod departure;
mod entry;
mod handles;
mod hash;
mod headroom;
mod interest;
mod linked_list;
mod memory_audit;
mod metadata;
mod monitor;
mod overflow;
mod pages;
mod place;
mod runs;
mod stored_values;
mod sublist;
mod tier;
mod timers;
mod usage;

pub use body::Body;
pub use body_layout::MemoryEstimate;
pub use budget::{BudgetUse, SpillScope, SpillUsage};
pub use concurrency::Concurrency;
pub use handles::{Entry, Sublist, SublistKey};
pub use runs::{MAX_SPILLED_PER_QUEUE, NotedRun, RunPlacement, RunsAround};

pub use interest::{ChosenSublist, InterestTerms};
pub use metadata::{MessageMetadata, NONRECOVERABLE};
pub use monitor::Waiting;
pub use place::Place;
pub use stored_values::ValueKey;
pub use tier::Tier;
pub use usage::Usage;
