//! What the store hands to a manager that starts.

use super::application::Application;
use super::caller::ApiKey;
use super::effects::NodeRecord;
use super::ids::TaskId;
use super::session::SessionInfo;
use super::task::{Affinity, Payload};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecoveredTask {
    pub id: TaskId,
    pub input: Payload,
    pub failed_attempts: u32,
    pub was_running: bool,
    pub affinity: Option<Affinity>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RecoveredSession {
    /// With the counts of its finished tasks.
    pub info: SessionInfo,
    /// In id order.
    pub unfinished: Vec<RecoveredTask>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub applications: Vec<Application>,
    pub sessions: Vec<RecoveredSession>,
    /// The nodes that were attached.
    pub nodes: Vec<NodeRecord>,
    pub api_keys: Vec<ApiKey>,
}
