//! The handlers that are about other nodes. Their comments are the text of the API description.

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::{Extension, Json};
use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::errors::ErrorBody;
use super::guard::Caller;
use crate::cluster::{NodeView, Seat, Task};
use crate::core::api::command::Id;
use crate::core::api::{Code, Refusal};
use crate::runtime::Handle;

#[derive(Serialize, ToSchema)]
pub struct ClusterView {
    /// The one that answers.
    node: Id,
    nodes: Vec<NodeView>,
}

/// Lists the nodes of the cluster.
#[utoipa::path(get, path = "/v1/cluster", responses(
    (status = 200, description = "The cluster", body = ClusterView),
    (status = 404, description = "The node is in none", body = ErrorBody),
    (status = 503, description = "Redis is away", body = ErrorBody),
))]
pub async fn cluster(State(node): State<Handle>) -> Result<Json<ClusterView>, Refusal> {
    let survey = |seat: &Seat| Ok(ClusterView { node: seat.name.clone(), nodes: seat.survey()? });
    with_seat(&node, survey).await.map(Json)
}

/// Deletes a node that has stopped for good, with its UEs, users and groups.
#[utoipa::path(delete, path = "/v1/cluster/{node}", params(("node" = String, Path)), responses(
    (status = 200, description = "The cluster", body = ClusterView),
    (status = 404, description = "No such node", body = ErrorBody),
    (status = 409, description = "It is running", body = ErrorBody),
    (status = 503, description = "Redis is away", body = ErrorBody),
))]
pub async fn forget(
    node: State<Handle>,
    Extension(caller): Extension<Caller>,
    name: Result<Path<Id>, PathRejection>,
) -> Result<Json<ClusterView>, Refusal> {
    let (Path(name), access) = (name?, node.access.load_full());
    let forget = move |seat: &Seat| {
        let result = seat.forget(&name);
        let route = format!("DELETE /v1/cluster/{}", name.as_str());
        access.audit(|| caller.entry(&route, result.as_ref().copied()));
        result
    };
    with_seat(&node, forget).await?;
    cluster(node).await
}

/// Has the node that a refusal names do the task, or else gives the refusal back.
pub async fn pass_on(
    node: &Handle,
    refusal: Refusal,
    task: impl FnOnce() -> Task,
) -> Result<Box<RawValue>, Refusal> {
    let Some(home) = refusal.node.clone() else { return Err(refusal) };
    let task = task();
    with_seat(node, move |seat| seat.send(&home, task)).await
}

/// Off the API's thread, since it waits for Redis.
async fn with_seat<T: Send + 'static>(
    node: &Handle,
    work: impl FnOnce(&Seat) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    let seat = node
        .seat
        .clone()
        .ok_or_else(|| Refusal::new(Code::NotFound, "the node is in no cluster"))?;
    tokio::task::spawn_blocking(move || work(&seat)).await?
}
