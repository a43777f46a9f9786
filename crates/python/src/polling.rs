//! Waiting for a quick result without sleeping. A CPU that idles is slow to wake, and a round trip would
//! wake one at nearly every step.

use std::time::{Duration, Instant};

const LIMIT: Duration = Duration::from_micros(1500);
const LONGEST_REST: u32 = 256;

/// Polling is a waste if tasks are slow, and a loss if other work takes the CPU that it yields. So each
/// poll that runs out doubles the number of waits that then go without.
#[derive(Clone, Copy, Default)]
pub struct Polling {
    rest: u32,
    to_skip: u32,
}

impl Polling {
    /// Returns by `LIMIT`, or at once while resting, whether or not the wait is over.
    pub fn poll(&mut self, mut is_over: impl FnMut() -> bool) {
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return;
        }
        let began = Instant::now();
        while !is_over() && began.elapsed() < LIMIT {
            std::thread::yield_now();
        }
        if began.elapsed() < LIMIT {
            self.rest /= 2;
        } else {
            self.rest = (2 * self.rest).clamp(1, LONGEST_REST);
            self.to_skip = self.rest;
        }
    }
}
