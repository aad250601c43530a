//! Creating, opening and locking the folder that holds one structure's log and checkpoints.
//!
//! This folder is the *store*. The structure is the shared memory of the queues, which a facility
//! process provides and connectors (threads) use. The *home* is sharedq's folder, above the stores.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sharedq_group::Home;
use shm_layout::{Presence, checksum, is_present, reopen};

use super::fence::Fence;
use super::format_file::FormatFile;
use super::spill_folder;
use crate::connector_id::ConnectorId;
use crate::disk::{self, DiskFile};
use crate::error::Error;

/// A wait for the lock on the checkpoints is logged once it has lasted this long.
const QUIET_LOCK_WAIT: Duration = Duration::from_secs(10);
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(2);

/// How many folders above a new store are flushed, since they may be new too.
const FLUSHED_PARENTS: usize = 4;

/// The byte of the fence that the facility which owns the structure locks. It is above all the
/// bytes that connectors lock.
const OWNER_BYTE: u64 = 1 << 32;

/// The durable data of one structure: its log, its checkpoints and its fence.
///
/// The fence is a small file that names the one structure that may write the log. Each connector
/// also locks some bytes of the fence for as long as it lives. The kernel drops those locks when
/// the process dies, which gives the others proof of the death.
pub struct Store {
    folder: PathBuf,
    format: FormatFile,
    fence: Fence,
    access: StoreAccess,
}

/// How a process reaches the store's files.
enum StoreAccess {
    /// The process opens the files itself.
    Direct,
    /// The process belongs to another Unix user, and was handed descriptors of the fence.
    Lent {
        /// The descriptor on which one connector can take its locks. It is `None` once a connector
        /// has done so.
        lock_file: Mutex<Option<File>>,
        /// The folder of the spill files, unless the owner has been unable to make it.
        spill_folder: Option<File>,
    },
}

/// The two random numbers of a store, which a process that borrows the store cannot read itself.
#[derive(Clone, Copy)]
pub struct StoreNumbers {
    /// The secret with which every checksum in the store starts.
    pub salt: u32,
    /// The number that tells this store from any other.
    pub id: u32,
}

impl Store {
    /// The folder of the store of the structure that `home` names.
    pub(crate) fn folder_in(home: &Home) -> PathBuf {
        home.data().join(home.structure().to_string())
    }

    /// Whether the structure that `home` names has a store.
    pub fn exists_in(home: &Home) -> bool {
        Self::folder_in(home).join("format").exists()
    }

    /// Opens the store of the structure that `home` names, and first makes it if there is none.
    ///
    /// # Errors
    ///
    /// If the files cannot be made, or if the folder has a log but has lost its file `format`.
    /// Otherwise as [`open`](Self::open).
    pub fn create(home: &Home) -> Result<Self, Error> {
        let folder = Self::folder_in(home);
        let failed = Error::io("set up", &folder);
        Home::make_folder(&folder.join("log")).map_err(&failed)?;
        // Several servers may start at once, and only one of them must set the store up.
        let _lock = lock_folder(&folder).map_err(&failed)?;
        if !Self::exists_in(home) {
            initialize(&folder)?;
        }
        // On a full disk a store of format 1 must still open. The first spill then makes the
        // folder.
        let _ = Home::make_folder(&folder.join(spill_folder::NAME));
        let fence_path = folder.join("fence");
        if Fence::open(&fence_path).is_err() {
            Fence::create(&fence_path).map_err(&failed)?;
        }
        Self::open(home)
    }

    /// Opens the store of the structure that `home` names.
    ///
    /// # Errors
    ///
    /// If the file `format` or the fence is missing or damaged, or the data has another version.
    pub fn open(home: &Home) -> Result<Self, Error> {
        let folder = Self::folder_in(home);
        let format = FormatFile::read(&folder.join("format"))?;
        let fence =
            Fence::open(&folder.join("fence")).map_err(Error::io("open the fence in", &folder))?;
        Ok(Self {
            folder,
            format,
            fence,
            access: StoreAccess::Direct,
        })
    }

    /// Returns what a process of another Unix user needs to [`borrow`](Self::borrow) the store: the
    /// salt and the id, two descriptors of the fence, and one of the folder of the spill files. The
    /// borrower reaches no other file, and can only read the spill files.
    ///
    /// # Errors
    ///
    /// If the fence cannot be opened again, as when this process has too many open files.
    pub fn lend(&self) -> io::Result<(StoreNumbers, Vec<File>)> {
        let numbers = StoreNumbers {
            salt: self.format.salt,
            id: self.format.id,
        };
        let mut files = vec![reopen(self.fence_file())?, reopen(self.fence_file())?];
        files.extend(spill_folder::open_for_lending(&self.spill_folder()).ok());
        Ok((numbers, files))
    }

    /// Makes a store for one connector, from what [`lend`](Self::lend) returned.
    ///
    /// # Errors
    ///
    /// If the first file is not a fence, or cannot be mapped.
    pub fn borrow(home: &Home, numbers: StoreNumbers, files: Vec<File>) -> io::Result<Self> {
        let StoreNumbers { salt, id } = numbers;
        let mut files = files.into_iter();
        let missing = || io::Error::other("its descriptor did not arrive");
        let fence_file = files.next().ok_or_else(missing)?;
        let lock_file = files.next().ok_or_else(missing)?;
        Ok(Self {
            fence: Fence::map(fence_file)?,
            folder: Self::folder_in(home),
            format: FormatFile { salt, id },
            access: StoreAccess::Lent {
                lock_file: Mutex::new(Some(lock_file)),
                spill_folder: files.next(),
            },
        })
    }

    /// Whether this process has only borrowed the store, and so cannot open its files.
    pub fn is_lent(&self) -> bool {
        matches!(self.access, StoreAccess::Lent { .. })
    }

    /// The path of one of the store's files.
    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.join(file)
    }

    /// The folder of the log files.
    pub(crate) fn log_folder(&self) -> PathBuf {
        self.path("log")
    }

    /// The folder of the spill files, which hold the messages that are on disk alone.
    pub fn spill_folder(&self) -> PathBuf {
        self.path(spill_folder::NAME)
    }

    /// Makes the store ready for spill files. A store of format 1 gets format 2, which earlier
    /// releases refuse to open.
    ///
    /// # Errors
    ///
    /// Fails if the disk refuses.
    pub fn prepare_for_spilling(&self) -> io::Result<()> {
        Home::make_folder(&self.spill_folder())?;
        disk::sync_folder(&self.folder)?;
        self.format.upgrade(&self.path("format"))
    }

    /// Lets those who [`borrow`](Self::borrow) the store read its spill files.
    ///
    /// # Errors
    ///
    /// Fails if the modes of the files cannot be changed.
    pub fn share_spill_files(&self) -> io::Result<()> {
        spill_folder::share(&self.spill_folder())
    }

    /// Makes an empty spill file called `name`.
    ///
    /// # Errors
    ///
    /// Fails if the disk refuses.
    pub fn create_spill_file(&self, name: &str) -> io::Result<DiskFile> {
        spill_folder::create_file(&self.spill_folder(), name)
    }

    /// Opens the spill file called `name` for reading. This works in a borrowed store too.
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be opened.
    pub fn open_spill_file(&self, name: &str) -> io::Result<File> {
        match &self.access {
            StoreAccess::Direct => File::open(self.spill_folder().join(name)),
            StoreAccess::Lent {
                spill_folder: Some(folder),
                ..
            } => spill_folder::open_in_lent(folder, name),
            StoreAccess::Lent {
                spill_folder: None, ..
            } => Err(ErrorKind::PermissionDenied.into()),
        }
    }

    /// The secret number with which every checksum in this store starts. Because of it, the bytes
    /// of a message can never pass for a record.
    pub fn salt(&self) -> u32 {
        self.format.salt
    }

    /// The epoch of the one structure that may write the log. Each rebuild raises it.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.fence.epoch()
    }

    /// Takes the log away from every structure of another epoch.
    pub(crate) fn set_epoch(&self, epoch: u64) {
        self.fence.set_epoch(epoch);
    }

    /// Waits for the lock on the checkpoints, which is held until the result is dropped. Meanwhile
    /// no other process reads or replaces the checkpoints, and the log that they need is kept.
    ///
    /// # Errors
    ///
    /// If the log's folder, which serves as the lock, cannot be opened or locked.
    pub fn lock_checkpoints(&self) -> Result<File, Error> {
        let path = self.log_folder();
        let failed = Error::io("lock", &path);
        let folder = File::open(&path).map_err(&failed)?;
        let start = Instant::now();
        while start.elapsed() < QUIET_LOCK_WAIT {
            if folder.try_lock().is_ok() {
                return Ok(folder);
            }
            std::thread::sleep(LOCK_POLL_INTERVAL);
        }
        tracing::warn!(
            "still waiting for the lock on {path:?}\n  \
             help: if a `sharedq backup`, `verify` or `log` is paused, resume it or end it"
        );
        lock_folder(&path).map_err(&failed)
    }

    /// Makes the caller the one process that may allocate the structure, until the result is
    /// dropped. Returns `None` if another process has that right.
    pub(crate) fn claim_ownership(&self) -> Result<Option<Presence>, Error> {
        self.lock_fence_bytes(&[OWNER_BYTE])
    }

    /// Locks the bytes of the fence at `offsets`, until the result is dropped or the process dies.
    /// Returns `None` if any of them is locked already.
    pub(crate) fn lock_fence_bytes(&self, offsets: &[u64]) -> Result<Option<Presence>, Error> {
        let failed = Error::io("lock the fence in", &self.folder);
        let StoreAccess::Lent { lock_file, .. } = &self.access else {
            return Presence::claim(self.fence_file(), offsets).map_err(failed);
        };
        let mut lock_file = lock_file.lock();
        let Some(file) = lock_file.as_ref() else {
            // A lent store serves one connector. Another must connect again and borrow its own.
            return Err(Error::Lost);
        };
        let presence = Presence::claim_through(file, offsets).map_err(failed)?;
        if presence.is_some() {
            *lock_file = None;
        }
        Ok(presence)
    }

    /// Whether the connector is alive. If the kernel cannot say, the connector counts as alive.
    pub fn is_alive(&self, id: ConnectorId) -> bool {
        is_present(self.fence_file(), id.get().into()).unwrap_or(true)
    }

    pub(crate) fn fence_file(&self) -> &File {
        self.fence.file()
    }

    /// The name of the folder in shared memory that holds this store's segment. A copy of the store
    /// gets another name. Stores with the same name have the same fence, and so the same
    /// connectors.
    pub fn segment_folder_name(&self) -> String {
        let metadata = self.fence_file().metadata().ok();
        let device = metadata.as_ref().map_or(0, MetadataExt::dev);
        let inode = metadata.as_ref().map_or(0, MetadataExt::ino);
        format!("sharedq-{:08x}-{device:x}-{inode:x}", self.format.id)
    }

    /// A number that stands for this store during this boot of the machine.
    pub(crate) fn incarnation(&self) -> u64 {
        let boot_id = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let folder_name = self.segment_folder_name();
        u64::from(checksum(&boot_id)) << 32 | u64::from(checksum(folder_name.as_bytes()))
    }

    /// Where the structure's segment was last made. Returns `None` if none was made, or if the
    /// segment belongs to another store of which this one is a copy.
    pub fn segment_path(&self) -> Option<PathBuf> {
        let path = fs::read_link(self.path("segment")).ok()?;
        let folder_name = path.parent()?.file_name()?;
        let is_own = folder_name == self.segment_folder_name().as_str();
        is_own.then_some(path)
    }
}

/// Turns `folder`, which has no file `format` yet, into a store.
fn initialize(folder: &Path) -> Result<(), Error> {
    let failed = Error::io("set up", folder);
    let log_folder = folder.join("log");
    let has_log = fs::read_dir(&log_folder).map_err(&failed)?.next().is_some();
    if has_log {
        return Err(Error::Failed(format!(
            "{folder:?} has a log but no file `format`\n  help: restore that file from a backup"
        )));
    }
    disk::prefer_overwriting_in_place(folder);
    disk::prefer_overwriting_in_place(&log_folder);
    FormatFile::random()
        .write(&folder.join("format"))
        .map_err(&failed)?;
    for parent in folder.ancestors().skip(1).take(FLUSHED_PARENTS) {
        // A parent that cannot be opened was not made by this process, and needs no flush.
        let _ = disk::sync_folder(parent);
    }
    Ok(())
}

/// Waits for an exclusive lock on `path`, which is held until the result is dropped.
fn lock_folder(path: &Path) -> io::Result<File> {
    let folder = File::open(path)?;
    loop {
        match folder.lock() {
            Ok(()) => return Ok(folder),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}
