//! Accepts connections, with TLS if it is configured, and enforces their limits.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::cluster::ClusterAccess;
use crate::cluster::ClusterMember;
use crate::runtime::ControlHandle;

const MAX_CONNECTIONS: usize = 512;
/// The time allowed for a handshake, for the head of a request, and between requests.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// When the API closes, a request that is on its way gets this long to arrive.
const ARRIVAL_GRACE: Duration = Duration::from_millis(20);
/// When the API closes, a request that has arrived gets this long to be answered.
const ANSWER_GRACE: Duration = Duration::from_secs(2);
const TOO_MANY_CONNECTIONS: &str = r#"{"error":{"code":"unavailable","message":"the node has its limit of 512 connections","index":null}}"#;

/// Where a request came from.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub peer: SocketAddr,
    pub over_tls: bool,
    /// Whether the client presented a certificate. A reload may have made that mandatory since it
    /// connected.
    pub is_certified: bool,
}

/// Serves the API on this thread until the node stops.
pub fn serve(
    listener: std::net::TcpListener,
    node: &ControlHandle,
    member: Option<Arc<ClusterMember>>,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let listener = TcpListener::from_std(listener)?;
        let router = super::router(node.clone(), ClusterAccess(member));
        loop {
            let Some(_serving) = node.enter().await else { return Ok(()) };
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    biased;
                    () = closing(node) => break,
                    Some(_) = connections.join_next() => {}
                    accepted = listener.accept() => match accepted {
                        Ok((stream, _)) if connections.len() >= MAX_CONNECTIONS => turn_away(stream, node),
                        Ok((stream, peer)) => _ = connections.spawn(connection(stream, peer, router.clone(), node.clone())),
                        Err(error) => {
                            tracing::warn!("cannot take a connection: {error}");
                            sleep(Duration::from_millis(100)).await;
                        }
                    },
                }
            }
            let _ = timeout(ANSWER_GRACE, connections.join_all()).await;
        }
    })
}

/// Completes when the node stops, or is about to hand its sockets over.
pub async fn closing(node: &ControlHandle) {
    tokio::select! {
        () = node.stopped() => {}
        () = node.gate.closing() => {}
    }
}

fn turn_away(stream: TcpStream, node: &ControlHandle) {
    node.count_turned_away();
    let head =
        "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-type: application/json";
    let answer = format!(
        "{head}\r\ncontent-length: {}\r\n\r\n{TOO_MANY_CONNECTIONS}",
        TOO_MANY_CONNECTIONS.len()
    );
    if let (Ok(mut stream), None) = (stream.into_std(), &node.access.load().tls) {
        // A request that is left unread would turn the close into a reset.
        let _ = io::Read::read(&mut stream, &mut [0; 4096]);
        let _ = io::Write::write(&mut stream, answer.as_bytes());
    }
}

async fn connection(stream: TcpStream, peer: SocketAddr, router: Router, node: ControlHandle) {
    let _ = stream.set_nodelay(true);
    let access = node.access.load_full();
    let (tls, is_certified) = (access.tls.clone(), access.needs_certificate);
    drop(access);
    let router = router.layer(Extension(Origin { peer, over_tls: tls.is_some(), is_certified }));
    let Some(tls) = tls else { return serve_requests(stream, router, &node).await };
    match timeout(IDLE_TIMEOUT, TlsAcceptor::from(tls).accept(stream))
        .await
        .map_err(io::Error::from)
        .flatten()
    {
        Ok(stream) => serve_requests(stream, router, &node).await,
        Err(error) => {
            node.count_turned_away();
            tracing::warn!(%peer, "a TLS handshake has failed: {error}");
        }
    }
}

async fn serve_requests(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    node: &ControlHandle,
) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(64 << 10);
    let mut connection = std::pin::pin!(
        builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
    );
    tokio::select! {
        _ = &mut connection => return,
        () = async { closing(node).await; sleep(ARRIVAL_GRACE).await } => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
