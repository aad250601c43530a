//! What the system tests are built from.

pub mod connect;
mod coupling;
mod desk;
pub mod disk;
mod group;
mod library;
mod outsider;
mod process;
mod saved;
mod screen;
mod script;

use std::time::{Duration, Instant};

pub use coupling::{link, remote_echoes};
pub use desk::{Desk, FRONT_AND_BACK, lterm, text_of, transaction};
pub use group::{Group, example};
pub use outsider::{built, source};
pub use process::{Process, Ran};
pub use saved::saved_forms;
pub use screen::Screen;
use sharedq::{Access, Client, QueueName};

/// How long any one thing may take before a test gives up on it.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// One system and no regions, for tests that need only the queues.
pub const LEAN: &str = "[[system]]\nname = \"IMSA\"\ncqs = \"CQSA\"\nregions = 0\n";

/// Small log files and frequent checkpoints. More settings of the structure can follow.
pub const SMALL: &str = "[structure.msgq]\ninitial_size = \"256KiB\"\nlog_buffer = \"1MiB\"\ncheckpoint_after = \"1MiB\"\n";

/// Memory that lasts for a while with no facility to provide more.
pub const ROOMY: &str = "[structure.msgq]\ninitial_size = '8MiB'\n";

/// The smallest memory budget, under which even short queues are spilled to disk.
pub const TIGHT_BUDGET: &str = "memory_budget = '256KiB'\n";

pub const PATHS: [Access; 2] = [Access::Xm, Access::Svc];

/// Runs `test` with a new group for each path, which its clients then use.
pub fn on_both_paths(config: &str, test: impl Fn(&Group)) {
    for access in PATHS {
        println!("on the {access} path");
        let group = Group::new(config).with_access(access).started();
        test(&group);
        group.verify();
    }
}

pub fn holds_within(patience: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > patience {
            return false;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    true
}

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(
        holds_within(PATIENCE, condition),
        "it never happened that {what}"
    );
}

/// A number from the environment, for longer or other runs of a seeded test.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// The numbers in `range`, a line each.
pub fn numbered(range: std::ops::Range<usize>) -> String {
    range.map(|number| format!("{number}\n")).collect()
}

pub fn queue(name: &str) -> QueueName {
    QueueName::plain(name).unwrap()
}

/// The ready, locked and delayed messages of a queue.
pub fn counts(client: &Client, queue: impl sharedq::AsQueue) -> [u32; 3] {
    let name = queue.as_queue().unwrap();
    let report = client.status_of(name).unwrap();
    report
        .queues
        .iter()
        .find(|status| status.name == name)
        .map_or([0; 3], |status| {
            [status.ready, status.locked, status.delayed]
        })
}

/// The messages of a queue as text, whatever their state.
pub fn contents(client: &Client, queue: impl sharedq::AsQueue) -> Vec<String> {
    client
        .browse(queue)
        .map(|browsed| String::from_utf8(browsed.unwrap().message.body).unwrap())
        .collect()
}

/// The options for `unshare` that give a command new namespaces, if this machine allows them.
/// In CI it must.
pub fn namespaces(kinds: &str) -> Option<Vec<String>> {
    let options: Vec<String> = ["--map-root-user"]
        .into_iter()
        .chain(kinds.split(' '))
        .map(Into::into)
        .collect();
    let is_allowed = std::process::Command::new("unshare")
        .args(&options)
        .arg("true")
        .output()
        .is_ok_and(|run| run.status.success());
    is_at_hand(is_allowed, &format!("`unshare {kinds}`")).then_some(options)
}

/// Whether `program` is on the path. In CI it must be.
pub fn is_installed(program: &str) -> bool {
    let is_there = std::process::Command::new(program)
        .arg("--version")
        .output()
        .is_ok();
    is_at_hand(is_there, &format!("`{program}`"))
}

/// Passes on whether a test has what it needs, and says so if it has not. In CI that is a failure.
pub fn is_at_hand(is_there: bool, need: &str) -> bool {
    assert!(
        is_there || std::env::var_os("CI").is_none(),
        "CI needs {need}"
    );
    if !is_there {
        // Past the test harness, which would hide it.
        let line = format!("skipped: a test needs {need}\n");
        let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }
    is_there
}
