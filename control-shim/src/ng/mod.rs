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

use crate::Refusal;
use crate::command::Command;
use crate::config;
use crate::controller::{Controller, Plane};
use crate::directory::Transaction;
use desk::{Desk, Fault};
use dialogs::Dialogs;
use inquiries::Readings;
use wire::{Cookies, Reply, Request};

/// All that the ng port remembers.
#[derive(Default)]
pub struct Ng {
    pub settings: config::Dialogs,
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
            Desk { transaction, ng: self, readings, now_ms: 0, warnings }.follow_operator(batch);
            self.dialogs.commit();
        }
    }
}

impl<P: Plane> Controller<P> {
    /// The reply to each datagram, once the workers act on them all.
    pub fn answer_ng(
        &mut self,
        datagrams: &[(IpAddr, Vec<u8>)],
    ) -> Result<Vec<Option<Vec<u8>>>, Refusal> {
        let parts: Vec<_> = datagrams.iter().map(|(_, datagram)| wire::split(datagram)).collect();
        let requests: Vec<_> =
            parts.iter().map(|parts| parts.map(|(_, payload)| Request::parse(payload))).collect();
        let readings = self.take_readings(requests.iter().flatten().flatten())?;
        let now = self.now;
        let mut cookies = std::mem::take(&mut self.ng.cookies);
        let replies = self.at_desk(&readings, |desk| {
            let reply =
                |((&(source, ref datagram), parts), request): (
                    (&(_, Vec<_>), Option<_>),
                    Option<_>,
                )| {
                    let ((cookie, payload), request) = parts.zip(request)?;
                    Some(cookies.reply(source, datagram, now, || {
                        answer(desk, request).encode(cookie, payload)
                    }))
                };
            datagrams.iter().zip(parts).zip(requests).map(reply).collect()
        });
        self.ng.cookies = cookies;
        replies
    }

    /// Ends the dialogs whose time is up.
    pub fn expire_dialogs(&mut self) -> Result<(), Refusal> {
        if self.dialog_deadline().is_none_or(|deadline| self.now < deadline) {
            return Ok(());
        }
        self.at_desk(&Readings::default(), |desk| desk.expire())
    }

    pub fn dialog_deadline(&self) -> Option<Time> {
        self.ng.dialogs.next_expiry().map(|millis| self.journal.time(millis))
    }

    fn at_desk<R>(
        &mut self,
        readings: &Readings,
        work: impl FnOnce(&mut Desk<'_, '_>) -> R,
    ) -> Result<R, Refusal> {
        let mut transaction = Transaction::new(&mut self.directory);
        let now_ms = self.journal.millis(self.now);
        let result = work(&mut Desk {
            transaction: &mut transaction,
            ng: &mut self.ng,
            readings,
            now_ms,
            warnings: Vec::new(),
        });
        self.ng.dialogs.commit();
        let (plan, effects) = transaction.commit();
        self.enact(plan, &effects).map(|_| result)
    }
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
