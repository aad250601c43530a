//! The simulated disk. It replays the trace of a real run, and can say at any moment what a power
//! loss might leave: each unflushed sector and each unflushed change of a name is kept or not.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy)]
enum Change<'t> {
    Write(usize, &'t [u8]),
    Resize(usize),
}

/// A file's bytes. Those from `bytes.len()` to `len` are zeros.
#[derive(Clone, Default)]
struct Contents {
    bytes: Vec<u8>,
    len: usize,
}

#[derive(Default)]
struct Inode<'t> {
    flushed: Contents,
    pending: Vec<Change<'t>>,
}

/// A name stops meaning its file, another starts to mean one, or both at once.
struct Naming {
    from: Option<PathBuf>,
    to: Option<(PathBuf, usize)>,
}

/// What a step of the trace was.
pub enum Step {
    Io,
    /// The test's own note that one more of its operations was acknowledged.
    Acknowledged,
}

#[derive(Default)]
pub struct Disk<'t> {
    trace: &'t [u8],
    inodes: Vec<Inode<'t>>,
    /// The kernel uses an inode's number again, so this maps it to the latest file that had it.
    numbers: HashMap<&'t str, usize>,
    names: BTreeMap<PathBuf, usize>,
    flushed_names: BTreeMap<PathBuf, usize>,
    pending_names: Vec<Naming>,
}

/// Notes an acknowledgement in the trace in `folder`.
pub fn note_acknowledgement(folder: &Path) {
    let one_at_a_time = File::open(folder).unwrap();
    one_at_a_time.lock().unwrap();
    File::options()
        .append(true)
        .open(folder.join("trace"))
        .unwrap()
        .write_all(b"acknowledged\n")
        .unwrap();
}

impl Contents {
    fn apply(&mut self, change: Change<'_>) {
        match change {
            Change::Write(offset, bytes) => {
                self.bytes
                    .resize(self.bytes.len().max(offset + bytes.len()), 0);
                self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
                self.len = self.len.max(self.bytes.len());
            }
            Change::Resize(len) => {
                self.bytes.truncate(len);
                self.len = len;
            }
        }
    }
}

impl Naming {
    fn apply(&self, names: &mut BTreeMap<PathBuf, usize>) {
        self.from.as_ref().map(|from| names.remove(from));
        names.extend(self.to.clone());
    }

    fn is_in(&self, folder: &Path) -> bool {
        self.from
            .iter()
            .chain(self.to.iter().map(|(to, _)| to))
            .any(|name| name.parent() == Some(folder))
    }
}

impl<'t> Disk<'t> {
    pub fn new(trace: &'t [u8]) -> Self {
        Self {
            trace,
            ..Self::default()
        }
    }

    pub fn step(&mut self) -> Option<Step> {
        let (line, rest) = self
            .trace
            .split_at(self.trace.iter().position(|&byte| byte == b'\n')?);
        self.trace = &rest[1..];
        let number = |text: &str| text.parse::<usize>().unwrap();
        match std::str::from_utf8(line)
            .unwrap()
            .split('\t')
            .collect::<Vec<_>>()[..]
        {
            ["acknowledged"] => return Some(Step::Acknowledged),
            ["create", inode, path] => {
                self.numbers.insert(inode, self.inodes.len());
                self.rename(Naming {
                    from: None,
                    to: Some((path.into(), self.inodes.len())),
                });
                self.inodes.push(Inode::default());
            }
            ["write", inode, offset, len] => {
                let bytes;
                (bytes, self.trace) = self.trace.split_at_checked(number(len))?;
                self.inode(inode)
                    .pending
                    .push(Change::Write(number(offset), bytes));
            }
            ["resize", inode, len] => self.inode(inode).pending.push(Change::Resize(number(len))),
            ["sync", inode] => {
                let Inode { flushed, pending } = self.inode(inode);
                pending.drain(..).for_each(|change| flushed.apply(change));
            }
            // As on Linux: the pages count as clean from then on, and no later flush writes them.
            ["sync-failed", inode] => self
                .inode(inode)
                .pending
                .retain(|change| matches!(change, Change::Resize(_))),
            ["rename", from, to] => self.rename(Naming {
                from: Some(from.into()),
                to: Some((to.into(), self.names[Path::new(from)])),
            }),
            ["remove", path] => self.rename(Naming {
                from: Some(path.into()),
                to: None,
            }),
            ["sync-folder", folder] => {
                let flushed = self
                    .pending_names
                    .extract_if(.., |naming| naming.is_in(folder.as_ref()));
                flushed.for_each(|naming| naming.apply(&mut self.flushed_names));
            }
            ref other => panic!("the trace has {other:?}"),
        }
        Some(Step::Io)
    }

    fn inode(&mut self, number: &str) -> &mut Inode<'t> {
        &mut self.inodes[self.numbers[number]]
    }

    fn rename(&mut self, naming: Naming) {
        naming.apply(&mut self.names);
        self.pending_names.push(naming);
    }

    /// Writes what is under `root` to `target`, as a power loss leaves it. `keeps` is asked about
    /// each unflushed sector and name.
    pub fn lose_power(&self, root: &Path, target: &Path, mut keeps: impl FnMut() -> bool) {
        let _ = fs::remove_dir_all(target);
        let mut names = self.flushed_names.clone();
        self.pending_names
            .iter()
            .filter(|_| keeps())
            .for_each(|naming| naming.apply(&mut names));
        for folder in ["data/msgq/log", "data/msgq/spill"] {
            fs::create_dir_all(target.join(folder)).unwrap();
        }
        for (name, &index) in &names {
            let mut contents = self.inodes[index].flushed.clone();
            let sectors = self.inodes[index]
                .pending
                .iter()
                .flat_map(|&change| in_sectors(change));
            sectors
                .filter(|_| keeps())
                .for_each(|sector| contents.apply(sector));
            let file = File::create(target.join(name.strip_prefix(root).unwrap())).unwrap();
            file.write_all_at(&contents.bytes, 0).unwrap();
            file.set_len(contents.len as u64).unwrap();
        }
    }
}

fn in_sectors(change: Change<'_>) -> Vec<Change<'_>> {
    let Change::Write(mut offset, bytes) = change else {
        return vec![change];
    };
    let (first, rest) = bytes.split_at(bytes.len().min(SECTOR_BYTES - offset % SECTOR_BYTES));
    let mut sectors = Vec::new();
    for piece in std::iter::once(first).chain(rest.chunks(SECTOR_BYTES)) {
        sectors.push(Change::Write(offset, piece));
        offset += piece.len();
    }
    sectors
}
