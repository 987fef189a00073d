//! The HTTP API.

mod errors;
mod metrics;
mod routes;

use std::io;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Json, Router};
use subtle::ConstantTimeEq;
use utoipa::OpenApi;

use crate::config::Token;
use crate::node::Handle;
use crate::{Code, Refusal};

const MAX_BODY: usize = 32 << 20;
/// How long answers already on their way get when the node stops. Event streams never end.
const LAST_ANSWERS: Duration = Duration::from_millis(100);

#[derive(OpenApi)]
#[openapi(
    info(title = "Talkburst", description = "Controls and observes an MCPTT media node."),
    paths(
        routes::commands,
        routes::ues,
        routes::ue,
        routes::explain,
        routes::groups,
        routes::group,
        routes::calls,
        routes::call,
        routes::users,
        routes::user,
        routes::pools,
        routes::pool,
        routes::relays,
        routes::relay,
        routes::events,
        routes::capture,
        routes::healthz,
        routes::readyz,
        metrics::metrics,
    )
)]
struct Api;

/// Serves the API on this thread until the node stops.
pub fn serve(
    listener: std::net::TcpListener,
    node: Handle,
    token: Option<Token>,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let listener = tokio::net::TcpListener::from_std(listener)?
            .tap_io(|stream| _ = stream.set_nodelay(true));
        tokio::select! {
            served = axum::serve(listener, router(node.clone(), token)) => served,
            () = node.stopped() => {
                tokio::time::sleep(LAST_ANSWERS).await;
                Ok(())
            }
        }
    })
}

fn router(node: Handle, token: Option<Token>) -> Router {
    Router::new()
        .route("/v1/commands", post(routes::commands))
        .route("/v1/ues", get(routes::ues))
        .route("/v1/ues/{id}", get(routes::ue))
        .route("/v1/ues/{id}/explain", get(routes::explain))
        .route("/v1/groups", get(routes::groups))
        .route("/v1/groups/{id}", get(routes::group))
        .route("/v1/calls", get(routes::calls))
        .route("/v1/calls/{id}", get(routes::call))
        .route("/v1/users", get(routes::users))
        .route("/v1/users/{id}", get(routes::user))
        .route("/v1/pools", get(routes::pools))
        .route("/v1/pools/{id}", get(routes::pool))
        .route("/v1/relays", get(routes::relays))
        .route("/v1/relays/{id}", get(routes::relay))
        .route("/v1/events", get(routes::events))
        .route("/v1/captures", post(routes::capture))
        .route("/metrics", get(metrics::metrics))
        .route("/openapi.json", get(|| async { Json(Api::openapi()) }))
        .route_layer(middleware::from_fn_with_state(token, authorize))
        // Load balancers and supervisors ask these, and have no token.
        .route("/healthz", get(routes::healthz))
        .route("/readyz", get(routes::readyz))
        .fallback(errors::no_route)
        .method_not_allowed_fallback(errors::wrong_method)
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(node)
}

async fn authorize(State(token): State<Option<Token>>, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let given = header
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let matches = |token: Token| {
        given.is_some_and(|(_, given)| given.as_bytes().ct_eq(token.expose().as_bytes()).into())
    };
    if token.is_none_or(matches) {
        next.run(request).await
    } else {
        Refusal::new(Code::Unauthorized, "this node needs `Authorization: Bearer` with its token")
            .into_response()
    }
}
