//! Samples a server's memory while some work runs, to find the most that the server takes.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use crate::usage::{allocated_bytes, private_bytes};

/// Sampling takes processor time from the work that is timed, so it must not be much more frequent.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

/// A thread that samples until this value is dropped.
pub struct PeakMemory {
    state: Arc<SamplerState>,
}

/// Neither value guards other data, so both are accessed with relaxed ordering.
#[derive(Default)]
struct SamplerState {
    peak_bytes: AtomicU64,
    is_stopped: AtomicBool,
}

impl PeakMemory {
    /// Starts to watch the private memory of `pids` plus the files in `shared_folder`.
    pub fn watch(pids: Vec<u32>, shared_folder: PathBuf) -> Self {
        let state = Arc::new(SamplerState::default());
        let sampler = Arc::clone(&state);
        thread::spawn(move || {
            while !sampler.is_stopped.load(Ordering::Relaxed) {
                let bytes = private_bytes(&pids) + allocated_bytes(&shared_folder);
                sampler.peak_bytes.fetch_max(bytes, Ordering::Relaxed);
                thread::sleep(SAMPLE_INTERVAL);
            }
        });
        Self { state }
    }

    /// The largest sample so far.
    pub fn bytes(&self) -> u64 {
        self.state.peak_bytes.load(Ordering::Relaxed)
    }
}

impl Drop for PeakMemory {
    fn drop(&mut self) {
        self.state.is_stopped.store(true, Ordering::Relaxed);
    }
}
