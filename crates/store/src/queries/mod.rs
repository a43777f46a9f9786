//! The SQL, which both databases share.

pub mod read;
pub mod retention;
pub mod write;
