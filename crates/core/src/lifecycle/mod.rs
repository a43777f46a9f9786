//! One method of `Cluster` for each event in the life of an application, session, task, instance or node.

mod access;
mod admission;
mod applications;
mod deadlines;
mod instances;
mod nodes;
mod recovery;
mod reports;
mod sessions;
mod tasks;
