//! Who gets the resources that are free, and which tasks go to which instance.

mod affinity;
mod explain;
mod feeding;
mod gangs;
mod placement;
mod rebalance;
mod shares;

pub(crate) use placement::NESTING_ALLOWANCE;
