//! Describes a target: a figure of sharedq, what it is compared with, and the goal to reach.

use crate::queues::Contestant;
use crate::trial::TrialFigures;

/// What sharedq aims for in one job.
#[derive(Clone, Copy)]
pub struct Target {
    /// The set-up of sharedq that is judged.
    pub subject: Contestant,
    pub figure: Figure,
    pub reference: Reference,
    pub goal: Goal,
}

impl Target {
    pub fn new(figure: Figure, reference: Reference, goal: Goal) -> Self {
        Self {
            subject: Contestant::Sharedq,
            figure,
            reference,
            goal,
        }
    }

    /// sharedq's rate must be at least `ratio` times that of `reference`.
    pub fn rate(ratio: f64, reference: Reference) -> Self {
        Self::new(Figure::Rate, reference, Goal::AtLeast(ratio))
    }
}

/// A figure that a target can be about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Figure {
    Rate,
    TimePerMessage,
    PutRate,
    DrainRate,
    BytesPerQueuedMessage,
    EmptySharedMib,
    DrainedSharedMib,
}

impl Figure {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rate => "rate",
            Self::TimePerMessage => "time for a message",
            Self::PutRate => "rate of putting",
            Self::DrainRate => "rate of draining",
            Self::BytesPerQueuedMessage => "memory for a queued message",
            Self::EmptySharedMib => "MiB when empty",
            Self::DrainedSharedMib => "MiB half a minute after draining",
        }
    }

    pub fn of(self, figures: &TrialFigures) -> f64 {
        match self {
            Self::Rate => figures.per_second,
            Self::TimePerMessage => 1.0 / figures.per_second,
            Self::PutRate => figures.put_per_second,
            Self::DrainRate => figures.drained_per_second,
            Self::BytesPerQueuedMessage => figures.bytes_per_queued_message,
            Self::EmptySharedMib => figures.empty_shared_mib,
            Self::DrainedSharedMib => figures.drained_shared_mib,
        }
    }
}

/// Whose figure sharedq's is divided by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reference {
    /// The fastest of [`Contestant::TARGET_PEERS`].
    BestPeer,
    Against(Contestant),
    /// The figure is judged as it is.
    Nobody,
}

/// The values that meet a target.
#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

impl Goal {
    pub fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(limit) => value >= limit,
            Self::AtMost(limit) => value <= limit,
            Self::Under(limit) => value < limit,
        }
    }

    pub fn describe(self) -> String {
        match self {
            Self::AtLeast(limit) => format!("at least {limit}"),
            Self::AtMost(limit) => format!("at most {limit}"),
            Self::Under(limit) => format!("under {limit}"),
        }
    }
}
