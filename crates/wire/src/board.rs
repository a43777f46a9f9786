//! Memory that a worker shares with one instance.
//!
//! It gives three things that a socket cannot. A result is safe once it is written, with no system
//! call, even if the process dies in the next task. The worker can take back unstarted tasks
//! without the instance's help. And after a crash it knows exactly which tasks had started.
//!
//! The worker trusts nothing in it: every number is checked, and bytes are copied out before use.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use flame_core::TaskId;
use memmap2::MmapRaw;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

/// Enough for a full pipeline of small results. What does not fit goes over the socket.
const RING: usize = 1 << 20;
const HEADER: usize = 4096;

/// The header's words, by byte offset. What each side writes most has a cache line of its own.
#[derive(Clone, Copy)]
enum Word {
    /// The next turn that may start. Every task sent has a turn, counted from 0.
    NextTurn = 0,
    /// Bytes ever written to the ring.
    Written = 8,
    /// Bytes ever read from it.
    Read = 64,
    /// 1 if the worker wants a wakeup for the next result.
    Listening = 72,
    /// The task that the worker last asked to stop.
    Interrupted = 80,
    /// No wakeup is wanted while the next turn is below this.
    QuietBelow = 88,
}

#[derive(Debug)]
pub struct Board {
    file: File,
    memory: MmapRaw,
}

impl Board {
    pub fn create() -> io::Result<Self> {
        let file = File::from(memfd_create(
            c"flame-board",
            MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING,
        )?);
        file.set_len((HEADER + RING) as u64)?;
        // An instance that could shrink the file could crash the worker.
        fcntl(
            &file,
            FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL),
        )?;
        let board = Self::open(file.into())?;
        board.word(Word::Listening).store(1, SeqCst);
        Ok(board)
    }

    pub fn open(descriptor: OwnedFd) -> io::Result<Self> {
        let file = File::from(descriptor);
        let memory = MmapRaw::map_raw(&file)?;
        if memory.len() != HEADER + RING {
            return Err(io::Error::other(
                "the worker and this service come from different versions of Flame",
            ));
        }
        Ok(Self { file, memory })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// Instance: whether the task with this turn may start.
    pub fn claim(&self, turn: u64) -> bool {
        self.word(Word::NextTurn)
            .compare_exchange(turn, turn + 1, SeqCst, SeqCst)
            .is_ok()
    }

    /// Worker: turns below this were claimed or taken back.
    pub fn next_turn(&self) -> u64 {
        self.word(Word::NextTurn).load(SeqCst)
    }

    /// Worker: takes back every unclaimed turn below `sent`, and returns the first of them.
    pub fn recall(&self, sent: u64) -> u64 {
        self.word(Word::NextTurn).swap(sent, SeqCst)
    }

    /// Worker: results need no wakeup until the turns below this one have been claimed.
    pub fn keep_quiet_below(&self, turn: u64) {
        self.word(Word::QuietBelow).store(turn, SeqCst);
    }

    pub fn interrupt(&self, task: TaskId) {
        self.word(Word::Interrupted).store(task, SeqCst);
    }

    pub fn interrupted(&self) -> TaskId {
        self.word(Word::Interrupted).load(SeqCst)
    }

    /// Instance, one thread at a time: adds a result. Returns whether to wake the worker, or `None`
    /// if there is no room.
    pub fn post(&self, result: &[u8]) -> Option<bool> {
        let written = self.word(Word::Written).load(SeqCst);
        let unread = written.wrapping_sub(self.word(Word::Read).load(SeqCst));
        if unread.saturating_add(result.len() as u64) > RING as u64 {
            return None;
        }
        for (ring, offset, length) in self.spans(written, result.len()) {
            // SAFETY: `spans` stays inside the ring and inside `result`, and the reader keeps off unwritten
            // bytes.
            unsafe { std::ptr::copy_nonoverlapping(result.as_ptr().add(offset), ring, length) };
        }
        self.word(Word::Written)
            .store(written.wrapping_add(result.len() as u64), SeqCst);
        let listening = self.word(Word::Listening);
        let is_due = self.next_turn() >= self.word(Word::QuietBelow).load(SeqCst);
        Some(is_due && listening.load(SeqCst) == 1 && listening.swap(0, SeqCst) == 1)
    }

    /// Worker: takes every posted result, and asks for a wakeup at the next.
    pub fn collect(&self) -> Bytes {
        self.word(Word::Listening).store(1, SeqCst);
        let read = self.word(Word::Read).load(SeqCst);
        let unread = self
            .word(Word::Written)
            .load(SeqCst)
            .wrapping_sub(read)
            .min(RING as u64);
        let mut results = vec![0; unread as usize];
        for (ring, offset, length) in self.spans(read, results.len()) {
            // SAFETY: `spans` stays inside the ring and inside `results`. A rogue writer can only garble
            // the copy.
            unsafe { std::ptr::copy_nonoverlapping(ring, results.as_mut_ptr().add(offset), length) };
        }
        self.word(Word::Read).store(read.wrapping_add(unread), SeqCst);
        results.into()
    }

    /// The one or two stretches of the ring that hold `length` bytes from `position`, each with its
    /// offset among those bytes. `length` is at most the ring's size.
    fn spans(&self, position: u64, length: usize) -> [(*mut u8, usize, usize); 2] {
        let start = (position % RING as u64) as usize;
        let first = length.min(RING - start);
        let ring = self.memory.as_mut_ptr().wrapping_add(HEADER);
        [
            (ring.wrapping_add(start), 0, first),
            (ring, first, length - first),
        ]
    }

    fn word(&self, word: Word) -> &AtomicU64 {
        // SAFETY: the offset is aligned and inside the mapping, which lives as long as `self`.
        unsafe { AtomicU64::from_ptr(self.memory.as_mut_ptr().add(word as usize).cast()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair() -> (Board, Board) {
        let worker = Board::create().unwrap();
        let instance = Board::open(worker.descriptor().try_clone_to_owned().unwrap()).unwrap();
        (worker, instance)
    }

    #[test]
    fn a_turn_is_claimed_or_recalled_but_never_both() {
        let (worker, instance) = pair();
        assert!(instance.claim(0));
        assert_eq!(worker.recall(3), 1);
        assert!(!instance.claim(1) && !instance.claim(2));
        assert!(instance.claim(3));
    }

    #[test]
    fn results_arrive_whole_around_the_ring_with_one_wakeup_each_time() {
        let (worker, instance) = pair();
        for round in 0..10u8 {
            let result = vec![round; 300_001];
            let wakeups: Vec<_> = (0..4).map(|_| instance.post(&result)).collect();
            assert_eq!(wakeups, [Some(true), Some(false), Some(false), None]);
            assert_eq!(worker.collect(), result.repeat(3));
        }
    }

    #[test]
    fn the_wakeup_waits_for_the_turn_that_the_worker_named() {
        let (worker, instance) = pair();
        worker.keep_quiet_below(3);
        let run = |turn| instance.claim(turn).then(|| instance.post(b"r")).flatten();
        assert_eq!(
            [0, 1, 2, 3].map(run),
            [Some(false), Some(false), Some(true), Some(false)]
        );
        assert_eq!(worker.collect(), "rrrr");
    }

    #[test]
    fn a_rogue_instance_cannot_make_the_worker_read_out_of_bounds() {
        let (worker, instance) = pair();
        instance.word(Word::Written).store(u64::MAX, SeqCst);
        instance.word(Word::Read).store(12345, SeqCst);
        assert_eq!(worker.collect().len(), RING);
        assert!(instance.file.set_len(0).is_err());
    }
}
