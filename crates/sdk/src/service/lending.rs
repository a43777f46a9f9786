//! Telling the worker that this instance waits for other tasks, so that they can have its CPU.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::channel::Writer;
use flame_wire::lock;

/// The process that is an instance. A child that it forks is not, and must keep off the lock below.
static INSTANCE_PID: AtomicU32 = AtomicU32::new(0);
static LENDERS: Mutex<(usize, Option<Arc<Writer>>)> = Mutex::new((0, None));

/// The CPU is lent while any of these exists. Outside an instance it does nothing.
pub struct Lending(bool);

pub(super) fn register(writer: Arc<Writer>) {
    lock(&LENDERS).1 = Some(writer);
    INSTANCE_PID.store(std::process::id(), Relaxed);
}

/// Says whether this process is an instance.
fn change(by: isize) -> bool {
    let instance = INSTANCE_PID.load(Relaxed);
    if instance == 0 || instance != std::process::id() {
        return false;
    }
    let (count, writer) = &mut *lock(&LENDERS);
    let was_waiting = *count > 0;
    *count = count.saturating_add_signed(by);
    let is_waiting = *count > 0;
    if is_waiting != was_waiting
        && let Some(writer) = writer
    {
        writer.waiting(is_waiting);
    }
    true
}

impl Lending {
    pub fn begin() -> Self {
        Self(change(1))
    }
}

impl Drop for Lending {
    fn drop(&mut self) {
        if self.0 {
            change(-1);
        }
    }
}
