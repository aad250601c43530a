//! One of the two groups, with its file systems and the commands that its operator runs.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::time::{Duration, Instant};

use sharedq_group::members::{MemberId, Role};

use super::tmpfs::Tmpfs;
use crate::support::{Group, Process, SMALL, TIGHT_BUDGET, link};

/// How often the operator looks whether a supervisor is running.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// No fault excuses any of these in a group's log.
const ALARMS: [&str; 6] = [
    "panicked",
    "SIGBUS",
    "SIGSEGV",
    "SIGABRT",
    "does not fit",
    "disagree",
];

/// The log is emptied at this size, before `up` would put a new one in its place.
const LARGEST_LOG_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Near,
    Far,
}

impl Side {
    /// All of the group's processes. The near group has every role.
    pub fn member_ids(self) -> &'static [(Role, &'static str)] {
        const SEATS: [(Role, &str); 10] = [
            (Role::Supervisor, "SHAREDQ"),
            (Role::Facility, "CF01"),
            (Role::QueueServer, "CQSA"),
            (Role::Control, "IMSA"),
            (Role::Link, "L"),
            (Role::Region, "IMSA.1"),
            (Role::QueueServer, "CQSB"),
            (Role::Control, "IMSB"),
            (Role::Region, "IMSB.1"),
            (Role::Gateway, "PORT"),
        ];
        match self {
            Self::Near => &SEATS,
            Self::Far => &SEATS[..5],
        }
    }

    /// The first queue of the lane `link` is in the far group, and its second in the near one.
    fn config(self, durability: &str, nats: SocketAddr) -> String {
        let system = |letter: char, regions: u32| {
            format!("[[system]]\nname = 'IMS{letter}'\ncqs = 'CQS{letter}'\nregions = {regions}\n")
        };
        let way = format!("nats = ['nats://{nats}']");
        let mut parts = vec![format!(
            "durability = '{durability}'\n{SMALL}{TIGHT_BUDGET}stall_limit = '500ms'\n"
        )];
        match self {
            Self::Near => parts.extend([
                system('A', 1),
                system('B', 1),
                link("L", &way, 1, &[2]),
                "[[remote]]\nqueue = 'link.1'\nsysids = [2]\n".into(),
                "[[program]]\nname = 'ECHO'\nbuiltin = 'echo'\n".into(),
                "[[transaction]]\ncode = 'ECHO'\nprogram = 'ECHO'\n".into(),
                "[[listener]]\nname = 'PORT'\nprotocol = 'ims-connect'\nport = 0\n".into(),
            ]),
            Self::Far => parts.extend([
                system('A', 0),
                link("L", &way, 2, &[1]),
                "[[remote]]\nqueue = 'link.2'\nsysids = [1]\n".into(),
            ]),
        }
        parts.concat()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    Up,
    /// `down` is to be run, once no `up` is running.
    RunDown,
    StayDown,
}

pub struct Site {
    side: Side,
    goal: Goal,
    commands: Vec<(&'static str, Process)>,
    /// How often each command has ended, by whether it had succeeded.
    pub outcomes: BTreeMap<(&'static str, bool), u64>,
    last_look: Instant,
    /// The group's log, which is kept off the disk that gets full.
    log: File,
    pub disk: Tmpfs,
    pub memory: Tmpfs,
    pub group: Group,
}

impl Site {
    pub fn start(side: Side, durability: &str, nats: SocketAddr) -> Self {
        let group = Group::new("");
        let disk = Tmpfs::mount_on(group.home.path());
        let memory = Tmpfs::mount_on(group.segments.path());
        group.configure(&side.config(durability, nats));
        let log = File::create_new(group.file("log")).unwrap();
        std::os::unix::fs::symlink(group.file("log"), group.home.path().join("sharedq.log"))
            .unwrap();
        let site = Self {
            side,
            goal: Goal::Up,
            commands: Vec::new(),
            outcomes: BTreeMap::new(),
            last_look: Instant::now(),
            log,
            disk,
            memory,
            group,
        };
        site.group.up();
        assert!(
            site.is_up(),
            "the group has other processes: {:?}",
            site.group.members()
        );
        site
    }

    pub fn start_rebuild(&mut self) {
        self.start_command("structure rebuild");
    }

    pub fn order_down(&mut self) {
        self.goal = Goal::RunDown;
    }

    /// Has the group started again, if its `down` has ended. Returns whether that is so.
    pub fn try_to_allow_up(&mut self) -> bool {
        if self.goal == Goal::StayDown && !self.is_running("down") {
            self.goal = Goal::Up;
        }
        self.goal == Goal::Up
    }

    /// Whether every process is ready, and every command has ended.
    pub fn is_up(&self) -> bool {
        let is_ready = |&(role, name): &(Role, &str)| {
            MemberId::new(role, name)
                .occupant(&self.group.home)
                .is_some_and(|member| member.is_ready)
        };
        self.commands.is_empty() && self.side.member_ids().iter().all(is_ready)
    }

    /// Returns what the commands that have failed since the last tick have said.
    pub fn tick(&mut self) -> Vec<String> {
        let complaints = self.collect_commands();
        if self.last_look.elapsed() >= LOOK_INTERVAL {
            self.last_look = Instant::now();
            self.group.extend_deadline();
            self.check_log();
            self.pursue_goal();
        }
        complaints
    }

    fn pursue_goal(&mut self) {
        if self.is_running("up --detach") || self.is_running("down") {
            return;
        }
        let supervisor = MemberId::new(Role::Supervisor, "SHAREDQ").occupant(&self.group.home);
        if self.goal == Goal::RunDown {
            self.goal = Goal::StayDown;
            self.start_command("down");
        } else if self.goal == Goal::Up && supervisor.is_none() {
            self.start_command("up --detach");
        }
    }

    fn start_command(&mut self, line: &'static str) {
        let words: Vec<&str> = line.split(' ').collect();
        self.commands.push((line, self.group.spawn(&words)));
    }

    fn is_running(&self, line: &str) -> bool {
        self.commands.iter().any(|&(running, _)| running == line)
    }

    /// A command may fail amid faults, or be killed as a stall. It must not crash.
    fn collect_commands(&mut self) -> Vec<String> {
        let mut complaints = Vec::new();
        for (line, mut process) in self.commands.extract_if(.., |(_, each)| !each.is_running()) {
            let ran = process.finish(b"");
            let complaint = format!(
                "{:?}: `{line}` ended with {}: {}",
                self.side, ran.status, ran.errors
            );
            let is_killed = ran.status.signal() == Some(libc::SIGKILL);
            assert!(
                is_killed || matches!(ran.status.code(), Some(0 | 1)),
                "{complaint}"
            );
            *self
                .outcomes
                .entry((line, ran.status.success()))
                .or_default() += 1;
            if !ran.status.success() {
                complaints.push(complaint);
            }
        }
        complaints
    }

    fn check_log(&mut self) {
        let mut bytes = Vec::new();
        self.log.read_to_end(&mut bytes).unwrap();
        for line in String::from_utf8_lossy(&bytes).lines() {
            let is_alarming = ALARMS.iter().any(|alarm| line.contains(alarm));
            assert!(
                !is_alarming,
                "the log of the {:?} group says: {line}",
                self.side
            );
        }
        if self.log.stream_position().unwrap() > LARGEST_LOG_BYTES {
            fs::copy(self.group.file("log"), self.group.file("log.old")).unwrap();
            self.log.set_len(0).unwrap();
            self.log.rewind().unwrap();
        }
    }

    /// Copies the log, the home and a list of the processes to `folder`.
    pub fn save_evidence(&self, folder: &Path) {
        fs::create_dir_all(folder).unwrap();
        let commands: Vec<_> = self.commands.iter().map(|&(line, _)| line).collect();
        let processes = format!("{:#?}\ncommands: {commands:?}\n", self.group.members());
        fs::write(folder.join("processes"), processes).unwrap();
        // Some of these may be missing, or changing.
        let mut copy = self.group.command("cp");
        copy.args(["-a", "log", "log.old", "home"]).arg(folder);
        Process::spawn(&mut copy).finish(b"");
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        // The processes can be found only while the home is mounted.
        self.commands.clear();
        self.group.kill_all();
    }
}
