//! rtpengine's ng protocol, translated into commands. Free of I/O and clocks.
//!
//! [`wire`] reads a request. A [`Desk`] follows the SIP dialog through it, and has the dialog's
//! [role](roles) run the commands that make the directory match. Each request is all or nothing.
//! Requests that wait together share one transaction, so that the workers are interrupted once.

mod desk;
mod dialog;
mod dialogs;
mod flags;
mod inquiries;
mod negotiation;
mod report;
mod roles;
mod wire;

use std::net::IpAddr;

use serde_json::json;
use talkburst_dataplane::Time;

use crate::core::api::command::{Command, Id};
use crate::core::api::{Name, Refusal};
use crate::core::controller::Controller;
use crate::core::directory::Transaction;
use crate::core::engines::Plane;
use crate::core::settings;
use desk::{Desk, Fault};
pub use dialog::Serial;
use dialogs::Dialogs;
use flags::Mcptt;
use inquiries::Readings;
use wire::{Cookies, Reply, Request};

/// All that the ng port remembers.
#[derive(Default)]
pub struct Ng {
    pub settings: settings::Dialogs,
    pub dialogs: Dialogs,
    pub tally: Tally,
    cookies: Cookies,
}

/// Counts since the node started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub requests: u64,
    pub errors: u64,
    pub opened: u64,
    /// Dialogs that were turned away for want of room.
    pub rejected: u64,
    pub expired: u64,
}

impl Ng {
    /// Keeps the dialogs true to an operator's commands, which have just run in `transaction`.
    pub fn follow_operator(&mut self, transaction: &mut Transaction<'_>, batch: &[Command]) {
        if self.dialogs.len() > 0 {
            let (readings, warnings) = (&Readings::default(), Vec::new());
            Desk { transaction, ng: self, readings, now_ms: 0, wall_ms: 0, warnings }
                .follow_operator(batch);
        }
    }

    /// For a UE that has dialogs, the commands that make it as it is without them.
    pub fn provisioning_of(&self, ue: &Id) -> Option<Vec<Command>> {
        let member = self.dialogs.of_user(ue).find_map(|dialog| dialog.role.member())?;
        Some(member.provisioned.iter().flat_map(|own| own.commands()).collect())
    }

    /// Whether a group was made for a dialog.
    pub fn has_made(&self, group: &Id) -> bool {
        self.dialogs.tenancy(group).is_some_and(|tenancy| tenancy.made)
    }
}

impl<P: Plane> Controller<P> {
    /// The reply to each datagram, once they are all stored and the workers act on them.
    pub fn answer_ng(&mut self, datagrams: &[(IpAddr, Vec<u8>)]) -> Vec<Option<Vec<u8>>> {
        let (mut cookies, before) = (std::mem::take(&mut self.ng.cookies), self.ng.tally);
        let replies = self.try_to_answer(datagrams, &mut cookies).unwrap_or_else(|refusal| {
            let fresh = self.ng.tally.requests - before.requests;
            cookies.forget(fresh as usize);
            let count = datagrams.len() as u64;
            self.ng.tally = Tally {
                requests: before.requests + count,
                errors: before.errors + count,
                ..before
            };
            let refuse = |(cookie, payload)| Reply::error(&refusal).encode(cookie, payload);
            datagrams.iter().map(|(_, datagram)| wire::split(datagram).map(refuse)).collect()
        });
        self.ng.cookies = cookies;
        replies
    }

    fn try_to_answer(
        &mut self,
        datagrams: &[(IpAddr, Vec<u8>)],
        cookies: &mut Cookies,
    ) -> Result<Vec<Option<Vec<u8>>>, Refusal> {
        let parts = Vec::from_iter(datagrams.iter().map(|(_, datagram)| wire::split(datagram)));
        let requests = Vec::from_iter(
            parts.iter().map(|parts| parts.map(|(_, payload)| Request::parse(payload))),
        );
        if self.roster.is_some() && !self.keeper.follows {
            let flags = requests.iter().flatten().flatten().filter_map(|own| Mcptt::read(own).ok());
            self.consult(flags.flat_map(|flags| self.names_in(flags)).collect())?;
        }
        let (readings, now) = (self.take_readings(requests.iter().flatten().flatten())?, self.now);
        self.at_desk(&readings, |desk| {
            let mut replies = Vec::new();
            for (((source, datagram), parts), request) in datagrams.iter().zip(parts).zip(requests)
            {
                replies.push(parts.zip(request).map(|((cookie, payload), request)| {
                    cookies.reply(*source, datagram, now, || {
                        answer(desk, request).encode(cookie, payload)
                    })
                }));
            }
            replies
        })
    }

    /// What a request with these flags may make or join.
    fn names_in(&self, Mcptt { user, group, .. }: Mcptt) -> Vec<Name> {
        let users = &self.directory.users;
        let profile = user.as_ref().and_then(|user| users.find(user.as_str()));
        let implicit = profile.and_then(|user| users[user].implicit_groups.clone());
        let groups = group.into_iter().chain(implicit.into_iter().flatten()).map(Name::Group);
        groups
            .chain(user.into_iter().flat_map(|id| [Name::Ue(id.clone()), Name::User(id)]))
            .collect()
    }

    /// Ends the dialogs whose time is up. While that cannot be stored, they stay.
    pub fn expire_dialogs(&mut self) {
        if self.dialog_deadline().is_some_and(|deadline| deadline <= self.now) {
            let _ = self.at_desk(&Readings::default(), |desk| desk.expire());
        }
    }

    pub fn dialog_deadline(&self) -> Option<Time> {
        let expiry = self.ng.dialogs.next_expiry().filter(|_| self.keeper.fault.is_none());
        expiry.map(|millis| self.journal.time(millis))
    }

    fn at_desk<R>(
        &mut self,
        readings: &Readings,
        work: impl FnOnce(&mut Desk<'_, '_>) -> R,
    ) -> Result<R, Refusal> {
        let (now_ms, wall_ms) =
            (self.journal.steady_millis(self.now), self.journal.millis(self.now));
        let done = self.transact(|transaction, ng| {
            work(&mut Desk { transaction, ng, readings, now_ms, wall_ms, warnings: Vec::new() })
        });
        done.map(|(result, _)| result)
    }
}

/// What the audit log says of a request, unless that only asks. SDP may hold keys, and is left out.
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

fn answer(desk: &mut Desk<'_, '_>, request: Result<Request, &str>) -> Reply {
    desk.ng.tally.requests += 1;
    desk.warnings.clear();
    let outcome = request
        .as_ref()
        .map_err(|&cause| Fault::from(cause))
        .and_then(|request| desk.attempt(|desk| carry_out(desk, request)));
    let fault = match outcome {
        Ok(reply) if desk.warnings.is_empty() => return reply,
        Ok(reply) => return reply.with(json!({"warning": desk.warnings.join("; ")})),
        Err(fault) => fault,
    };
    desk.ng.tally.errors += 1;
    let request = request.unwrap_or_default();
    let [command, call] =
        ["command", "call-id"].map(|name| request.text(name).ok().flatten().unwrap_or_default());
    tracing::warn!(?command, ?call, cause = ?fault.to_string(), "refused an ng request");
    // These three replies, and no others, make Kamailio try another node.
    let reply = match fault {
        Fault::Full(cause) if request.list("supports").any(|word| word == "load-limit") => {
            Reply::default().with(json!({"result": "load limit", "message": cause}))
        }
        Fault::Full(_) => Reply::error("Parallel session limit reached"),
        Fault::NoPorts(_) => Reply::error("Ran out of ports"),
        other => return Reply::error(other),
    };
    desk.ng.tally.rejected += 1;
    reply
}

fn carry_out(desk: &mut Desk<'_, '_>, request: &Request) -> Result<Reply, Fault> {
    flags::check_repeats(request, &mut desk.warnings)?;
    match request.word("command").ok_or("Dictionary contains no key \"command\"")?.as_str() {
        "ping" => Ok(Reply::default().with(json!({"result": "pong"}))),
        "offer" => desk.offer(request),
        "answer" => desk.answer(request),
        "delete" => desk.delete(request),
        "query" => desk.query(request),
        "list" => desk.list(request),
        "statistics" => Ok(desk.statistics()),
        "block-media" => desk.block(request, true),
        "unblock-media" => desk.block(request, false),
        "publish" => desk.publish(request),
        "subscribe-request" => desk.subscribe_request(request),
        "subscribe-answer" => desk.subscribe_answer(request),
        "unsubscribe" => desk.unsubscribe(request),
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
