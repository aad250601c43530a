//! Round trips between two processes: `cargo bench --manifest-path peer-bench/Cargo.toml`
//!
//! Each side writes a whole message and copies out a whole answer, and the caller checks its stamp.
//! The contestants take turns, and each figure is the median of the rounds.

mod contestants;

use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use contestants::{CONTESTANTS, Contestant};
use rustix::process::{Signal, set_parent_process_death_signal};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

const SIZES: [usize; 3] = [64, 4096, 1 << 20];
const ROUNDS: usize = 7;
const WARM_UP: Duration = Duration::from_millis(20);
const MEASURED: Duration = Duration::from_millis(100);

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [role, index, size, folder, core] = &arguments[..] {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        pin(core)?;
        return play(
            &CONTESTANTS[index.parse::<usize>()?],
            role == "caller",
            size.parse()?,
            folder.as_ref(),
        );
    }
    let allowed = sched_getaffinity(None)?;
    let core =
        (0..CpuSet::MAX_CPU).find(|&core| allowed.is_set(core)).context("no core is allowed")?;
    table("on any core", "any")?;
    table("both on one core", &core.to_string())
}

fn pin(core: &str) -> Result<()> {
    if let Ok(core) = core.parse() {
        let mut cores = CpuSet::new();
        cores.set(core);
        sched_setaffinity(None, &cores)?;
    }
    Ok(())
}

/// The caller prints the mean time of a round trip in nanoseconds.
fn play(contestant: &Contestant, is_caller: bool, size: usize, folder: &Path) -> Result<()> {
    let (mut end, mut message) = ((contestant.open)(folder, is_caller, size)?, vec![0; size]);
    if !is_caller {
        // It ends when its caller does, or is killed.
        while end.receive(&mut message).and_then(|()| end.send(&message)).is_ok() {}
        return Ok(());
    }
    let mut run = |duration: Duration| {
        let (start, mut count) = (Instant::now(), 0_u64);
        // The clock is read seldom, so that it adds nothing to the shortest trips.
        while count % (1 + 16_384 / size as u64) != 0 || start.elapsed() < duration {
            count += 1;
            message[size - 8..].copy_from_slice(&count.to_le_bytes());
            end.send(&message)?;
            message[size - 8..].fill(0);
            end.receive(&mut message)?;
            ensure!(
                message[size - 8..] == count.to_le_bytes(),
                "{} lost a message",
                contestant.name
            );
        }
        Ok(start.elapsed().as_nanos() as f64 / count as f64)
    };
    run(WARM_UP)?;
    println!("{}", run(MEASURED)?);
    Ok(())
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn measure(index: usize, size: usize, core: &str) -> Result<f64> {
    let (folder, program) = (tempfile::tempdir_in("/dev/shm")?, std::env::current_exe()?);
    let command = |role: &str| {
        let mut command = Command::new(&program);
        command.args([role, &index.to_string(), &size.to_string()]).arg(folder.path()).arg(core);
        command
    };
    let server = Server(command("server").spawn()?);
    let ran = command("caller").output()?;
    drop(server);
    contestants::clean_up(folder.path());
    ensure!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
    Ok(String::from_utf8(ran.stdout)?.trim().parse()?)
}

fn table(title: &str, core: &str) -> Result<()> {
    // Two processes that only spin cannot share a core.
    let entrants: Vec<usize> = (0..CONTESTANTS.len())
        .filter(|&index| core == "any" || !CONTESTANTS[index].only_spins)
        .collect();
    let mut times = vec![[const { Vec::new() }; SIZES.len()]; CONTESTANTS.len()];
    for _ in 0..ROUNDS {
        for (column, size) in SIZES.into_iter().enumerate() {
            entrants.iter().try_for_each(|&index| {
                measure(index, size, core).map(|ns| times[index][column].push(ns))
            })?;
        }
    }
    println!("| µs, {title} | 64 B | 4 KiB | 1 MiB |\n| --- | --- | --- | --- |");
    for index in entrants {
        let medians = times[index].each_mut().map(|rounds| {
            rounds.sort_by(f64::total_cmp);
            format!("{:.2}", rounds[ROUNDS / 2] / 1000.0)
        });
        println!("| {} | {} |", CONTESTANTS[index].name, medians.join(" | "));
    }
    println!();
    Ok(())
}
