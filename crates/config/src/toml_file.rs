//! Reads and writes `sharedq.toml`.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8};
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::check::find_problems;
use crate::error::ConfigError;
use crate::model::{Config, Structures};
use crate::text::{END_OF_FILE_MARK, read_bytes};
use crate::toml_report::{TomlText, locate, problem_error};
use crate::units::MIB;

const MAX_FILE_BYTES: u64 = 16 * MIB;

impl Config {
    /// Reads and checks a TOML file, in UTF-8 or, with a byte-order mark, UTF-16.
    ///
    /// Relative paths start at the file's folder. A command with no slash is looked for on `PATH`.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be read, or if its text fails in [`from_toml`](Self::from_toml).
    pub fn from_file(path: &Path) -> Result<Self, ConfigError> {
        let text = read_toml(path)?;
        let mut config = Self::from_toml(&text, &path.display().to_string())?;
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        config.resolve_paths(absolute.parent().unwrap_or(&absolute));
        Ok(config)
    }

    /// Parses and checks TOML text. Errors name `origin` as the file.
    ///
    /// # Errors
    ///
    /// Fails if the text is not TOML, has an unknown key, or breaks a rule of the configuration.
    pub fn from_toml(text: &str, origin: &str) -> Result<Self, ConfigError> {
        let mut config: Self = parse_toml(text, origin)?;
        // A second parse tells which keys the file has, and where they are.
        let file = TomlText { text, origin };
        let table = DeTable::parse(text).map_err(|error| file.syntax_error(&error))?;
        let document = DeValue::Table(table.into_inner());

        config.drop_unusable_samples(&document);
        config.apply_emhq_defaults(&document);
        let problems = find_problems(&config);
        if !problems.is_empty() {
            return Err(file.problems_error(&document, &problems));
        }
        Ok(config)
    }

    /// Checks a configuration that has been changed since it was read. Errors name `origin`.
    ///
    /// # Errors
    ///
    /// Reports the first rule that the configuration breaks.
    pub fn check(&self, origin: &str) -> Result<(), ConfigError> {
        match find_problems(self).first() {
            Some(problem) => Err(problem_error(origin, problem)),
            None => Ok(()),
        }
    }

    /// The configuration as TOML that reads back the same.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("the model holds only what TOML can express")
    }

    /// The default configuration has samples. Its transactions (kinds of request) need its
    /// programs, and its region (worker process) needs both. So when a file replaces some samples,
    /// the samples that depend on them are dropped.
    fn drop_unusable_samples(&mut self, document: &DeValue<'_>) {
        let has_programs = document.get("program").is_some();
        let has_transactions = document.get("transaction").is_some();
        let has_regions = document.get("region").is_some();
        if has_programs && !has_transactions {
            self.transactions.clear();
        }
        if (has_programs || has_transactions) && !has_regions {
            self.regions.clear();
        }
    }

    /// Each `[structure.*]` table sets up one area of shared memory. serde fills the gaps in
    /// `[structure.emhq]`, the smaller area, with the defaults of `[structure.msgq]`, because both
    /// tables have one type. This corrects the two defaults that differ.
    fn apply_emhq_defaults(&mut self, document: &DeValue<'_>) {
        let is_missing = |key| locate(document, &format!("structure.emhq.{key}")).is_none();
        let emhq = &mut self.structures.emhq;
        let defaults = Structures::default().emhq;
        if is_missing("name") {
            emhq.name = defaults.name;
        }

        if is_missing("log_buffer") {
            emhq.log_buffer = defaults.log_buffer;
        }
    }
}

/// Parses TOML text into any type.
///
/// # Errors
///
/// Fails if the text is not TOML, or does not fit `T`. The error names `origin` as the file, and
/// shows the line at fault.
pub fn parse_toml<T: DeserializeOwned>(text: &str, origin: &str) -> Result<T, ConfigError> {
    toml::from_str(text).map_err(|error| TomlText { text, origin }.syntax_error(&error))
}

/// Reads the text of a TOML file, and returns it with a line feed as its only kind of line end.
///
/// # Errors
///
/// Fails if the file cannot be read or is larger than 16 MiB, or if it is neither UTF-8 nor UTF-16
/// with a byte-order mark.
pub fn read_toml(path: &Path) -> Result<String, ConfigError> {
    let bytes = read_bytes(path, MAX_FILE_BYTES)?;
    let (encoding, mark_len) = Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0));
    let (text, had_errors) = encoding.decode_without_bom_handling(&bytes[mark_len..]);
    // The decoder puts the replacement character wherever the bytes are not valid.
    let first_invalid = text.find(|character| {
        character == '\0' || (had_errors && character == char::REPLACEMENT_CHARACTER)
    });
    if let Some(offset) = first_invalid {
        let line = text[..offset].matches('\n').count() + 1;
        return Err(ConfigError::Invalid(format!(
            "line {line} of {} is not {} text\n  help: save the file as UTF-8",
            path.display(),
            encoding.name()
        )));
    }
    Ok(text
        .trim_end_matches(END_OF_FILE_MARK)
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}
