//! The handlers that are about other nodes. Their comments are the text of the API description.

use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::{Extension, Json};
use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::errors::ErrorBody;
use super::guard::Caller;
use crate::cluster::{ClusterMember, NodeView, Task};
use crate::core::api::command::Id;
use crate::core::api::{Code, Refusal};
use crate::runtime::ControlHandle;

/// The API's access to the other nodes, if this node is in a cluster.
#[derive(Clone)]
pub struct ClusterAccess(pub Option<Arc<ClusterMember>>);

#[derive(Serialize, ToSchema)]
pub struct ClusterView {
    /// The node that answered this request.
    node: Id,
    nodes: Vec<NodeView>,
}

/// Lists the nodes of the cluster.
#[utoipa::path(get, path = "/v1/cluster", responses(
    (status = 200, description = "The cluster", body = ClusterView),
    (status = 404, description = "The node is in none", body = ErrorBody),
    (status = 503, description = "Redis is away", body = ErrorBody),
))]
pub async fn cluster(nodes: Extension<ClusterAccess>) -> Result<Json<ClusterView>, Refusal> {
    let list_nodes = |member: &ClusterMember| {
        Ok(ClusterView { node: member.name.clone(), nodes: member.list_nodes()? })
    };
    nodes.with_member(list_nodes).await.map(Json)
}

/// Deletes a permanently stopped node from the cluster, with its UEs, users and groups.
#[utoipa::path(delete, path = "/v1/cluster/{node}", params(("node" = String, Path)), responses(
    (status = 200, description = "The cluster", body = ClusterView),
    (status = 404, description = "No such node", body = ErrorBody),
    (status = 409, description = "It is running", body = ErrorBody),
    (status = 503, description = "Redis is away", body = ErrorBody),
))]
pub async fn forget(
    node: State<ControlHandle>,
    nodes: Extension<ClusterAccess>,
    Extension(caller): Extension<Caller>,
    name: Result<Path<Id>, PathRejection>,
) -> Result<Json<ClusterView>, Refusal> {
    let (Path(name), access) = (name?, node.access.load_full());
    let forget = move |member: &ClusterMember| {
        let result = member.forget(&name);
        let route = format!("DELETE /v1/cluster/{}", name.as_str());
        access.audit(|| caller.entry(&route, result.as_ref().copied()));
        result
    };
    nodes.with_member(forget).await?;
    cluster(nodes).await
}

impl ClusterAccess {
    /// Why Redis cannot be written to, if the latest renewal of the lease has failed.
    pub fn fault(&self) -> Option<String> {
        self.0.as_ref()?.fault()
    }

    /// Forwards the task to the node that a refusal names. If it names none, returns the refusal.
    pub async fn pass_on(
        &self,
        refusal: Refusal,
        task: impl FnOnce() -> Task,
    ) -> Result<Box<RawValue>, Refusal> {
        let Some(owner_node) = refusal.node.clone() else { return Err(refusal) };
        let task = task();
        self.with_member(move |member| member.send(&owner_node, task)).await
    }

    /// Runs `work` off the API's thread, since it waits for Redis.
    async fn with_member<T: Send + 'static>(
        &self,
        work: impl FnOnce(&ClusterMember) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let alone = || Refusal::new(Code::NotFound, "the node is in no cluster");
        let member = self.0.clone().ok_or_else(alone)?;
        tokio::task::spawn_blocking(move || work(&member)).await?
    }
}
