//! The folder that holds a group's configuration and durable data.

use std::env;
use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::config::Config;
use crate::toml_file::ConfigError;

/// A group's folder. Each home is one group, and has nothing in common with any other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Home(PathBuf);

/// Nothing says where the home is.
#[derive(Debug, thiserror::Error)]
#[error("cannot tell which home to use: HOME is not set\n  help: pass --home, or set SHAREDQ_HOME")]
pub struct NoHome;

impl Home {
    /// The home at `path`, which need not exist yet.
    pub fn at(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        Self(std::path::absolute(path).unwrap_or_else(|_| path.to_owned()))
    }

    /// `$SHAREDQ_HOME`, else `$XDG_STATE_HOME/sharedq`, else `~/.local/state/sharedq`.
    pub fn from_env() -> Result<Self, NoHome> {
        path_from_env("SHAREDQ_HOME")
            .or_else(|| Some(path_from_env("XDG_STATE_HOME")?.join("sharedq")))
            .or_else(|| Some(env::home_dir()?.join(".local/state/sharedq")))
            .map(Self::at)
            .ok_or(NoHome)
    }

    /// The folder under which segments are made: `$SHAREDQ_SHM`, else `/dev/shm`.
    pub fn segment_root() -> PathBuf {
        Self::at(path_from_env("SHAREDQ_SHM").unwrap_or_else(|| "/dev/shm".into())).0
    }

    /// Makes `folder` and its missing parents, private to the user.
    pub fn make_folder(folder: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)
    }

    /// Opens a file for reading and writing. If it is missing, it is made private to the user.
    pub fn open_file(path: &Path) -> io::Result<File> {
        File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
    }

    /// The home's own folder.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Where the durable data is.
    pub fn data(&self) -> PathBuf {
        self.0.join("data")
    }

    /// An item among the sockets, locks and other things that matter only while the group runs.
    pub fn runtime(&self, item: &str) -> PathBuf {
        self.0.join("run").join(item)
    }

    /// The configuration in `file`, else in the home's `sharedq.toml`, else the default one.
    pub fn config(&self, file: Option<&Path>) -> Result<Config, ConfigError> {
        let own = self.0.join("sharedq.toml");
        match file {
            Some(file) => Config::from_file(file),
            None if own.symlink_metadata().is_ok() => Config::from_file(&own),
            None => Ok(Config::default()),
        }
    }
}

fn path_from_env(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}
