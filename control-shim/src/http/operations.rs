//! The handlers that are about the node itself. Their comments are the text of the API description.

use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::cluster::ClusterAccess;
use super::errors::ErrorBody;
use super::guard::Caller;
use crate::core::api::{Code, Refusal};
use crate::runtime::ControlHandle;

/// How long `/readyz` waits for the node's threads. It is shorter than the time after which a
/// worker counts as stalled, so that `/readyz` fails first.
const READY_WITHIN: Duration = Duration::from_secs(1);

#[derive(Serialize, ToSchema)]
pub struct Status {
    version: &'static str,
    pid: u32,
    /// Whether the process is a standby, which follows the active process and forwards no media.
    standby: bool,
    /// Whether the node is draining, and so accepts no new UE.
    draining: bool,
    ues: usize,
    dialogs: usize,
    /// Whether the node stores its state, on disk or in Redis.
    stored: bool,
    /// Why the store is refusing changes, if it is.
    store_fault: Option<String>,
    /// Why stored ports could not be opened.
    port_fault: Option<String>,
    /// In a cluster, why some declarations of the configuration file are not in force.
    config_fault: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Readiness {
    /// Whether a node that is draining counts as ready. False by default.
    allow_draining: Option<bool>,
}

/// Shows the node's status.
#[utoipa::path(get, path = "/v1/node", responses((status = 200, description = "The node", body = Status)))]
pub async fn status(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
) -> Result<Json<Status>, Refusal> {
    let cut_off = cluster.fault();
    let status = node.ask(|controller| {
        let (directory, status) = (controller.directory(), controller.status());
        Ok(Status {
            version: env!("CARGO_PKG_VERSION"),
            pid: std::process::id(),
            standby: controller.is_standby(),
            draining: directory.draining,
            ues: directory.ues.len(),
            dialogs: status.dialogs,
            stored: controller.has_store(),
            store_fault: cut_off.or(status.store_fault),
            config_fault: status.config_fault,
            port_fault: directory.ports.missing().1.map(str::to_owned),
        })
    });
    status.await.map(Json)
}

/// Starts draining: the node refuses new UEs, and calls of users that it does not have. Existing
/// UEs and users are unaffected.
#[utoipa::path(post, path = "/v1/drain", responses((status = 200, description = "The node", body = Status)))]
pub async fn drain(
    node: State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    caller: Extension<Caller>,
) -> Result<Json<Status>, Refusal> {
    set_draining(node, cluster, caller, true).await
}

/// Ends draining.
#[utoipa::path(delete, path = "/v1/drain", responses((status = 200, description = "The node", body = Status)))]
pub async fn undrain(
    node: State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    caller: Extension<Caller>,
) -> Result<Json<Status>, Refusal> {
    set_draining(node, cluster, caller, false).await
}

async fn set_draining(
    node: State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    caller: Extension<Caller>,
    draining: bool,
) -> Result<Json<Status>, Refusal> {
    node.ask(move |controller| {
        controller.set_draining(draining);
        Ok(())
    })
    .await?;
    node.access.load().audit(|| {
        caller.entry(if draining { "POST /v1/drain" } else { "DELETE /v1/drain" }, Ok(()))
    });
    status(node, cluster).await
}

/// Exports the commands that would provision an empty node like this one, including its SRTCP keys.
#[utoipa::path(get, path = "/v1/export", responses(
    (status = 200, description = "JSON Lines", content_type = "application/jsonl", body = String),
))]
pub async fn export(
    State(node): State<ControlHandle>,
    caller: Extension<Caller>,
) -> impl IntoResponse {
    node.access.load().audit(|| caller.entry("/v1/export", Ok(())));
    let parts = futures_util::stream::try_unfold(Some(None), move |next| {
        let node = node.clone();
        async move {
            let Some(so_far) = next else { return Ok::<_, Refusal>(None) };
            let (lines, rest) = node.ask(|controller| controller.export(so_far)).await?;
            Ok(Some((lines, rest.map(Some))))
        }
    });
    ([(CONTENT_TYPE, "application/jsonl")], Body::from_stream(parts))
}

/// Checks that the process is alive.
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "Alive", body = String)))]
pub async fn healthz() -> &'static str {
    "ok\n"
}

/// Checks that the workers and the control thread respond, and that the node is neither a standby
/// nor draining.
#[utoipa::path(get, path = "/readyz", params(Readiness), responses(
    (status = 200, description = "Forwarding", body = String),
    (status = 400, description = "A bad parameter", body = ErrorBody),
    (status = 503, description = "Not ready", body = ErrorBody),
))]
pub async fn readyz(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    query: Result<Query<Readiness>, QueryRejection>,
) -> Result<&'static str, Refusal> {
    let may_drain = query?.allow_draining.unwrap_or_default();
    let late =
        |_| Refusal::new(Code::Unavailable, "a worker or the control thread does not answer");
    tokio::time::timeout(READY_WITHIN, node.alive()).await.map_err(late)??;
    node.health.check_ready(may_drain)?;
    // If two processes both believe that they are active, the one that reaches Redis should get the
    // node's address. The text lets a health check tell them apart.
    let is_cut_off = cluster.fault().is_some();
    Ok(if is_cut_off { "ready, without Redis\n" } else { "ready\n" })
}
