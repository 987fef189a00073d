//! rtpengine's ng protocol, translated into commands. Free of I/O and clocks.
//!
//! [`wire`] parses a request. A [`RequestContext`] updates the request's SIP dialog, and the
//! dialog's [role](roles) runs the commands that make the directory match. Each request is all or
//! nothing. Requests that arrive together share one transaction, so that the workers are
//! interrupted once.

mod context;
mod dialog;
mod dialogs;
mod expiry;
mod flags;
mod forks;
mod negotiation;
mod queries;
mod report;
mod roles;
mod rollback;
mod wire;

use std::net::IpAddr;

use serde_json::json;
use talkburst_dataplane::Time;

use crate::core::api::command::{Command, Id};
use crate::core::api::{Name, Refusal};
use crate::core::directory::{Directory, Transaction};
use crate::core::settings;
use context::{NgError, RequestContext};
pub use dialog::Serial;
use dialogs::DialogTable;
use flags::Mcptt;
use forks::FailedBranches;
pub use queries::Readings;
use wire::{Cookies, Reply, Request};

/// The state of the ng port.
#[derive(Default)]
pub struct Ng {
    pub settings: settings::Dialogs,
    /// The code point of the node's voice.
    pub dscp: u8,
    pub dialogs: DialogTable,
    pub counters: NgCounters,
    cookies: Cookies,
    failed_branches: FailedBranches,
}

/// Counts since the node started.
#[derive(Clone, Copy, Debug, Default)]
pub struct NgCounters {
    pub requests: u64,
    pub errors: u64,
    pub opened: u64,
    /// Dialogs that were refused for lack of capacity.
    pub rejected: u64,
    pub expired: u64,
}

/// A batch of datagrams from the ng port. Each that has a cookie is parsed.
pub struct RequestBatch<'a> {
    datagrams: &'a [(IpAddr, Vec<u8>)],
    parsed: Vec<Option<Result<Request, &'static str>>>,
}

/// One instant, in the three forms that dialogs need.
#[derive(Clone, Copy, Default)]
pub struct DialogTime {
    pub time: Time,
    /// The time for timers, which a step of the wall clock does not move.
    pub steady_ms: u64,
    /// The time on the wall clock, for reports.
    pub wall_ms: u64,
}

impl<'a> RequestBatch<'a> {
    pub fn parse(datagrams: &'a [(IpAddr, Vec<u8>)]) -> Self {
        let parse = |datagram| wire::split(datagram).map(|(_, payload)| Request::parse(payload));
        Self { datagrams, parsed: datagrams.iter().map(|(_, datagram)| parse(datagram)).collect() }
    }

    /// Lists the UEs, users and groups that the requests may make or join.
    pub fn names(&self, directory: &Directory) -> Vec<Name> {
        let mut names = Vec::new();
        for Mcptt { user, group, .. } in self.readable().filter_map(|own| Mcptt::read(own).ok()) {
            let profile = user.as_ref().and_then(|user| directory.users.find(user.as_str()));
            let implicit = profile.and_then(|user| directory.users[user].implicit_groups.clone());
            names.extend(group.into_iter().chain(implicit.into_iter().flatten()).map(Name::Group));
            names.extend(user.into_iter().flat_map(|id| [Name::Ue(id.clone()), Name::User(id)]));
        }
        names
    }

    fn readable(&self) -> impl Iterator<Item = &Request> {
        self.parsed.iter().flatten().flatten()
    }
}

impl Ng {
    /// Carries the requests out in `transaction`, and returns the reply to each.
    pub fn answer(
        &mut self,
        transaction: &mut Transaction<'_>,
        requests: RequestBatch<'_>,
        readings: &Readings,
        now: DialogTime,
    ) -> Vec<Option<Vec<u8>>> {
        let mut cookies = std::mem::take(&mut self.cookies);
        let mut context = self.context(transaction, readings, now);
        let mut replies = Vec::new();
        for ((source, datagram), request) in requests.datagrams.iter().zip(requests.parsed) {
            replies.push(wire::split(datagram).zip(request).map(|((cookie, payload), request)| {
                cookies.reply(*source, datagram, now.time, || {
                    answer(&mut context, request).encode(cookie, payload)
                })
            }));
        }
        self.cookies = cookies;
        replies
    }

    /// Refuses the datagrams of a failed transaction, and drops their cached replies. `before`
    /// holds the counters from before that transaction.
    pub fn refuse(
        &mut self,
        datagrams: &[(IpAddr, Vec<u8>)],
        refusal: &Refusal,
        before: NgCounters,
    ) -> Vec<Option<Vec<u8>>> {
        self.cookies.forget((self.counters.requests - before.requests) as usize);
        let count = datagrams.len() as u64;
        self.counters = NgCounters {
            requests: before.requests + count,
            errors: before.errors + count,
            ..before
        };
        let refuse = |(cookie, payload)| Reply::error(refusal).encode(cookie, payload);
        datagrams.iter().map(|(_, datagram)| wire::split(datagram).map(refuse)).collect()
    }

    /// Ends the dialogs whose time is up, and those that are `silent`.
    pub fn expire(
        &mut self,
        transaction: &mut Transaction<'_>,
        silent: &[Serial],
        now: DialogTime,
    ) {
        self.context(transaction, &Readings::default(), now).expire(silent);
    }

    /// Updates the dialogs after an operator's commands have run in `transaction`.
    pub fn follow_operator(&mut self, transaction: &mut Transaction<'_>, batch: &[Command]) {
        if self.dialogs.len() > 0 {
            self.context(transaction, &Readings::default(), DialogTime::default())
                .follow_operator(batch);
        }
    }

    /// For a UE that has dialogs, returns the commands that provision it as it would be without
    /// them.
    pub fn provisioning_of(&self, ue: &Id) -> Option<Vec<Command>> {
        let member = self.dialogs.of_user(ue).find_map(|dialog| dialog.role.member())?;
        Some(member.provisioned.iter().flat_map(|own| own.commands()).collect())
    }

    /// Whether a group was made for a dialog.
    pub fn has_made(&self, group: &Id) -> bool {
        self.dialogs.binding(group).is_some_and(|binding| binding.made)
    }

    fn context<'a, 'd>(
        &'a mut self,
        transaction: &'a mut Transaction<'d>,
        readings: &'a Readings,
        now: DialogTime,
    ) -> RequestContext<'a, 'd> {
        let DialogTime { steady_ms: now_ms, wall_ms, .. } = now;
        RequestContext { transaction, ng: self, readings, now_ms, wall_ms, warnings: Vec::new() }
    }
}

/// Returns a request's audit log entry, or `None` if it changes nothing. SDP may hold keys, so it
/// is left out.
pub fn audit_entry(source: IpAddr, request: &[u8], reply: &[u8]) -> Option<serde_json::Value> {
    let [request, reply] =
        [request, reply].map(|datagram| Request::parse(wire::split(datagram)?.1).ok());
    let (request, reply) = (request?, reply.unwrap_or_default());
    let text = |of: &Request, name: &str| of.text(name).ok().flatten().map(str::to_owned);
    let flags = request.names().filter(|name| name.starts_with("mcptt-"));
    let flags = serde_json::Map::from_iter(
        flags.map(|name| (name.to_owned(), text(&request, name).into())),
    );
    let command = request.word("command")?;
    let only_asks = ["ping", "list", "statistics"].contains(&&*command)
        || command == "query" && flags.is_empty();
    let result = text(&reply, "error-reason").or(text(&reply, "result"));
    (!only_asks).then(|| json!({"via": "ng", "peer": source, "command": command, "call_id": text(&request, "call-id"), "flags": flags, "result": result}))
}

fn answer(context: &mut RequestContext<'_, '_>, request: Result<Request, &str>) -> Reply {
    context.ng.counters.requests += 1;
    context.warnings.clear();
    let outcome = request
        .as_ref()
        .map_err(|&cause| NgError::from(cause))
        .and_then(|request| context.attempt(|context| carry_out(context, request)));
    let fault = match outcome {
        Ok(reply) if context.warnings.is_empty() => return reply,
        Ok(reply) => return reply.with(json!({"warning": context.warnings.join("; ")})),
        Err(fault) => fault,
    };
    context.ng.counters.errors += 1;
    let request = request.unwrap_or_default();
    if request.word("command").is_some_and(|command| command == "offer") {
        context.note_refused_offer(&request);
    }
    let [command, call] =
        ["command", "call-id"].map(|name| request.text(name).ok().flatten().unwrap_or_default());
    tracing::warn!(?command, ?call, cause = ?fault.to_string(), "refused an ng request");
    // These three replies, and no others, make Kamailio try another node.
    let reply = match fault {
        NgError::Full(cause) if request.list("supports").any(|word| word == "load-limit") => {
            Reply::default().with(json!({"result": "load limit", "message": cause}))
        }
        NgError::Full(_) => Reply::error("Parallel session limit reached"),
        NgError::NoPorts(_) => Reply::error("Ran out of ports"),
        other => return Reply::error(other),
    };
    context.ng.counters.rejected += 1;
    reply
}

fn carry_out(context: &mut RequestContext<'_, '_>, request: &Request) -> Result<Reply, NgError> {
    flags::check_repeats(request, &mut context.warnings)?;
    match request.word("command").ok_or("Dictionary contains no key \"command\"")?.as_str() {
        "ping" => Ok(Reply::default().with(json!({"result": "pong"}))),
        "offer" => context.offer(request),
        "answer" => context.answer(request),
        "delete" => context.delete(request),
        "query" => context.query(request),
        "list" => context.list(request),
        "statistics" => Ok(context.statistics()),
        "block-media" => context.block(request, true),
        "unblock-media" => context.block(request, false),
        "publish" => context.publish(request),
        "subscribe-request" => context.subscribe_request(request),
        "subscribe-answer" => context.subscribe_answer(request),
        "unsubscribe" => context.unsubscribe(request),
        other
            if ["recording", "forwarding", "media", "dtmf"]
                .iter()
                .any(|end| other.ends_with(end)) =>
        {
            Err(format!("The node does not do {:?}", other.replace('-', " ")).into())
        }
        _ => Err("Unrecognized command".into()),
    }
}
