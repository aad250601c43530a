//! The rules that a configuration must keep, whatever it was read from.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::config::{Config, MIB, Structure};
use crate::name::Name;
use crate::units::show_size;

const SYSTEMS: RangeInclusive<usize> = 1..=32;
const MAX_REGIONS: u32 = 99;
const ATTEMPTS: RangeInclusive<u32> = 1..=1_000_000;
const FACILITIES: RangeInclusive<usize> = 1..=8;
const LOG_BUFFER: RangeInclusive<u64> = MIB..=1024 * MIB;
const CHECKPOINT_AFTER: RangeInclusive<u64> = MIB..=64 * 1024 * MIB;
const STALL_LIMIT: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(86_400);

/// A broken rule.
pub(crate) struct Problem {
    /// The setting at fault: keys and array positions, joined by dots.
    pub(crate) setting: String,
    pub(crate) cause: String,
    pub(crate) remedy: String,
}

#[derive(Default)]
struct Problems(Vec<Problem>);

/// Every rule that `config` breaks.
pub(crate) fn problems(config: &Config) -> Vec<Problem> {
    let mut problems = Problems::default();
    let facilities = problems.check_facilities(config);
    problems.check_structure("structure.msgq", &config.structures.msgq, &facilities);
    let systems = problems.check_systems(config);
    let programs = problems.check_programs(config);
    problems.check_transactions(config, &systems, &programs);
    problems.0
}

impl Problems {
    fn add(&mut self, setting: String, cause: impl Into<String>, remedy: impl Into<String>) {
        self.0.push(Problem { setting, cause: cause.into(), remedy: remedy.into() });
    }

    fn check_facilities(&mut self, config: &Config) -> HashSet<Name> {
        if !FACILITIES.contains(&config.facilities.len()) {
            let cause = format!("a group cannot have {} facilities", config.facilities.len());
            self.add("facility".into(), cause, format!("define from 1 to {}", FACILITIES.end()));
        }
        self.unique("facility", "name", config.facilities.iter().map(|facility| facility.name))
    }

    fn check_structure(&mut self, table: &str, structure: &Structure, facilities: &HashSet<Name>) {
        for (position, &facility) in structure.preference.iter().enumerate() {
            self.refer(format!("{table}.preference.{position}"), "facility", facility, facilities);
        }
        let below_high = u64::from(structure.high_offload.saturating_sub(1));
        for (key, value, range) in [
            ("overflow_threshold", structure.overflow_threshold.into(), 50..=100),
            ("high_offload", structure.high_offload.into(), 1..=99),
            ("low_offload", structure.low_offload.into(), 0..=below_high),
            (
                "system_checkpoint_after",
                structure.system_checkpoint_after,
                100..=u64::from(u32::MAX),
            ),
        ] {
            if !range.contains(&value) {
                let remedy = format!("choose from {} to {}", range.start(), range.end());
                self.add(format!("{table}.{key}"), format!("`{key}` cannot be {value}"), remedy);
            }
        }
        for (key, bytes, range) in [
            ("initial_size", structure.initial_size, Structure::SIZES),
            ("size", structure.size, Structure::SIZES),
            ("overflow_size", structure.overflow_size, 0..=*Structure::SIZES.end()),
            ("log_buffer", structure.log_buffer, LOG_BUFFER),
            ("checkpoint_after", structure.checkpoint_after, CHECKPOINT_AFTER),
        ] {
            if !range.contains(&bytes) {
                let (least, most) = (show_size(*range.start()), show_size(*range.end()));
                let cause = format!("`{key}` cannot be {}", show_size(bytes));
                self.add(format!("{table}.{key}"), cause, format!("choose from {least} to {most}"));
            }
        }
        if !STALL_LIMIT.contains(&structure.stall_limit) {
            self.add(
                format!("{table}.stall_limit"),
                "`stall_limit` is out of range",
                "choose from 100ms to 24h",
            );
        }
    }

    fn check_systems(&mut self, config: &Config) -> HashSet<Name> {
        if !SYSTEMS.contains(&config.systems.len()) {
            let cause = format!("a group cannot have {} systems", config.systems.len());
            self.add("system".into(), cause, format!("define from 1 to {}", SYSTEMS.end()));
        }
        for (index, system) in config.systems.iter().enumerate() {
            if system.regions > MAX_REGIONS {
                let cause = format!("system {} has too many regions", system.name);
                self.add(
                    format!("system.{index}.regions"),
                    cause,
                    format!("choose from 0 to {MAX_REGIONS}"),
                );
            }
        }
        self.unique("system", "cqs", config.systems.iter().map(|system| system.cqs));
        self.unique("system", "name", config.systems.iter().map(|system| system.name))
    }

    fn check_programs(&mut self, config: &Config) -> HashSet<Name> {
        for (index, program) in config.programs.iter().enumerate() {
            if program.builtin.is_some() != program.command.is_empty() {
                let cause = format!("program {} needs either `command` or `builtin`", program.name);
                let remedy = "give one of them, such as `command = [\"./my-program\"]`";
                self.add(format!("program.{index}.name"), cause, remedy);
            }
        }
        self.unique("program", "name", config.programs.iter().map(|program| program.name))
    }

    fn check_transactions(
        &mut self,
        config: &Config,
        systems: &HashSet<Name>,
        programs: &HashSet<Name>,
    ) {
        self.unique("transaction", "code", config.transactions.iter().map(|each| each.code));
        for (index, transaction) in config.transactions.iter().enumerate() {
            let setting = |key: &str| format!("transaction.{index}.{key}");
            self.refer(setting("program"), "program", transaction.program, programs);
            for (position, &system) in transaction.systems.iter().enumerate() {
                self.refer(setting(&format!("systems.{position}")), "system", system, systems);
            }
            if !ATTEMPTS.contains(&transaction.attempts) {
                let remedy = format!("choose from 1 to {}", ATTEMPTS.end());
                self.add(setting("attempts"), "`attempts` is out of range", remedy);
            }
        }
    }

    fn unique(
        &mut self,
        table: &str,
        key: &str,
        names: impl Iterator<Item = Name>,
    ) -> HashSet<Name> {
        let mut seen = HashSet::new();
        for (index, name) in names.enumerate() {
            if !seen.insert(name) {
                let remedy = format!("give each [[{table}]] its own `{key}`");
                self.add(
                    format!("{table}.{index}.{key}"),
                    format!("{name} is defined twice"),
                    remedy,
                );
            }
        }
        seen
    }

    fn refer(&mut self, setting: String, table: &str, name: Name, defined: &HashSet<Name>) {
        if defined.contains(&name) {
            return;
        }
        let is_near =
            |other: &&Name| strsim::damerau_levenshtein(name.as_str(), other.as_str()) <= 1;
        // Only the problems that will be shown get a suggestion, which keeps the check linear.
        let near = if self.0.len() < SHOWN { defined.iter().filter(is_near).min() } else { None };
        let remedy = match near {
            Some(near) => format!("did you mean {near}?"),
            None => format!("define it in a [[{table}]] table"),
        };
        self.add(setting, format!("there is no {table} {name}"), remedy);
    }
}

/// The most problems that one error shows.
pub(crate) const SHOWN: usize = 20;
