//! The HTTP API: its routes, and their OpenAPI description.

mod bodies;
mod cluster;
mod errors;
mod guard;
mod metrics;
mod operations;
mod routes;
mod server;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{delete, get, post};
use axum::{Extension, Router, middleware};
use utoipa::OpenApi;

pub use server::serve;

use crate::runtime::ControlHandle;
use cluster::ClusterAccess;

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
        cluster::cluster,
        cluster::forget,
        operations::status,
        operations::drain,
        operations::undrain,
        operations::export,
        operations::healthz,
        operations::readyz,
        metrics::metrics,
    )
)]
pub(crate) struct Api;

async fn description() -> impl IntoResponse {
    let json = Api::openapi().to_json().expect("the description is JSON");
    // utoipa calls a `u32` an int32, into which a generated client could not put half of all SSRCs.
    ([(CONTENT_TYPE, "application/json")], json.replace(r#":"int32""#, r#":"int64""#))
}

fn router(node: ControlHandle, cluster: ClusterAccess) -> Router {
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
        .route("/openapi.json", get(description))
        .route("/v1/cluster", get(cluster::cluster))
        .route("/v1/cluster/{node}", delete(cluster::forget))
        .route("/v1/node", get(operations::status))
        .route("/v1/drain", post(operations::drain).delete(operations::undrain))
        .route("/v1/export", get(operations::export))
        .route("/healthz", get(operations::healthz))
        .route("/readyz", get(operations::readyz))
        .fallback(errors::no_route)
        .method_not_allowed_fallback(errors::wrong_method)
        .layer(Extension(cluster))
        .layer(Extension(bodies::BodyBudget::default()))
        .layer(middleware::from_fn_with_state(node.clone(), guard::guard))
        .with_state(node)
}
