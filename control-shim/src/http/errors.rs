//! Gives every failure, the framework's own included, the same JSON shape.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tokio::task::JoinError;
use utoipa::ToSchema;

use crate::core::api::{Code, Refusal};

#[derive(Serialize, ToSchema)]
pub struct ErrorBody {
    error: Refusal,
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self.code {
            Code::InvalidRequest | Code::InvalidCommand => StatusCode::BAD_REQUEST,
            Code::Unauthorized => StatusCode::UNAUTHORIZED,
            Code::Forbidden => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Code::NotAffiliated
            | Code::PolicyForbids
            | Code::BreaksSrtp
            | Code::Conflict
            | Code::NotAMember
            | Code::CodecMismatch
            | Code::LimitReached
            | Code::Busy
            | Code::WrongNode
            | Code::NoPorts => StatusCode::CONFLICT,
            Code::Unavailable | Code::Draining => StatusCode::SERVICE_UNAVAILABLE,
        };
        let challenge = (self.code == Code::Unauthorized).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, Json(ErrorBody { error: self })).into_response()
    }
}

impl From<QueryRejection> for Refusal {
    fn from(rejection: QueryRejection) -> Self {
        Self::new(Code::InvalidRequest, rejection.body_text())
    }
}

impl From<PathRejection> for Refusal {
    /// An invalid id cannot name anything, so it is reported as not found.
    fn from(rejection: PathRejection) -> Self {
        Self::new(Code::NotFound, rejection.body_text())
    }
}

impl From<JoinError> for Refusal {
    fn from(error: JoinError) -> Self {
        Self::new(Code::Unavailable, error.to_string())
    }
}

pub async fn no_route(uri: Uri) -> Refusal {
    Refusal::new(
        Code::NotFound,
        format!("there is no route {}; /openapi.json lists them", uri.path()),
    )
}

pub async fn wrong_method(method: Method, uri: Uri) -> impl IntoResponse {
    let refusal =
        Refusal::new(Code::InvalidRequest, format!("{} does not take {method}", uri.path()));
    (StatusCode::METHOD_NOT_ALLOWED, refusal)
}
