//! The description of some messages that have left shared memory for a file.
//!
//! When the queues pass their memory budget, the deep part of a long queue is *spilled*: it is
//! written to *spill files*, and only a short description of each file's messages stays in memory.
//! A message's *rank* is the number by which its queue is sorted.

/// How many words a stored [`Run`] has.
pub const RUN_WORDS: usize = 7;

/// Ready messages of one queue that follow one another in a spill file, in the order of their
/// ranks. The ranks of two runs of a queue never overlap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run {
    /// The number that names the file.
    pub file: u64,
    /// The offset in the file of the first record.
    pub start: u32,
    /// The offset after the last record.
    pub end: u32,
    /// How many messages there are.
    pub count: u32,
    /// The space that the messages are charged, if the structure has a `size`.
    pub units: u32,
    /// No message of the run has a lower rank.
    pub first_rank: u64,
    /// The rank of the last message.
    pub last_rank: u64,
    /// When the first message was put. After a fetch from the front of the run, this is the time at
    /// which the last fetched message was put.
    pub first_put_ms: u64,
    /// When the last message was put.
    pub last_put_ms: u64,
}

impl Run {
    /// How much of its file the run covers.
    pub fn bytes(&self) -> u32 {
        self.end.saturating_sub(self.start)
    }

    /// Whether `next` starts in the same file, just where this run ends.
    pub fn is_followed_by(&self, next: &Self) -> bool {
        self.file == next.file && self.end == next.start
    }

    /// This run, which may be empty, together with the run that follows it.
    #[must_use]
    pub fn joined(self, next: Self) -> Self {
        if self.count == 0 {
            return next;
        }
        Self {
            end: next.end,
            count: self.count.saturating_add(next.count),
            units: self.units.saturating_add(next.units),
            last_rank: next.last_rank,
            last_put_ms: next.last_put_ms,
            ..self
        }
    }

    /// What is left of this run without its first part, `front`. Returns `None` if nothing is.
    pub fn without(self, front: Self) -> Option<Self> {
        if front.end >= self.end {
            return None;
        }
        Some(Self {
            start: front.end,
            count: self.count.saturating_sub(front.count),
            units: self.units.saturating_sub(front.units),
            first_rank: front.last_rank.saturating_add(1),
            first_put_ms: front.last_put_ms,
            ..self
        })
    }

    /// The run as the log, the checkpoints and shared memory store it.
    pub fn to_words(self) -> [u64; RUN_WORDS] {
        [
            self.file,
            u64::from(self.end) << 32 | u64::from(self.start),
            u64::from(self.units) << 32 | u64::from(self.count),
            self.first_rank,
            self.last_rank,
            self.first_put_ms,
            self.last_put_ms,
        ]
    }

    /// The reverse of [`to_words`](Self::to_words).
    pub fn from_words(words: [u64; RUN_WORDS]) -> Self {
        let [
            file,
            offsets,
            sizes,
            first_rank,
            last_rank,
            first_put_ms,
            last_put_ms,
        ] = words;
        Self {
            file,
            start: offsets as u32,
            end: (offsets >> 32) as u32,
            count: sizes as u32,
            units: (sizes >> 32) as u32,
            first_rank,
            last_rank,
            first_put_ms,
            last_put_ms,
        }
    }
}
