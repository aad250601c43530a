//! The states of a queued message, and moving a message from one state to another.
//!
//! An *entry* is the control record of one message, and its *sublist* is the queue that it belongs
//! to. An entry's state is called its *place*, because the state decides which list the entry
//! is on. Entries, sublists and lists are stored in *blocks* of shared memory.
//!
//! `self.hold` is the held lock of that memory. It journals each write, so that a crash can undo
//! the write. The `guarded` part of the memory's header is the part that this lock protects.
//!
//! A *connector* is a thread that uses the queues. It may work for a *system*, which is a named
//! transaction manager.

use shm_layout::{Word, Word32};

use super::handles::{Entry, Sublist};
use crate::change::Change;
use crate::connector_id::ConnectorId;
use crate::error::Error;
use crate::layout::{BlockList, NONE};

/// Where an entry is. An entry is always on exactly one list, which its place determines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// On its sublist, where a read can get it.
    Ready,
    /// Read by a connector, and hidden from the others until that connector is done with it.
    Locked {
        /// The connector that has the lock.
        by: ConnectorId,
        /// When the lock times out, or 0 for never.
        until_ms: u64,
    },
    /// Given straight to a waiting connector when it was put, and not read yet.
    Handed(ConnectorId),
    /// Being filled by a connector, and not part of a message yet.
    Staging(ConnectorId),
    /// Waiting for a time.
    Delayed {
        /// When the entry becomes ready.
        until_ms: u64,
    },
    /// Locked by a system that has died, until that system restarts.
    Held {
        /// The system's name, padded with blanks.
        system: [u8; 8],
    },
}

/// The `until_ms` of a lock that never times out.
const NO_TIMEOUT: u64 = 0;

// The codes by which the kinds of place are stored.
const READY: u32 = 1;
const LOCKED: u32 = 2;
const HANDED: u32 = 3;
const STAGING: u32 = 4;
const DELAYED: u32 = 5;
const HELD: u32 = 6;

/// A place, as the words of an entry hold it.
struct StoredPlace {
    code: u32,
    /// A connector's id, the level of a timer wheel, or [`NONE`].
    owner: u32,
    /// A time, a system's name, or 0.
    until: u64,
}

impl StoredPlace {
    #[inline]
    fn new(code: u32, owner: u32, until: u64) -> Self {
        Self { code, owner, until }
    }
}

impl Place {
    #[inline]
    fn to_stored(self) -> StoredPlace {
        match self {
            Self::Ready => StoredPlace::new(READY, NONE, 0),
            Self::Locked { by, until_ms } => StoredPlace::new(LOCKED, by.get(), until_ms),
            Self::Handed(to) => StoredPlace::new(HANDED, to.get(), 0),
            Self::Staging(by) => StoredPlace::new(STAGING, by.get(), 0),
            Self::Delayed { until_ms } => StoredPlace::new(DELAYED, NONE, until_ms),
            Self::Held { system } => StoredPlace::new(HELD, NONE, u64::from_le_bytes(system)),
        }
    }
}

/// Where the entries in some place are kept and counted.
struct PlaceList<'s> {
    list: &'s BlockList,
    /// The counter in the entry's sublist, for a place whose list is shared by many sublists.
    counter: Option<&'s Word32>,
}

impl Entry<'_> {
    /// Writes the place of a new entry, without the journal. The entry is not put on any list.
    #[inline]
    pub(super) fn init_place(self, place: Place) {
        let stored = place.to_stored();
        self.block.place.init(stored.code);
        self.block.owner.init(stored.owner);
        self.block.until.init(stored.until);
    }

    /// Where the entry is.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the entry's words describe no place.
    #[inline]
    pub fn place(self) -> Result<Place, Error> {
        let owner = ConnectorId::new(self.block.owner.get());
        let until = self.block.until.get();
        match (self.block.place.get(), owner) {
            (READY, _) => Ok(Place::Ready),
            (LOCKED, Some(by)) => Ok(Place::Locked {
                by,
                until_ms: until,
            }),
            (HANDED, Some(to)) => Ok(Place::Handed(to)),
            (STAGING, Some(by)) => Ok(Place::Staging(by)),
            (DELAYED, _) => Ok(Place::Delayed { until_ms: until }),
            (HELD, _) => Ok(Place::Held {
                system: until.to_le_bytes(),
            }),
            _ => Err(Error::Damaged("an entry is in no known place")),
        }
    }
}

impl<'s> Change<'s> {
    /// Moves an entry to `place`. An entry that becomes ready again returns to its old position in
    /// its sublist, ahead of all that were put after it.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the entry, or a list that it leaves or joins, has been overwritten.
    #[inline]
    pub fn relocate(&mut self, entry: Entry<'s>, place: Place) -> Result<(), Error> {
        self.leave_place(entry)?;
        self.enter_place(entry, place)
    }

    /// The entries that a connector has locked, in the order in which it got them.
    #[inline]
    pub fn locked_by(
        &self,
        id: ConnectorId,
    ) -> impl Iterator<Item = Result<Entry<'s>, Error>> + use<'s> {
        self.structure.entries_on(&self.structure.slot(id).locked)
    }

    /// The entry that a connector locked last.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the connector's list of locked entries has been overwritten.
    #[inline]
    pub fn last_locked_by(&self, id: ConnectorId) -> Result<Option<Entry<'s>>, Error> {
        let locked = &self.structure.slot(id).locked;
        self.structure.entry_at(&locked.tail)
    }

    /// The entries that a connector has staged and not yet made part of a message.
    pub fn staged_by(
        &self,
        id: ConnectorId,
    ) -> impl Iterator<Item = Result<Entry<'s>, Error>> + use<'s> {
        self.structure.entries_on(&self.structure.slot(id).staging)
    }

    /// The entries that are held for dead systems.
    pub fn held(&self) -> impl Iterator<Item = Result<Entry<'s>, Error>> + use<'s> {
        let held = &self.structure.header.guarded.held;
        self.structure.entries_on(held)
    }

    /// Takes an entry off the list that it is on.
    #[inline]
    pub(super) fn leave_place(&mut self, entry: Entry<'s>) -> Result<(), Error> {
        let place = entry.place()?;
        let PlaceList { list, counter } = self.list_for(entry, place)?;
        self.unlink(list, entry.number)?;
        if let Some(counter) = counter {
            self.add_to(counter, -1);
        }
        if matches!(place, Place::Delayed { .. }) {
            self.add_to(&self.structure.header.guarded.timers, -1);
        }
        Ok(())
    }

    /// Puts an entry that is on no list into `place`.
    #[inline]
    pub(super) fn enter_place(&mut self, entry: Entry<'s>, place: Place) -> Result<(), Error> {
        let mut stored = place.to_stored();
        if let Place::Delayed { until_ms } = place {
            stored.owner = self.structure.timer_level(until_ms);
        }
        self.hold.set(&entry.block.place, stored.code);
        self.hold.set(&entry.block.owner, stored.owner);
        self.hold.set(&entry.block.until, stored.until);
        match place {
            Place::Ready => return self.make_ready(entry),
            Place::Delayed { until_ms } => self.start_timer(until_ms),
            Place::Locked { until_ms, .. } if until_ms != NO_TIMEOUT => self.set_alarm(until_ms),
            _ => {}
        }
        let PlaceList { list, counter } = self.list_for(entry, place)?;
        if let Some(counter) = counter {
            self.add_to(counter, 1);
        }
        self.push_back(list, entry.number)
    }

    #[inline]
    fn list_for(&self, entry: Entry<'s>, place: Place) -> Result<PlaceList<'s>, Error> {
        let structure = self.structure;
        Ok(match place {
            Place::Ready => PlaceList {
                list: &self.sublist_of(entry)?.block.ready,
                counter: None,
            },
            Place::Locked { by, .. } | Place::Handed(by) => PlaceList {
                list: &structure.slot(by).locked,
                counter: Some(&self.sublist_of(entry)?.block.locked),
            },
            Place::Staging(by) => PlaceList {
                list: &structure.slot(by).staging,
                counter: None,
            },
            Place::Delayed { until_ms } => PlaceList {
                list: structure.timer_bucket(entry.block.owner.get(), until_ms),
                counter: Some(&self.sublist_of(entry)?.block.delayed),
            },
            Place::Held { .. } => PlaceList {
                list: &structure.header.guarded.held,
                counter: Some(&self.sublist_of(entry)?.block.locked),
            },
        })
    }

    /// Puts an entry among the ready entries of its sublist, and wakes a waiter if it is the first.
    #[inline]
    fn make_ready(&mut self, entry: Entry<'s>) -> Result<(), Error> {
        let sublist = self.sublist_of(entry)?;
        let ready = &sublist.block.ready;
        match self.structure.entry_at(&ready.tail)? {
            None => {
                self.push_back(ready, entry.number)?;
                self.notify_waiter(sublist)
            }
            Some(last) if last.block.order.get() < entry.block.order.get() => {
                self.push_back(ready, entry.number)
            }
            Some(_) => self.insert_in_order(sublist, entry),
        }
    }

    /// Finds an entry's position among the ready ones, and inserts it there. Entries tend to return
    /// in order, so the search starts at the entry that returned last if it can, or else at the
    /// front.
    fn insert_in_order(&mut self, sublist: Sublist<'s>, entry: Entry<'s>) -> Result<(), Error> {
        let is_ahead = |other: &Entry<'_>| other.block.order.get() < entry.block.order.get();
        let mut previous = self.last_returned_if_ready(sublist).filter(is_ahead);
        for _ in 0..sublist.ready_in_memory().min(self.structure.max_list_len()) {
            let next = match previous {
                Some(previous) => self.structure.entry_at(&previous.block.node.next)?,
                None => self.first_ready(sublist)?,
            };
            match next.filter(is_ahead) {
                Some(next) => previous = Some(next),
                None => break,
            }
        }
        self.hold.set(&sublist.block.last_returned, entry.number);
        let previous_number = previous.map(|previous| previous.number);
        self.insert_after(&sublist.block.ready, previous_number, entry.number)
    }

    /// The entry that last returned to `sublist`, unless it has been read or deleted since.
    fn last_returned_if_ready(&self, sublist: Sublist<'s>) -> Option<Entry<'s>> {
        let number = sublist.block.last_returned.get();
        let entry = self.structure.entry_if_alive(number)?;
        let is_ready = entry.belongs_to(sublist) && matches!(entry.place(), Ok(Place::Ready));
        is_ready.then_some(entry)
    }
}
