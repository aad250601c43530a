//! Lets a process survive a late access to a segment (a shared mapping) whose memory has been
//! freed.
//!
//! Pages of a segment may be discarded, which means that they are freed while other processes still
//! map it. One of those processes may be in the middle of a copy. That process normally gets a new
//! page of zeros, but on a full file system it gets SIGBUS instead. The signal handler here then
//! maps a private page of zeros at that address, so that the copy completes. The process finds out
//! afterwards, when the copied data fails its checksum. That page is no longer shared, so the
//! handler also sets the segment's flag to [`DiscardGuard::FAULTED`], after which nobody may use
//! the segment. Any other SIGBUS goes to the handler that was installed before.
//!
//! Everything that the handler calls must be async-signal-safe: it may not lock or allocate.

use std::ffi::{c_int, c_void};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, Ordering};

use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};
use nix::unistd::{SysconfVar, sysconf};

use crate::segment::{Segment, SegmentError, View};

/// The head of a linked list of guarded mappings, newest first. An entry may be reused but is never
/// freed, so the handler can walk the list without a lock.
static NEWEST: AtomicPtr<GuardedMapping> = AtomicPtr::new(ptr::null_mut());

static SETUP: OnceLock<HandlerSetup> = OnceLock::new();

/// What the handler needs to know, and cannot safely find out while it runs.
struct HandlerSetup {
    earlier_action: SigAction,
    page_bytes: NonZeroUsize,
}

/// An entry in the list of mappings that the handler looks after.
#[derive(Default)]
struct GuardedMapping {
    /// Whether a guard is using this entry.
    is_taken: AtomicBool,
    /// The mapping's first address.
    start: AtomicUsize,
    /// The address after the mapping, or 0 while `start` and `is_discarded` are not valid.
    end: AtomicUsize,
    /// Points to the flag in the segment, which is not 0 once any of its pages has been discarded.
    is_discarded: AtomicPtr<AtomicU32>,
    older: AtomicPtr<GuardedMapping>,
}

/// While this guard lives, an access to its segment after a discard cannot kill the process.
pub struct DiscardGuard {
    mapping: &'static GuardedMapping,
    /// This view keeps the segment mapped.
    _is_discarded: View<AtomicU32>,
}

impl DiscardGuard {
    /// The value to which the segment's flag is raised before any page is discarded.
    pub const DISCARDED: u32 = 1;

    /// The value of the flag once a process has replaced a discarded page with a private one.
    pub const FAULTED: u32 = 2;

    /// Guards `segment`. Whoever frees the segment's pages must first set the 32-bit flag at
    /// `flag_offset`, and must never free the page that holds the flag.
    ///
    /// # Errors
    ///
    /// [`SegmentError::OutOfBounds`] if `flag_offset` is misaligned or outside the segment.
    pub fn new(segment: &Segment, flag_offset: usize) -> Result<Self, SegmentError> {
        let is_discarded = segment.view::<AtomicU32>(flag_offset)?;
        SETUP.get_or_init(install_handler);
        let Range { start, end } = segment.addresses();
        let mapping = take_unused_entry();
        assert_eq!(
            mapping.end.load(Ordering::Relaxed),
            0,
            "an unused entry describes no mapping"
        );
        let flag = ptr::from_ref::<AtomicU32>(&is_discarded).cast_mut();
        mapping.is_discarded.store(flag, Ordering::Relaxed);
        mapping.start.store(start, Ordering::Relaxed);
        // Pairs with the load in `flag_late_access`.
        mapping.end.store(end, Ordering::Release);
        Ok(Self {
            mapping,
            _is_discarded: is_discarded,
        })
    }
}

impl Drop for DiscardGuard {
    fn drop(&mut self) {
        self.mapping.end.store(0, Ordering::SeqCst);
        // Pairs with the swap in `take_unused_entry`.
        self.mapping.is_taken.store(false, Ordering::Release);
    }
}

fn guarded_mappings() -> impl Iterator<Item = &'static GuardedMapping> {
    fn follow(pointer: &AtomicPtr<GuardedMapping>) -> Option<&'static GuardedMapping> {
        // SAFETY: the pointer is null, or points to an entry that is never freed. The load pairs
        // with the update in `take_unused_entry` that published the entry.
        unsafe { pointer.load(Ordering::Acquire).as_ref() }
    }
    std::iter::successors(follow(&NEWEST), |mapping| follow(&mapping.older))
}

/// Takes an entry that a dropped guard has left, or else adds a new entry to the list.
fn take_unused_entry() -> &'static GuardedMapping {
    if let Some(free) =
        guarded_mappings().find(|entry| !entry.is_taken.swap(true, Ordering::Acquire))
    {
        return free;
    }
    let new: &GuardedMapping = Box::leak(Box::default());
    new.is_taken.store(true, Ordering::Relaxed);
    let put_first = |older| {
        new.older.store(older, Ordering::Relaxed);
        Some(ptr::from_ref(new).cast_mut())
    };
    // The closure never refuses, so this cannot fail.
    let _ = NEWEST.fetch_update(Ordering::AcqRel, Ordering::Acquire, put_first);
    new
}

/// If `address` lies in a guarded segment that has discarded pages, flags the segment as faulted
/// and returns true.
fn flag_late_access(address: usize) -> bool {
    for mapping in guarded_mappings() {
        let end = mapping.end.load(Ordering::Acquire);
        let start = mapping.start.load(Ordering::Relaxed);
        // Another thread may have reused the entry between these loads.
        if !(start..end).contains(&address) || mapping.end.load(Ordering::SeqCst) != end {
            continue;
        }
        // SAFETY: the faulting thread is using this mapping, so the guard and the flag are alive.
        let flag = unsafe { &*mapping.is_discarded.load(Ordering::Relaxed) };
        if flag.load(Ordering::SeqCst) == 0 {
            return false;
        }
        flag.store(DiscardGuard::FAULTED, Ordering::SeqCst);
        return true;
    }
    false
}

fn install_handler() -> HandlerSetup {
    let action = SigAction::new(
        SigHandler::SigAction(handle_bus_error),
        SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK,
        SigSet::empty(),
    );
    // SAFETY: the handler only makes system calls and atomic accesses. The earlier action that this
    // returns is only ever used to handle the same signal.
    let earlier_action = unsafe { sigaction(Signal::SIGBUS, &action) };
    HandlerSetup {
        earlier_action: earlier_action.expect("SIGBUS can be caught"),
        page_bytes: page_bytes().expect("Linux always reports its page size"),
    }
}

fn page_bytes() -> Option<NonZeroUsize> {
    let bytes = sysconf(SysconfVar::PAGE_SIZE).ok()??;
    NonZeroUsize::new(bytes as usize)
}

extern "C" fn handle_bus_error(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // `install_handler` installs this handler just before its result is stored in `SETUP`, so
    // another thread can fault in between. Returning makes that thread run the faulting instruction
    // again, which brings it back here until `SETUP` is filled.
    let Some(setup) = SETUP.get() else {
        return;
    };
    // SAFETY: the kernel passes a valid pointer.
    let details = unsafe { &*info };
    // SAFETY: the information for SIGBUS includes an address.
    let address = unsafe { details.si_addr() }.addr();
    let is_late_access = details.si_code == libc::BUS_ADRERR && flag_late_access(address);
    if is_late_access && map_zeros(address, setup.page_bytes).is_ok() {
        return;
    }
    run_earlier_action(&setup.earlier_action, signal, info, context);
}

/// Replaces the page around `address` with a private page of zeros.
fn map_zeros(address: usize, page_bytes: NonZeroUsize) -> nix::Result<()> {
    let page_start = NonZeroUsize::new(address - address % page_bytes);
    let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED;
    // SAFETY: the page is part of a discarded segment, so the page would have read as zeros anyway.
    unsafe { mmap_anonymous(page_start, page_bytes, protection, flags) }?;
    Ok(())
}

/// Deals with a SIGBUS as if this module's handler had never been installed.
fn run_earlier_action(
    action: &SigAction,
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) {
    match action.handler() {
        SigHandler::SigAction(handler) => handler(signal, info, context),
        SigHandler::Handler(handler) => handler(signal),
        SigHandler::SigDfl | SigHandler::SigIgn => {
            // SAFETY: this restores an action that has no handler.
            let _ = unsafe { sigaction(Signal::SIGBUS, action) };
            let _ = raise(Signal::SIGBUS);
        }
    }
}
