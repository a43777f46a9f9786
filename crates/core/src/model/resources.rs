//! Amounts of CPU, memory and GPUs, and how people write them.

use std::fmt;
use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::error::{Error, ErrorCode, Result};

/// Whole cores, bytes and whole devices. Arithmetic saturates, since requests come from users.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct Resources {
    pub cpu: u64,
    pub memory: u64,
    pub gpu: u64,
}

impl Resources {
    pub const NONE: Self = Self {
        cpu: 0,
        memory: 0,
        gpu: 0,
    };

    pub fn fits_in(self, room: Self) -> bool {
        self.cpu <= room.cpu && self.memory <= room.memory && self.gpu <= room.gpu
    }

    /// The largest fraction of `total` that any one resource takes, in billionths.
    pub(crate) fn dominant_share(self, total: Self) -> u64 {
        let part = |used: u64, all: u64| {
            let share = (u128::from(used) * 1_000_000_000)
                .checked_div(u128::from(all))
                .unwrap_or(0);
            u64::try_from(share).unwrap_or(u64::MAX)
        };
        part(self.cpu, total.cpu)
            .max(part(self.memory, total.memory))
            .max(part(self.gpu, total.gpu))
    }

    /// Reads `cpu=4,mem=16g,gpu=1`. Keys that the text leaves out keep their value in `self`.
    #[doc(hidden)]
    pub fn with_overrides(mut self, text: &str) -> Result<Self> {
        let invalid = |why: String| {
            ErrorCode::InvalidArgument.error(format!(
                "invalid resources <{text}>: {why}; write them like cpu=4,mem=16g,gpu=1"
            ))
        };
        for entry in text.split(',').map(str::trim) {
            let Some((key, value)) = entry.split_once('=') else {
                return Err(invalid(format!("expected key=value, got <{entry}>")));
            };
            let key = key.trim().to_ascii_lowercase();
            let value = value.trim();
            let count = || {
                value
                    .parse()
                    .map_err(|_| invalid(format!("{key} must be a whole number")))
            };
            match key.as_str() {
                "cpu" => self.cpu = count()?,
                "gpu" => self.gpu = count()?,
                "mem" | "memory" => {
                    self.memory = parse_size(value).map_err(|error| invalid(error.message))?
                }
                _ => return Err(invalid(format!("unknown key <{key}>"))),
            }
        }
        Ok(self)
    }

    #[doc(hidden)]
    pub fn times(self, count: u64) -> Self {
        self.zip(
            Self {
                cpu: count,
                memory: count,
                gpu: count,
            },
            u64::saturating_mul,
        )
    }

    /// How many of these fit in `room`.
    #[doc(hidden)]
    pub fn count_in(self, room: Self) -> u64 {
        let each = room.zip(self, |room, one| room.checked_div(one).unwrap_or(u64::MAX));
        each.cpu.min(each.memory).min(each.gpu)
    }

    fn zip(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            cpu: combine(self.cpu, other.cpu),
            memory: combine(self.memory, other.memory),
            gpu: combine(self.gpu, other.gpu),
        }
    }
}

impl FromStr for Resources {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::NONE.with_overrides(text)
    }
}

impl fmt::Display for Resources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "cpu={},mem={},gpu={}",
            self.cpu,
            format_size(self.memory),
            self.gpu
        )
    }
}

impl Add for Resources {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        self.zip(other, u64::saturating_add)
    }
}

impl Sub for Resources {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.zip(other, u64::saturating_sub)
    }
}

impl AddAssign for Resources {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Resources {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

/// Reads a size such as `512`, `16g` or `2 MiB`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64> {
    let lower = text.trim().to_ascii_lowercase();
    let (digits, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let shift = match unit.trim_start().as_bytes() {
        [] | [b'b'] => Some(0),
        [prefix] | [prefix, b'b' | b'i'] | [prefix, b'i', b'b'] => b"kmgtp"
            .iter()
            .position(|known| known == prefix)
            .map(|at| 10 * (at + 1)),
        _ => None,
    };
    digits
        .parse::<u64>()
        .ok()
        .zip(shift)
        .and_then(|(count, shift)| count.checked_mul(1 << shift))
        .ok_or_else(|| {
            ErrorCode::InvalidArgument.error(format!(
                "<{text}> is not a size: use a whole number with k, m, g, t or p"
            ))
        })
}

/// Rounds down to the largest of `Gi`, `Mi`, `Ki` and `B`.
pub fn format_size(bytes: u64) -> String {
    let unit = [(30, "Gi"), (20, "Mi"), (10, "Ki")]
        .into_iter()
        .find(|(shift, _)| bytes >> shift > 0);
    let (shift, name) = unit.unwrap_or((0, "B"));
    format!("{}{name}", bytes >> shift)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_any_case_and_spacing() {
        let expected = Resources {
            cpu: 4,
            memory: 16 << 30,
            gpu: 1,
        };
        for text in [
            "cpu=4,mem=16g,gpu=1",
            " GPU = 1, Memory=16 GiB ,CPU=4",
            "cpu=4,mem=16384MB,gpu=1",
        ] {
            assert_eq!(text.parse(), Ok(expected), "{text}");
        }
        assert_eq!(expected.to_string(), "cpu=4,mem=16Gi,gpu=1");
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, cause) in [
            ("", "expected key=value"),
            ("cpu=1,,gpu=1", "expected key=value"),
            ("cpus=1", "unknown key <cpus>"),
            ("cpu=0.5", "cpu must be a whole number"),
            ("mem=1.5g", "not a size"),
            ("mem=99999999p", "not a size"),
        ] {
            assert!(
                text.parse::<Resources>().unwrap_err().message.contains(cause),
                "{text}"
            );
        }
    }

    #[test]
    fn whatever_parses_prints_as_something_no_larger() {
        let pieces = [
            "cpu",
            "mem",
            "gpu",
            "=",
            "=",
            ",",
            "1",
            "90",
            "18446744073709551615",
            "k",
            "ib",
            "é",
            " ",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let mut parsed = 0;
        for _ in 0..50_000 {
            let text: String = (0..random.usize(..7))
                .map(|_| pieces[random.usize(..pieces.len())])
                .collect();
            if let Ok(resources) = text.parse::<Resources>() {
                assert!(
                    resources
                        .to_string()
                        .parse::<Resources>()
                        .unwrap()
                        .fits_in(resources),
                    "{text}"
                );
                parsed += 1;
            }
        }
        assert!(parsed > 10);
    }
}
