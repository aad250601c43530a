//! The classes of change to the queues, which decide who may use the last free memory and disk.
//!
//! Producers are refused first and consumers last, so full queues can always be emptied.

/// What a change does to the space in use. A change must leave enough room for changes of every
/// purpose that comes later in this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The change only adds messages.
    Produce,
    /// The change consumes messages and adds others.
    Forward,
    /// The change locks or unlocks messages, or notes an event. It can do without a log record.
    Bookkeeping,
    /// The change moves messages or sets stored values (numbers kept under keys), and adds no
    /// message.
    Rearrange,
    /// The change brings spilled messages back from disk.
    Fetch,
    /// The change ends delays, or sets aside messages that were kept locked for a dead transaction
    /// manager. Neither can happen twice to one message.
    Release,
    /// The change only deletes messages.
    Consume,
}
