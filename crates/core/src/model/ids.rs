//! What things are called, and how time is counted.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Unix milliseconds, or a duration in milliseconds.
pub type Millis = u64;

/// Counted from 1 within each session.
pub type TaskId = u64;

pub type NodeName = Arc<str>;

/// Names one session for ever, whereas its id can be used again after a delete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionNumber(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InstanceId(pub u64);

/// Prints in the form of a version 4 UUID, which is what clients expect of an executor's id.
impl fmt::Display for InstanceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scramble = |n: u64| {
            (n ^ (n >> 31))
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .rotate_left(29)
        };
        let high = scramble(scramble(self.0));
        let hex = format!("{high:016x}{:016x}", scramble(high));
        write!(
            f,
            "{}-{}-4{}-a{}-{}",
            &hex[..8],
            &hex[8..12],
            &hex[13..16],
            &hex[17..20],
            &hex[20..]
        )
    }
}
