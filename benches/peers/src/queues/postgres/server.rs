//! Makes a private cluster of PostgreSQL in a trial's folder, and runs its server.
//!
//! The server listens only on a Unix socket in the cluster's folder, which no other user can enter.
//! PostgreSQL refuses to run as root, so a benchmark that is root runs it as the user `postgres`.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};

use super::client::{CREATE_TABLE, PostgresConnection, USER, cluster_folder};
use crate::process::{OwnedChild, find_program, output_of, retry_until_ready};
use crate::queues::interface::{ContestantServer, TrialFolders};
use crate::workload::BenchWorkload;

/// Debian installs each version's programs in `VERSION/bin` below this folder.
const DEBIAN_FOLDER: &str = "/usr/lib/postgresql";
const UNIX_USER: &str = "postgres";
const INSTALL_HINT: &str = "cannot start PostgreSQL: install Debian's postgresql";

const SETTINGS: &[&str] = &[
    "listen_addresses=",
    "wal_level=minimal",
    "max_wal_senders=0",
    // The table looks empty to the planner, which would scan every deleted row for each read.
    "enable_seqscan=off",
    "enable_bitmapscan=off",
    "plan_cache_mode=force_generic_plan",
    "jit=off",
];

/// A commit is still written to the log's file before it is acknowledged. With
/// `synchronous_commit=off` it would not be, and the death of a process could lose it.
const UNFLUSHED_SETTINGS: &[&str] = &["fsync=off", "full_page_writes=off"];

/// The first file of the log is made with the cluster. At this size, a trial seldom has to wait
/// while the server fills a second.
const LOG_FILE_OPTION: &str = "--wal-segsize=64";

struct PostgresServer {
    process: OwnedChild,
    folders: TrialFolders,
}

pub fn serve(folders: &TrialFolders, workload: BenchWorkload) -> Result<Box<dyn ContestantServer>> {
    let cluster = Cluster::create(folders)?;
    let mut command = cluster.command("postgres")?;
    command.arg("-k").arg(&cluster.folder);
    let mut settings = SETTINGS.to_vec();
    if !workload.is_flushed {
        settings.extend(UNFLUSHED_SETTINGS);
    }
    for setting in settings {
        command.args(["-c", setting]);
    }
    command.stderr(Stdio::null());
    let server = PostgresServer {
        process: OwnedChild::spawn(&mut command).context(INSTALL_HINT)?,
        folders: folders.clone(),
    };

    let connection = retry_until_ready(|| PostgresConnection::open(folders))?;
    connection.query(CREATE_TABLE)?;
    Ok(Box::new(server))
}

/// The files of a server.
struct Cluster {
    folder: PathBuf,
    /// The user who runs the server, if that is not the user who runs the benchmark.
    owner: Option<User>,
}

impl Cluster {
    fn create(folders: &TrialFolders) -> Result<Self> {
        let cluster = Self {
            folder: cluster_folder(folders),
            owner: unprivileged_user()?,
        };
        DirBuilder::new().mode(0o700).create(&cluster.folder)?;
        if let Some(owner) = &cluster.owner {
            // The owner must be able to pass through the trial's folder.
            fs::set_permissions(&folders.disk, Permissions::from_mode(0o711))?;
            chown(&cluster.folder, Some(owner.uid.as_raw()), None)?;
        }
        let mut command = cluster.command("initdb")?;
        command.args(["--username", USER, "--auth=trust", "--no-locale"]);
        command.args(["--no-sync", LOG_FILE_OPTION]);
        output_of(&mut command)?;
        Ok(cluster)
    }

    /// A command that runs one of PostgreSQL's programs on this cluster.
    fn command(&self, name: &str) -> Result<Command> {
        let program = find_program(name, debian_folders()).context(INSTALL_HINT)?;
        let mut command = Command::new(program);
        command.arg("-D").arg(&self.folder);
        command.current_dir(&self.folder);
        // The port's number is part of the socket's name, and clients expect the default.
        command.env_remove("PGPORT");
        if let Some(owner) = &self.owner {
            command.uid(owner.uid.as_raw());
            command.gid(owner.gid.as_raw());
        }
        Ok(command)
    }
}

/// The user to switch to, which is needed only if this process is root.
fn unprivileged_user() -> Result<Option<User>> {
    if !Uid::effective().is_root() {
        return Ok(None);
    }
    let user = User::from_name(UNIX_USER)?;
    user.map(Some).with_context(|| {
        format!("{INSTALL_HINT}, which adds the user {UNIX_USER}, or do not run as root")
    })
}

/// The folders of the installed versions' programs, newest first.
fn debian_folders() -> Vec<PathBuf> {
    let versions = fs::read_dir(DEBIAN_FOLDER).into_iter().flatten().flatten();
    let mut folders: Vec<_> = versions.map(|entry| entry.path().join("bin")).collect();
    folders.sort();
    folders.reverse();
    folders
}

impl ContestantServer for PostgresServer {
    /// The main process, its helpers, and the process that serves each client.
    fn pids(&self) -> Result<Vec<u32>> {
        let connection = PostgresConnection::open(&self.folders)?;
        let sql = "SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()";
        let mut pids = self.process.pids()?;
        for row in connection.query(sql)? {
            let pid: i32 = row.try_get("pid")?;
            pids.push(pid.cast_unsigned());
        }
        Ok(pids)
    }
}

impl Drop for PostgresServer {
    /// After SIGQUIT, the server ends its other processes and removes its shared memory, but takes
    /// no checkpoint. SIGKILL would leave that memory behind.
    fn drop(&mut self) {
        let pid = Pid::from_raw(self.process.child.id().cast_signed());
        if kill(pid, Signal::SIGQUIT).is_ok() {
            let _ = self.process.child.wait();
        }
    }
}
