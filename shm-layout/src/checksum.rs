//! CRC32C checksums, computed in whichever way is fastest for the length of the input.

use crc_fast::{CrcAlgorithm, Digest};

/// From this length on, `crc_fast` is fastest, despite the cost of setting up a digest.
const LONG_BYTES: usize = 512;

/// The CRC32C of `bytes`.
#[inline]
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Extends a checksum. If `before` is the CRC32C of some earlier bytes, the result is the CRC32C of
/// those bytes followed by `bytes`.
#[inline]
pub fn checksum_after(before: u32, bytes: &[u8]) -> u32 {
    if bytes.len() < LONG_BYTES {
        return short_checksum_after(before, bytes);
    }
    // A finished CRC32C is the complement of the algorithm's internal state.
    let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!before).into());
    digest.update(bytes);
    digest.finalize() as u32
}

#[inline]
fn short_checksum_after(before: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has just been found to have the instructions.
        return unsafe { checksum_with_sse(before, bytes) };
    }
    crc32c::crc32c_append(before, bytes)
}

/// Sums a short input with the processor's own instruction. Every message needs many such sums, and
/// the libraries spend more time on choosing a method and on alignment than on the bytes.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn checksum_with_sse(before: u32, bytes: &[u8]) -> u32 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u64};

    let (words, last_bytes) = bytes.as_chunks();
    let mut state = u64::from(!before);
    for &word in words {
        state = _mm_crc32_u64(state, u64::from_le_bytes(word));
    }
    let mut state = state as u32;
    for &byte in last_bytes {
        state = _mm_crc32_u8(state, byte);
    }
    !state
}

/// Returns the CRC32C of two runs of bytes together, given the CRC32C of each run and the length of
/// the second run.
pub fn checksum_of_both(first: u32, second: u32, second_len: usize) -> u32 {
    crc32c::crc32c_combine(first, second, second_len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_sum_the_same_bytes_gives_the_standard_value() {
        assert_eq!(checksum(b"123456789"), 0xE306_9283);
        let bytes: Vec<u8> = (0..3000_u32)
            .map(|index| (index * index / 7) as u8)
            .collect();
        for (first, second) in (0..bytes.len()).map(|len| bytes.split_at(len)) {
            assert_eq!(checksum_after(checksum(first), second), checksum(&bytes));
            assert_eq!(
                checksum_of_both(checksum(first), checksum(second), second.len()),
                checksum(&bytes)
            );
        }
    }
}
