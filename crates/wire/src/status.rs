//! Errors as gRPC statuses, with the stable code carried in the metadata.

use std::error::Error as _;

use flame_core::{Error, ErrorCode};
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::generated::{native, v1};

/// How a manager that does not lead refuses a call.
pub const STANDBY: &str = "this manager is a standby, or is still starting";
const CODE_HEADER: &str = "flame-code";

pub fn to_status(error: Error) -> Status {
    let code = match error.code {
        ErrorCode::InvalidArgument | ErrorCode::InvalidConfig | ErrorCode::SessionClosed => {
            Code::InvalidArgument
        }
        ErrorCode::AlreadyExists => Code::AlreadyExists,
        ErrorCode::NotFound => Code::NotFound,
        ErrorCode::Unavailable => Code::Unavailable,
        ErrorCode::TooLarge => Code::ResourceExhausted,
        ErrorCode::Unauthenticated => Code::Unauthenticated,
        ErrorCode::PermissionDenied => Code::PermissionDenied,
        // Compatible clients expect INTERNAL of a session in the wrong state.
        _ => Code::Internal,
    };
    let mut status = Status::new(code, error.message);
    status
        .metadata_mut()
        .insert(CODE_HEADER, MetadataValue::from_static(error.code.name()));
    status
}

/// What a server that cannot pass a request on answers: gRPC's status, or the HTTP API's problem.
pub fn unavailable<B: Default + From<String>>(
    is_grpc: bool,
    error: Error,
) -> tonic::codegen::http::Response<B> {
    if is_grpc {
        return to_status(error).into_http();
    }
    let code = "unavailable";
    let message = error.message;
    let problem = serde_json::json!({
        "type": format!("/errors/{code}"),
        "title": "Unavailable",
        "status": 503,
        "detail": format!("{code}: {message}"),
        "error": {"code": code, "message": message},
    });
    let reply = tonic::codegen::http::Response::builder()
        .status(503)
        .header("content-type", "application/problem+json");
    reply.body(problem.to_string().into()).unwrap_or_default()
}

pub fn from_status(status: Status) -> Error {
    let sent = status
        .metadata()
        .get(CODE_HEADER)
        .and_then(|name| ErrorCode::from_name(name.to_str().ok()?));
    match (sent, status.code()) {
        (Some(code), _) => code.error(status.message()),
        _ if is_disconnection(&status) => ErrorCode::Unavailable.error(root_cause(&status)),
        (None, Code::Unavailable) => ErrorCode::Unavailable.error(status.message()),
        (None, Code::NotFound) => ErrorCode::NotFound.error(status.message()),
        (None, Code::InvalidArgument) => ErrorCode::InvalidArgument.error(status.message()),
        (None, Code::OutOfRange | Code::ResourceExhausted) => ErrorCode::TooLarge.error(status.message()),
        (None, code) => ErrorCode::Internal.error(format!("{code}: {}", status.message())),
    }
}

/// Whether the connection failed, as opposed to the peer answering with an error.
pub fn is_disconnection(status: &Status) -> bool {
    status.source().is_some()
}

/// Whether no connection could be made, so that the request cannot have taken effect.
pub fn was_never_sent(status: &Status) -> bool {
    std::iter::successors(status.source(), |&error| error.source())
        .any(|error| error.is::<tonic::ConnectError>())
}

/// The innermost message, which is the one that says what happened.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

fn named(code: &str, message: String) -> Error {
    ErrorCode::from_name(code)
        .unwrap_or(ErrorCode::Internal)
        .error(message)
}

impl From<Error> for native::Failure {
    fn from(error: Error) -> Self {
        Self {
            code: error.code.name().into(),
            message: error.message,
        }
    }
}

impl From<native::Failure> for Error {
    fn from(failure: native::Failure) -> Self {
        named(&failure.code, failure.message)
    }
}

impl From<Result<(), Error>> for v1::Result {
    fn from(result: Result<(), Error>) -> Self {
        result.err().map_or_else(Self::default, |error| Self {
            return_code: -1,
            message: Some(error.message),
            error_code: Some(error.code.name().into()),
        })
    }
}

impl v1::Result {
    pub fn into_result(self) -> Result<(), Error> {
        let code = self.error_code.unwrap_or_default();
        if self.return_code == 0 {
            Ok(())
        } else {
            Err(named(&code, self.message.unwrap_or_default()))
        }
    }
}
