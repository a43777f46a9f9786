//! Nodes: the machines that workers offer.

use serde::{Deserialize, Serialize};

use super::ids::Millis;
use super::resources::Resources;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeSpec {
    pub name: String,
    pub hostname: String,
    pub capacity: Resources,
    pub arch: String,
    pub os: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeState {
    /// Disconnected, and still expected back.
    Unknown,
    Ready,
    /// Given up on; its tasks have gone elsewhere.
    NotReady,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    pub spec: NodeSpec,
    pub state: NodeState,
    pub last_seen: Millis,
    /// It is given no new work.
    pub draining: bool,
}
