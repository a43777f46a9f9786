//! Errors, as `application/problem+json`.

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use flame_core::ErrorCode;
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    SessionNotFound,
    SessionExpired,
    SessionEnded,
    WorkerLeased,
    AppMismatch,
    VersionMismatch,
    WorkerLost,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    Validation,
    InvalidRequest,
    Conflict,
    TooLarge,
    Unavailable,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    /// `/errors/` and the code.
    r#type: String,
    title: &'static str,
    status: u16,
    /// The code, a colon and the message.
    detail: String,
    error: Cause,
}

#[derive(Debug, Serialize, ToSchema)]
struct Cause {
    code: &'static str,
    message: String,
}

impl Code {
    pub fn because(self, message: impl std::fmt::Display) -> Problem {
        let (code, status, title) = match self {
            Self::SessionNotFound => ("SESSION_NOT_FOUND", 404, "Session not found"),
            Self::SessionExpired => ("SESSION_EXPIRED", 410, "Session expired"),
            Self::SessionEnded => ("SESSION_ENDED", 410, "Session ended"),
            Self::WorkerLeased => ("WORKER_LEASED", 409, "Worker leased"),
            Self::AppMismatch => ("APP_MISMATCH", 400, "App mismatch"),
            Self::VersionMismatch => ("VERSION_MISMATCH", 400, "Version mismatch"),
            Self::WorkerLost => ("WORKER_LOST", 500, "Worker lost"),
            Self::Unauthorized => ("unauthorized", 401, "Unauthorized"),
            Self::Forbidden => ("forbidden", 403, "Forbidden"),
            Self::NotFound => ("not_found", 404, "Not found"),
            Self::MethodNotAllowed => ("method_not_allowed", 405, "Method not allowed"),
            Self::Validation => ("validation_error", 400, "Validation error"),
            Self::InvalidRequest => ("invalid_request", 400, "Invalid request"),
            Self::Conflict => ("conflict", 409, "Conflict"),
            Self::TooLarge => ("too_large", 413, "Too large"),
            Self::Unavailable => ("unavailable", 503, "Unavailable"),
        };
        let message = message.to_string();
        Problem {
            r#type: format!("/errors/{code}"),
            title,
            status,
            detail: format!("{code}: {message}"),
            error: Cause { code, message },
        }
    }
}

impl From<flame_core::Error> for Problem {
    fn from(error: flame_core::Error) -> Self {
        let code = match error.code {
            ErrorCode::NotFound => Code::NotFound,
            ErrorCode::Unauthenticated => Code::Unauthorized,
            ErrorCode::PermissionDenied => Code::Forbidden,
            ErrorCode::InvalidArgument => Code::InvalidRequest,
            ErrorCode::TooLarge => Code::TooLarge,
            ErrorCode::SessionClosed => Code::SessionEnded,
            _ => Code::Unavailable,
        };
        code.because(error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (
            status,
            [(CONTENT_TYPE, "application/problem+json")],
            axum::Json(self),
        )
            .into_response()
    }
}
