//! Tells which processes, or *members*, of a group (one copy of sharedq) are running. On a
//! mainframe, the service XCF does this.
//!
//! Each process holds a lock on a file that is named after the process. The kernel reports who
//! holds such a lock, and drops the lock at its holder's death. So the list of members is never
//! stale, and it never names an unrelated process that got a dead member's process id.
//!
//! | module | job |
//! | --- | --- |
//! | `id` | [`Role`] and [`MemberId`], which name a member |
//! | `files` | a member's files, and the locks on them |
//! | `membership` | joins the group, as the calling process |
//! | `predecessor` | waits until the last process with the same id has gone |
//! | `member` | finds, signals and waits for other members |
//! | `hold` | keeps a member stopped |

mod files;
mod hold;
mod id;
mod member;
mod membership;
mod predecessor;

pub use id::{MemberId, Role};
pub use member::{Member, await_exit, list};
pub use membership::Membership;
