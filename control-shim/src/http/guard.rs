//! Decides whether a request may reach its route.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONNECTION, HOST, ORIGIN};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::server::Origin;
use crate::config::Role;
use crate::core::api::{Code, Refusal};
use crate::runtime::{Access, ControlHandle};

/// The routes that need no token, because load balancers and supervisors have none.
const OPEN: [&str; 2] = ["/healthz", "/readyz"];
/// The route that a read-only token may not use, because an export contains the SRTCP keys.
const SECRET: &str = "/v1/export";

/// Who made a request, as the audit log names it.
#[derive(Clone, Debug)]
pub struct Caller {
    origin: Origin,
    token: Option<String>,
}

impl Caller {
    pub fn entry(&self, route: &str, outcome: Result<(), &Refusal>) -> Value {
        let result = outcome.map_or_else(|refusal| json!(refusal), |()| json!("ok"));
        json!({"via": "api", "peer": self.origin.peer, "token": self.token, "route": route, "result": result})
    }
}

pub async fn guard(
    State(node): State<ControlHandle>,
    mut request: Request,
    next: Next,
) -> Response {
    let origin = *request.extensions().get::<Origin>().expect("the server adds it");
    let mut caller = Caller { origin, token: None };
    let (access, path) = (node.access.load_full(), request.uri().path());
    if let Err(refusal) = admit(&access, &request, &mut caller) {
        node.count_turned_away();
        tracing::warn!(peer = %origin.peer, ?path, "refused a request: {refusal}");
        // Callers without a token go only to the rate-limited log. In the audit log they could fill
        // the disk.
        if caller.token.is_some() {
            access.audit(|| caller.entry(path, Err(&refusal)));
        }
        return refusal.into_response();
    }
    request.extensions_mut().insert(caller);
    let mut response = next.run(request).await;
    if node.gate.is_closed() {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

fn admit(access: &Access, request: &Request, caller: &mut Caller) -> Result<(), Refusal> {
    let (headers, path) = (request.headers(), request.uri().path());
    let forbid = |cause| Err(Refusal::new(Code::Forbidden, cause));
    // The node serves no web pages, so a request from a page must come from another site.
    if headers.contains_key(ORIGIN)
        || text(headers, "sec-fetch-site").is_some_and(|site| site != "none")
    {
        return forbid("the node takes no request from a web page");
    } else if OPEN.contains(&path) {
        return Ok(());
    } else if access.needs_certificate && !caller.origin.is_certified {
        return forbid("this node needs a client certificate now; connect again");
    } else if !access.needs_token() {
        let is_safe = caller.origin.over_tls || text(headers, HOST.as_str()).is_none_or(is_literal);
        return if is_safe {
            Ok(())
        } else {
            forbid("without a token, `Host` must be `localhost` or an IP address")
        };
    }
    let given = text(headers, AUTHORIZATION.as_str()).and_then(|value| value.split_once(' '));
    let holder = given
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .and_then(|(_, token)| access.holder_of(token));
    let holder = holder.ok_or_else(|| {
        Refusal::new(Code::Unauthorized, "this node needs `Authorization: Bearer` with its token")
    })?;
    caller.token = Some(holder.name.clone());
    let only_reads = [Method::GET, Method::HEAD].contains(request.method()) && path != SECRET;
    if holder.role == Role::Control || only_reads {
        Ok(())
    } else {
        forbid("this token may only read")
    }
}

/// Whether a host is `localhost` or an IP address. Any other name may be an attacker's that now
/// resolves to this host (DNS rebinding).
fn is_literal(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

/// Returns a header's value. A value that is not text is returned as an empty one.
fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}
