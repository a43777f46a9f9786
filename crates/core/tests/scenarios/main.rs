//! The core's behaviour, one scenario at a time, with a clock that jumps.

mod failures;
mod leases;
mod placement;
mod scheduling;
mod sessions;
mod tenants;
mod world;
