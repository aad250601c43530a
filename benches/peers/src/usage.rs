//! Reads the clock, and how much processor time and memory other processes have used.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{SysconfVar, sysconf};

/// The position of `utime` among the fields of `/proc/PID/stat` that follow the command's name.
/// `stime`, `cutime` and `cstime` come next.
const FIRST_TIME_FIELD: usize = 11;
const TIME_FIELD_COUNT: usize = 4;

/// Processes count as idle if they use no more than this much processor time in one interval.
const IDLE_CPU_SECONDS: f64 = 0.015;
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(300);
const MAX_IDLE_CHECKS: usize = 200;

/// The unit in which `stat` counts a file's blocks.
const BLOCK_BYTES: u64 = 512;

/// The time in nanoseconds, by a clock that all processes share.
#[inline]
pub fn now_ns() -> u64 {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    (time.tv_sec() * 1_000_000_000 + time.tv_nsec()).cast_unsigned()
}

/// The total processor time of these processes, and of the children that they have waited for.
pub fn cpu_seconds(pids: &[u32]) -> f64 {
    let Ok(Some(ticks_per_second)) = sysconf(SysconfVar::CLK_TCK) else {
        panic!("Linux always reports the length of a clock tick");
    };
    let ticks: f64 = pids.iter().map(|&pid| cpu_ticks(pid)).sum();
    ticks / ticks_per_second as f64
}

fn cpu_ticks(pid: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let after_command_name = stat.rsplit(") ").next().unwrap_or_default();
    after_command_name
        .split(' ')
        .skip(FIRST_TIME_FIELD)
        .take(TIME_FIELD_COUNT)
        .filter_map(|ticks| ticks.parse::<f64>().ok())
        .sum()
}

/// The resident memory of these processes that belongs to no file.
pub fn private_bytes(pids: &[u32]) -> u64 {
    pids.iter().map(|&pid| anonymous_bytes(pid)).sum()
}

/// A process that has gone counts as 0.
fn anonymous_bytes(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    anonymous_kib(&status).unwrap_or(0) * 1024
}

fn anonymous_kib(status: &str) -> Option<u64> {
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"))?;
    value.split_whitespace().next()?.parse().ok()
}

/// The size of the blocks that are allocated to the files in and below `folder`. A server may
/// remove files meanwhile, so whatever cannot be read is skipped.
pub fn allocated_bytes(folder: &Path) -> u64 {
    let Ok(entries) = fs::read_dir(folder) else {
        return 0;
    };
    let mut total_bytes = 0;
    for entry in entries.flatten() {
        total_bytes += match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => allocated_bytes(&entry.path()),
            Ok(metadata) => metadata.blocks() * BLOCK_BYTES,
            Err(_) => 0,
        };
    }
    total_bytes
}

pub fn as_mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// Waits until the processes have all but stopped using the processor. Gives up after a minute.
pub fn await_idle(pids: &[u32]) -> Result<()> {
    for _ in 0..MAX_IDLE_CHECKS {
        let used_before = cpu_seconds(pids);
        std::thread::sleep(IDLE_CHECK_INTERVAL);
        if cpu_seconds(pids) - used_before <= IDLE_CPU_SECONDS {
            return Ok(());
        }
    }
    bail!("the server is still busy after a minute with no client")
}
