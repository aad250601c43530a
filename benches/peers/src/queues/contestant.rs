//! The list of queues that the benchmark compares, and how to start and reach each.

use ::sharedq::Access;
use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::interface::{ContestantServer, QueueClient, RequestClient, TrialFolders};
use super::{baselines, beanstalkd, nats, postgres, redis, sharedq, sqlite};
use crate::workload::BenchWorkload;

/// A memory budget that holds the largest backlog of any job.
const AMPLE_BUDGET_MIB: usize = 2048;

/// A queue that is measured, or a baseline that stands in for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Contestant {
    /// sharedq, whose clients work directly in shared memory.
    Sharedq,
    /// sharedq, whose clients go through a socket to a server.
    SharedqSvc,
    /// sharedq with all the messages in one queue, in a job that has many queues.
    SharedqOneQueue,
    /// sharedq with room in memory for the whole backlog, in a job that has a small budget.
    SharedqAmpleBudget,
    Redis,
    Beanstalkd,
    Sqlite,
    Nats,
    Postgres,
    /// Only the flushes to disk that a durable queue needs.
    BareFlush,
    /// Only the round trips that a queue behind a socket needs.
    BareSocket,
    /// Only the start of a process that a command needs.
    BareCommand,
}

impl Contestant {
    /// The peers that "the best peer" of a target is the best of.
    pub const TARGET_PEERS: [Self; 3] = [Self::Redis, Self::Beanstalkd, Self::Sqlite];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sharedq => "sharedq",
            Self::SharedqSvc => "sharedq, SVC",
            Self::SharedqOneQueue => "sharedq, one queue",
            Self::SharedqAmpleBudget => "sharedq, all in memory",
            Self::Redis => "Redis",
            Self::Beanstalkd => "beanstalkd",
            Self::Sqlite => "SQLite",
            Self::Nats => "NATS",
            Self::Postgres => "PostgreSQL",
            Self::BareFlush => "two bare flushes",
            Self::BareSocket => "three bare round trips",
            Self::BareCommand => "/bin/true",
        }
    }

    /// Whether this is a real queue other than sharedq.
    pub fn is_peer(self) -> bool {
        matches!(
            self,
            Self::Redis | Self::Beanstalkd | Self::Sqlite | Self::Nats | Self::Postgres
        )
    }

    /// The workload that this contestant runs in a job whose workload is `of_job`.
    pub fn workload(self, of_job: BenchWorkload) -> BenchWorkload {
        match self {
            Self::SharedqOneQueue => BenchWorkload {
                queues: 1,
                ..of_job
            },
            Self::SharedqAmpleBudget => BenchWorkload {
                memory_budget_mib: Some(AMPLE_BUDGET_MIB),
                ..of_job
            },
            _ => of_job,
        }
    }

    /// Starts the server, and returns once it serves the messages that are stored in `folders`.
    pub fn serve(
        self,
        folders: &TrialFolders,
        workload: BenchWorkload,
    ) -> Result<Box<dyn ContestantServer>> {
        match self {
            Self::Sharedq | Self::SharedqSvc | Self::SharedqOneQueue | Self::SharedqAmpleBudget => {
                sharedq::serve(folders, workload)
            }
            Self::Redis => redis::serve(folders, workload),
            Self::Beanstalkd => beanstalkd::serve(folders, workload),
            Self::Sqlite => sqlite::serve(folders),
            Self::Nats => nats::serve(folders, workload),
            Self::Postgres => postgres::serve(folders, workload),
            Self::BareFlush | Self::BareCommand => Ok(Box::new(baselines::NoServer)),
            Self::BareSocket => baselines::serve_round_trips(folders, workload),
        }
    }

    pub fn connect(
        self,
        folders: &TrialFolders,
        workload: BenchWorkload,
    ) -> Result<Box<dyn QueueClient>> {
        match self {
            Self::Sharedq | Self::SharedqOneQueue | Self::SharedqAmpleBudget => {
                sharedq::connect(folders, workload, Access::Xm)
            }
            Self::SharedqSvc => sharedq::connect(folders, workload, Access::Svc),
            Self::Redis => redis::connect(folders),
            Self::Beanstalkd => beanstalkd::connect(folders),
            Self::Sqlite => sqlite::connect(folders, workload),
            Self::Nats => nats::connect(folders),
            Self::Postgres => postgres::connect(folders),
            Self::BareFlush => baselines::connect_flushes(folders, workload),
            Self::BareSocket => baselines::connect_round_trips(folders),
            Self::BareCommand => bail!("{} has no client", self.name()),
        }
    }

    pub fn connect_for_requests(self, folders: &TrialFolders) -> Result<Box<dyn RequestClient>> {
        match self {
            Self::Sharedq => sharedq::connect_for_requests(folders),
            Self::Redis => redis::connect_for_requests(folders),
            _ => bail!("{} runs no transactions", self.name()),
        }
    }
}
