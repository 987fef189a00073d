//! The handlers for commands, views, events and captures. Their comments are the text of the API
//! description.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::{Extension, Json};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};
use tokio_stream::wrappers::errors::BroadcastStreamRecvError::Lagged;
use tokio_stream::wrappers::{BroadcastStream, ReceiverStream};
use tokio_stream::{Stream, StreamExt};

use super::bodies::BodyBudget;
use super::cluster::ClusterAccess;
use super::errors::ErrorBody;
use super::guard::Caller;
use super::server::closing;
use crate::cluster::Task;
use crate::core::api::command::{Command, Id, Outcome};
use crate::core::api::{ApiEvent, Code, EventKind, Refusal};
use crate::core::capture::{Capture, CaptureLine};
use crate::core::controller::views::{
    CallView, Explanation, GroupView, Item, Page, Paging, PoolView, RelayView, UeView, UserView,
};
use crate::runtime::ControlHandle;

/// How many lines of a capture may wait for its reader.
const CAPTURE_BACKLOG: usize = 8192;
/// The most bytes of a batch that are parsed on the API's thread. A longer batch is parsed on
/// another thread, so that it does not delay `/readyz`.
const PARSED_IN_PLACE: usize = 256 << 10;

type JsonResult<T> = Result<Json<T>, Refusal>;
/// One item as JSON, which may have come from another node.
type ItemJson = JsonResult<Box<RawValue>>;
type IdPath = Result<Path<Id>, PathRejection>;
type PageQuery = Result<Query<Paging>, QueryRejection>;

/// Applies all of a batch of commands or none, and answers once the workers act on it.
#[utoipa::path(post, path = "/v1/commands", request_body = Vec<Command>, responses(
    (status = 200, description = "One result per command", body = Vec<Outcome>),
    (status = "4XX", description = "Nothing was applied", body = ErrorBody),
    (status = 503, description = "The node cannot take it now; it is safe to repeat", body = ErrorBody),
))]
pub async fn commands(
    State(node): State<ControlHandle>,
    Extension(cluster): Extension<ClusterAccess>,
    Extension(caller): Extension<Caller>,
    Extension(budget): Extension<BodyBudget>,
    body: Body,
) -> ItemJson {
    let (json, reservation) = budget.read(body).await?;
    // The batch runs in its own task, so that it is audited even if the client disconnects.
    let execution = tokio::spawn(async move {
        let _reservation = reservation;
        let batch: Arc<[Command]> = parse(json).await?.into();
        let outcomes = execute(&node, &cluster, &batch).await;
        node.access.load().audit(|| {
            let mut entry = caller.entry("/v1/commands", outcomes.as_ref().map(drop));
            entry["commands"] = batch.iter().map(Command::redacted).collect();
            entry
        });
        outcomes
    });
    execution.await?.map(Json)
}

async fn parse(json: Vec<u8>) -> Result<Vec<Command>, Refusal> {
    if json.len() <= PARSED_IN_PLACE {
        return Command::parse_batch(&json);
    }
    tokio::task::spawn_blocking(move || Command::parse_batch(&json)).await?
}

/// Runs a batch here, or on the node that owns what the batch names.
async fn execute(
    node: &ControlHandle,
    cluster: &ClusterAccess,
    batch: &Arc<[Command]>,
) -> Result<Box<RawValue>, Refusal> {
    let outcomes = match node.execute(batch.clone()).await {
        Ok(outcomes) => Ok(to_raw_value(&outcomes).expect("they are JSON")),
        // A command without a subject, such as `put_pool`, is meant for this node and is not
        // forwarded.
        Err(refusal) if batch.iter().any(|command| command.subjects().is_empty()) => Err(refusal),
        Err(refusal) => cluster.pass_on(refusal, || Task::Batch(batch.to_vec())).await,
    };
    outcomes.map_err(|mut refusal| {
        refusal.message.extend(refusal.node.as_ref().map(|_| ", and a batch runs on one node"));
        refusal
    })
}

async fn show(node: &ControlHandle, cluster: &ClusterAccess, item: Item, id: IdPath) -> ItemJson {
    let Path(id) = id?;
    let own = id.clone();
    match node.ask(move |controller| controller.show(item, &own)).await {
        Err(refusal) => cluster.pass_on(refusal, || Task::Show(item, id)).await,
        shown => shown,
    }
    .map(Json)
}

/// Lists the UEs.
#[utoipa::path(get, path = "/v1/ues", params(Paging), responses(
    (status = 200, description = "A page of UEs", body = Page<UeView>),
    (status = 400, description = "A bad parameter", body = ErrorBody),
))]
pub async fn ues(State(node): State<ControlHandle>, paging: PageQuery) -> JsonResult<Page<UeView>> {
    let Query(paging) = paging?;
    node.ask(move |controller| controller.ues(paging)).await.map(Json)
}

/// Shows a UE: its settings, its choices, and what it hears.
#[utoipa::path(get, path = "/v1/ues/{id}", params(("id" = String, Path)), responses(
    (status = 200, description = "The UE", body = UeView),
    (status = 404, description = "No such UE", body = ErrorBody),
))]
pub async fn ue(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    id: IdPath,
) -> ItemJson {
    show(&node, &cluster, Item::Ue, id).await
}

/// Says for each of a UE's calls whether it is heard, and by which rule.
#[utoipa::path(get, path = "/v1/ues/{id}/explain", params(("id" = String, Path)), responses(
    (status = 200, description = "Its calls and its last switches", body = Explanation),
    (status = 404, description = "No such UE", body = ErrorBody),
))]
pub async fn explain(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    id: IdPath,
) -> ItemJson {
    show(&node, &cluster, Item::Explanation, id).await
}

/// Lists the groups.
#[utoipa::path(get, path = "/v1/groups", params(Paging), responses(
    (status = 200, description = "A page of groups", body = Page<GroupView>),
    (status = 400, description = "A bad parameter", body = ErrorBody),
))]
pub async fn groups(
    State(node): State<ControlHandle>,
    paging: PageQuery,
) -> JsonResult<Page<GroupView>> {
    let Query(paging) = paging?;
    node.ask(move |controller| Ok(controller.groups(paging))).await.map(Json)
}

/// Shows a group.
#[utoipa::path(get, path = "/v1/groups/{id}", params(("id" = String, Path)), responses(
    (status = 200, description = "The group", body = GroupView),
    (status = 404, description = "No such group", body = ErrorBody),
))]
pub async fn group(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    id: IdPath,
) -> ItemJson {
    show(&node, &cluster, Item::Group, id).await
}

/// Lists the running calls.
#[utoipa::path(get, path = "/v1/calls", params(Paging), responses(
    (status = 200, description = "A page of calls", body = Page<CallView>),
    (status = 400, description = "A bad parameter", body = ErrorBody),
))]
pub async fn calls(
    State(node): State<ControlHandle>,
    paging: PageQuery,
) -> JsonResult<Page<CallView>> {
    let Query(paging) = paging?;
    node.ask(move |controller| controller.calls(paging)).await.map(Json)
}

/// Shows a running call.
#[utoipa::path(get, path = "/v1/calls/{id}", params(("id" = String, Path)), responses(
    (status = 200, description = "The call", body = CallView),
    (status = 404, description = "No such call is running", body = ErrorBody),
))]
pub async fn call(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    id: IdPath,
) -> ItemJson {
    show(&node, &cluster, Item::Call, id).await
}

/// Lists the users.
#[utoipa::path(get, path = "/v1/users", params(Paging), responses(
    (status = 200, description = "A page of users", body = Page<UserView>),
    (status = 400, description = "A bad parameter", body = ErrorBody),
))]
pub async fn users(
    State(node): State<ControlHandle>,
    paging: PageQuery,
) -> JsonResult<Page<UserView>> {
    let Query(paging) = paging?;
    node.ask(move |controller| Ok(controller.users(paging))).await.map(Json)
}

/// Shows a user.
#[utoipa::path(get, path = "/v1/users/{id}", params(("id" = String, Path)), responses(
    (status = 200, description = "The user", body = UserView),
    (status = 404, description = "No such user", body = ErrorBody),
))]
pub async fn user(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    id: IdPath,
) -> ItemJson {
    show(&node, &cluster, Item::User, id).await
}

/// Lists the pools.
#[utoipa::path(get, path = "/v1/pools", params(Paging), responses(
    (status = 200, description = "A page of pools", body = Page<PoolView>),
    (status = 400, description = "A bad parameter", body = ErrorBody),
))]
pub async fn pools(
    State(node): State<ControlHandle>,
    paging: PageQuery,
) -> JsonResult<Page<PoolView>> {
    let Query(paging) = paging?;
    node.ask(move |controller| Ok(controller.pools(paging))).await.map(Json)
}

/// Shows a pool.
#[utoipa::path(get, path = "/v1/pools/{id}", params(("id" = String, Path)), responses(
    (status = 200, description = "The pool", body = PoolView),
    (status = 404, description = "No such pool", body = ErrorBody),
))]
pub async fn pool(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    id: IdPath,
) -> ItemJson {
    show(&node, &cluster, Item::Pool, id).await
}

/// Lists the plain relays.
#[utoipa::path(get, path = "/v1/relays", params(Paging), responses(
    (status = 200, description = "A page of relays", body = Page<RelayView>),
    (status = 400, description = "A bad parameter", body = ErrorBody),
))]
pub async fn relays(
    State(node): State<ControlHandle>,
    paging: PageQuery,
) -> JsonResult<Page<RelayView>> {
    let Query(paging) = paging?;
    node.ask(move |controller| controller.relays(paging)).await.map(Json)
}

/// Shows a plain relay.
#[utoipa::path(get, path = "/v1/relays/{id}", params(("id" = String, Path)), responses(
    (status = 200, description = "The relay", body = RelayView),
    (status = 404, description = "No such relay", body = ErrorBody),
))]
pub async fn relay(
    State(node): State<ControlHandle>,
    cluster: Extension<ClusterAccess>,
    id: IdPath,
) -> ItemJson {
    show(&node, &cluster, Item::Relay, id).await
}

/// Streams events as they happen. A client that falls behind gets a `missed` event with the number
/// that it lost.
#[utoipa::path(get, path = "/v1/events", responses(
    (status = 200, description = "Server-sent events", content_type = "text/event-stream", body = ApiEvent),
))]
pub async fn events(State(node): State<ControlHandle>) -> impl IntoResponse {
    let api_events = BroadcastStream::new(node.api_events.subscribe()).map(|api_event| {
        let api_event = api_event.unwrap_or_else(|Lagged(count)| {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
            ApiEvent { at_ms: now.as_millis() as u64, happening: EventKind::Missed { count } }
        });
        Event::default().event(<&str>::from(&api_event.happening)).json_data(api_event)
    });
    // An SSE comment tells the client at once that it is subscribed.
    let greeting = tokio_stream::once(Ok(Event::default().comment("subscribed")));
    Sse::new(until_closing(greeting.chain(api_events), node)).keep_alive(KeepAlive::default())
}

fn until_closing<S: Stream>(stream: S, node: ControlHandle) -> impl Stream<Item = S::Item> {
    futures_util::StreamExt::take_until(stream, async move { closing(&node).await })
}

/// Records one UE's or one group's packets, with the commands that act on it, as they happen.
#[utoipa::path(post, path = "/v1/captures", request_body = Capture, responses(
    (status = 200, description = "JSON Lines", content_type = "application/jsonl", body = CaptureLine),
    (status = "4XX", description = "It did not start", body = ErrorBody),
))]
pub async fn capture(
    State(node): State<ControlHandle>,
    Extension(caller): Extension<Caller>,
    Extension(budget): Extension<BodyBudget>,
    body: Body,
) -> Result<impl IntoResponse, Refusal> {
    let capture: Capture = serde_json::from_slice(&budget.read(body).await?.0)
        .map_err(|error| Refusal::new(Code::InvalidRequest, error.to_string()))?;
    node.access.load().audit(|| {
        let mut entry = caller.entry("/v1/captures", Ok(()));
        entry["subject"] = json!(capture.subject());
        entry
    });
    let (lines, reader) = tokio::sync::mpsc::channel(CAPTURE_BACKLOG);
    // The channel's last slot is kept for the `End` line, so that a slow reader still gets it.
    let sink = move |line| {
        (lines.capacity() > 1 || matches!(line, CaptureLine::End { .. }))
            && lines.try_send(line).is_ok()
    };
    node.ask(move |controller| controller.start_capture(&capture, Box::new(sink))).await?;
    let lines = ReceiverStream::new(reader)
        .map(|line| serde_json::to_string(&line).map(|line| line + "\n"));
    Ok(([(CONTENT_TYPE, "application/jsonl")], Body::from_stream(until_closing(lines, node))))
}
