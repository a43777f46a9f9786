//! Writing a value into a file that the cache has offered, at the speed of memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use crc32fast::Hasher;
use flame_wire::lock;
use memmap2::{Advice, MmapMut, MmapOptions};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sched::{sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

/// Each is summed right after it is copied, while it is still in the processor's cache.
const STRIDE: usize = 4 << 10;
/// What a thread takes at a time.
const SHARE: usize = 4 << 20;
const UNMAP_DELAY: std::time::Duration = std::time::Duration::from_millis(5);
/// A few threads already use all of memory's bandwidth.
const MAX_THREADS: usize = 4;

/// Returns the value's CRC-32. It blocks.
pub(crate) fn fill(file: &File, mut offset: u64, pieces: &[Bytes]) -> io::Result<u32> {
    let mut whole = Hasher::new();
    for piece in pieces {
        match (piece.len() >= 2 * SHARE)
            .then(|| map(file, offset, piece.len()))
            .flatten()
        {
            Some(mut target) => {
                for part in copy_in_parallel(piece, &mut target).iter() {
                    whole.combine(part);
                }
                // Unmapping takes a millisecond, and holds up any other mapping meanwhile, such as that of
                // a get.
                let unmap = || {
                    std::thread::sleep(UNMAP_DELAY);
                    drop(target)
                };
                drop(std::thread::Builder::new().spawn(unmap));
            }
            None => {
                file.write_all_at(piece, offset)?;
                whole.update(piece);
            }
        }
        offset += piece.len() as u64;
    }
    Ok(whole.finalize())
}

/// Writes to one file run one at a time in the kernel, whereas copies into its mapping do not.
fn map(file: &File, offset: u64, length: usize) -> Option<MmapMut> {
    // With the blocks taken first, a full disk is an error here and not a signal later.
    fallocate(
        file,
        FallocateFlags::empty(),
        offset.try_into().ok()?,
        length.try_into().ok()?,
    )
    .ok()?;
    // SAFETY: the file has a random name, and the cache leaves it alone until we say that it is written.
    let mapping = unsafe { MmapOptions::new().offset(offset).len(length).map_mut(file) }.ok()?;
    let _ = mapping.advise(Advice::HugePage);
    Some(mapping)
}

/// Threads take shares as they come free, since one may have to share its CPU.
fn copy_in_parallel(source: &[u8], target: &mut [u8]) -> Vec<Hasher> {
    static CPUS: AtomicUsize = AtomicUsize::new(0);
    if CPUS.load(Relaxed) == 0 {
        CPUS.store(
            std::thread::available_parallelism().map_or(1, usize::from),
            Relaxed,
        );
    }
    let mut sums = vec![Hasher::new(); source.len().div_ceil(SHARE)];
    let threads = CPUS.load(Relaxed).min(MAX_THREADS).min(sums.len());
    let shares = Mutex::new(source.chunks(SHARE).zip(target.chunks_mut(SHARE)).zip(&mut sums));
    let next = || lock(&shares).next();
    let work = || {
        while let Some(((source, target), slot)) = next() {
            // Summed apart from the other shares' sums, which lie in the same cache line.
            let mut sum = Hasher::new();
            for (from, to) in source.chunks(STRIDE).zip(target.chunks_mut(STRIDE)) {
                uncached::copy(from, to);
                sum.update(from);
            }
            uncached::finish();
            *slot = sum;
        }
    };
    let own_cpu = sched_getcpu();
    std::thread::scope(|scope| {
        let (moving, moved) = std::sync::mpsc::channel::<()>();
        for moving in std::iter::repeat_n(moving, threads - 1) {
            let help = move || {
                let _ = own_cpu.and_then(keep_off);
                drop(moving);
                work()
            };
            drop(std::thread::Builder::new().spawn_scoped(scope, help));
        }
        let _ = moved.recv();
        work();
    });
    sums
}

/// The kernel often starts a thread on its maker's CPU, and takes longer than the whole copy to move it.
fn keep_off(cpu: usize) -> nix::Result<()> {
    let this_thread = Pid::from_raw(0);
    let mut allowed = sched_getaffinity(this_thread)?;
    allowed.unset(cpu)?;
    sched_setaffinity(this_thread, &allowed)
}

/// An ordinary store first reads the line that it overwrites, which costs a third of the bandwidth.
#[cfg(target_arch = "x86_64")]
mod uncached {
    use std::arch::x86_64::{
        __m128i, _MM_HINT_T0, _mm_loadu_si128, _mm_prefetch, _mm_sfence, _mm_stream_si128,
    };

    const LINE: usize = 64;
    /// Asking for the source this far ahead keeps memory busy while a stride is summed.
    const READ_AHEAD: usize = 4 << 10;

    pub fn copy(from: &[u8], to: &mut [u8]) {
        // SAFETY: any bytes are a valid `__m128i`.
        let (head, blocks, tail) = unsafe { to.align_to_mut::<__m128i>() };
        let (first, rest) = from.split_at(head.len());
        let (middle, last) = rest.split_at(size_of_val(blocks));
        head.copy_from_slice(first);
        tail.copy_from_slice(last);
        for (number, (block, bytes)) in blocks.iter_mut().zip(middle.as_chunks::<16>().0).enumerate() {
            if number % (LINE / 16) == 0 {
                // SAFETY: a prefetch of any address is harmless.
                unsafe { _mm_prefetch::<_MM_HINT_T0>(bytes.as_ptr().wrapping_add(READ_AHEAD).cast()) };
            }
            // SAFETY: both point at 16 bytes, the block is aligned, and nothing touches it before `finish`.
            unsafe { _mm_stream_si128(block, _mm_loadu_si128(bytes.as_ptr().cast())) };
        }
    }

    /// Makes this thread's copies visible to others.
    pub fn finish() {
        // SAFETY: every x86-64 processor has this instruction.
        unsafe { _mm_sfence() };
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod uncached {
    pub fn copy(from: &[u8], to: &mut [u8]) {
        to.copy_from_slice(from);
    }

    pub fn finish() {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_and_the_checksum_are_those_of_the_joined_pieces() {
        let mut random = fastrand::Rng::with_seed(6);
        let pieces = [5, 2 * SHARE + 3, 0, 9].map(|length| {
            let mut piece = vec![0; length];
            random.fill(&mut piece);
            Bytes::from(piece)
        });
        let file = tempfile::NamedTempFile::new().unwrap();
        assert_eq!(
            fill(file.as_file(), 1024, &pieces).unwrap(),
            crc32fast::hash(&pieces.concat())
        );
        assert!(std::fs::read(file.path()).unwrap()[1024..] == pieces.concat());
    }
}
