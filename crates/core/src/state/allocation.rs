//! The quantities that the scheduler compares.

use std::cmp::Reverse;
use std::ops::{Add, AddAssign, Sub};

use crate::model::{Resources, SessionNumber};

/// A part of a node: resources, and some of its limited number of instances.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Allocation {
    pub resources: Resources,
    pub instances: u64,
}

impl Allocation {
    pub const NONE: Self = Self {
        resources: Resources::NONE,
        instances: 0,
    };

    pub fn fits_in(self, room: Self) -> bool {
        self.resources.fits_in(room.resources) && self.instances <= room.instances
    }
}

impl Add for Allocation {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            resources: self.resources + other.resources,
            instances: self.instances + other.instances,
        }
    }
}

impl AddAssign for Allocation {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Allocation {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self {
            resources: self.resources - other.resources,
            instances: self.instances.saturating_sub(other.instances),
        }
    }
}

/// Lower goes first: by priority, then dominant share, then who has waited longest, then age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub priority: Reverse<u32>,
    pub share: u64,
    pub last_served: u64,
    pub session: SessionNumber,
}
