//! The control plane. A request goes down through four layers, and each knows only those below it:
//!
//! 1. `grpc` admits a caller and translates messages. The gateway and the provisioners stand beside it.
//! 2. `api` is [`Manager`], with a typed method for each thing that a caller can ask for.
//! 3. `engine` is the one task that has the core. It commits the core's records and carries out its effects.
//! 4. `store` is the thread that writes them.

mod api;
pub mod authority;
mod engine;
mod grpc;
mod store;

pub use api::{Activity, Applications, Destination, Manager, Overview, SessionRef, Supply, TaskWatch};
pub use engine::{Latencies, Second, Span, Totals};
pub use grpc::Ports;
pub use store::DEPOSED_VARIABLE;
