//! One error type, with one stable code from the core to every client.

use std::fmt;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of thing went wrong. The names are stable and listed in `docs/errors.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorCode {
    InvalidConfig,
    InvalidState,
    InvalidArgument,
    Internal,
    AlreadyExists,
    NotFound,
    Unavailable,
    TooLarge,
    SessionClosed,
    TaskFailed,
    Cancelled,
    TimedOut,
    Crashed,
    WorkerLost,
    SetupFailed,
    Unauthenticated,
    PermissionDenied,
}

const NAMES: [(ErrorCode, &str); 17] = [
    (ErrorCode::InvalidConfig, "INVALID_CONFIG"),
    (ErrorCode::InvalidState, "INVALID_STATE"),
    (ErrorCode::InvalidArgument, "INVALID_ARGUMENT"),
    (ErrorCode::Internal, "INTERNAL"),
    (ErrorCode::AlreadyExists, "ALREADY_EXISTS"),
    (ErrorCode::NotFound, "NOT_FOUND"),
    (ErrorCode::Unavailable, "UNAVAILABLE"),
    (ErrorCode::TooLarge, "TOO_LARGE"),
    (ErrorCode::SessionClosed, "SESSION_CLOSED"),
    (ErrorCode::TaskFailed, "TASK_FAILED"),
    (ErrorCode::Cancelled, "CANCELLED"),
    (ErrorCode::TimedOut, "TIMED_OUT"),
    (ErrorCode::Crashed, "CRASHED"),
    (ErrorCode::WorkerLost, "WORKER_LOST"),
    (ErrorCode::SetupFailed, "SETUP_FAILED"),
    (ErrorCode::Unauthenticated, "UNAUTHENTICATED"),
    (ErrorCode::PermissionDenied, "PERMISSION_DENIED"),
];

impl ErrorCode {
    pub fn name(self) -> &'static str {
        NAMES
            .iter()
            .find(|(code, _)| *code == self)
            .map_or("INTERNAL", |(_, name)| name)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        NAMES
            .iter()
            .find(|(_, known)| *known == name)
            .map(|(code, _)| *code)
    }

    /// An error of this kind.
    pub fn error(self, message: impl Into<String>) -> Error {
        Error {
            code: self,
            message: message.into(),
        }
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: ErrorCode,
    pub message: String,
}
