//! Answers `query`, `list` and `statistics`, in the formats that rtpengine uses.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbrown::HashMap;
use serde_json::{Map, Value, json};
use strum::VariantArray;
use talkburst_dataplane::Time;
use talkburst_dataplane::engine::CallState;
use talkburst_dataplane::monitor::{DropReason, Monitor};

use super::context::{NgError, RequestContext};
use super::dialog::{PartyIndex, Serial};
use super::negotiation::name;
use super::report::{CallReport, PartyReport, StreamReading};
use super::roles::{DialogRole, relay_id};
use super::wire::{Reply, Request};
use super::{Ng, RequestBatch};
use crate::core::api::Refusal;
use crate::core::api::command::Id;
use crate::core::directory::Directory;
use crate::core::engines::EngineSet;

/// The most dialogs of one call that a reply describes, and the most bytes of Call-IDs in one.
const MAX_DESCRIBED: usize = 24;
const MAX_LISTED: usize = 60_000;

/// The workers' statistics, read just before a batch of requests.
#[derive(Default)]
pub struct Readings {
    /// By dialog and `m=` line, for each party.
    streams: HashMap<(Serial, usize), [StreamReading; 2]>,
    /// The calls whose floor or kind a request is about.
    calls: HashMap<Id, CallState>,
    uptime: Duration,
    sent: u64,
    dropped: u64,
}

impl Readings {
    /// Asks the workers for all that the replies to some requests will report.
    pub fn take(
        requests: &RequestBatch<'_>,
        ng: &Ng,
        directory: &Directory,
        engines: &mut impl EngineSet,
        now: Time,
    ) -> Result<Self, Refusal> {
        let asking = requests.readable().filter(|request| {
            matches!(request.word("command").as_deref(), Some("query" | "delete"))
        });
        let call_ids = asking.filter_map(|request| request.text("call-id").ok()?);
        let (mut relays, mut members, mut publishers) = (Vec::new(), Vec::new(), Vec::new());
        for dialog in call_ids.flat_map(|call_id| ng.dialogs.of_call(call_id).take(MAX_DESCRIBED)) {
            let relay = |index| {
                Some((
                    (dialog.serial, index),
                    directory.relays.find(relay_id(dialog, index).as_str())?,
                ))
            };
            relays.extend((0..dialog[PartyIndex::First].local.len()).filter_map(relay));
            let call = dialog
                .role
                .binding()
                .and_then(|binding| directory.groups.find(binding.group.as_str()));
            match (&dialog.role, dialog.offer().speech()) {
                (DialogRole::Member(member), _) => {
                    members.extend(
                        directory
                            .ues
                            .find(member.user.as_str())
                            .map(|ue| (((dialog.serial, member.audio), member.ue, call), ue)),
                    );
                }
                (DialogRole::Publisher(_), Some(audio)) => publishers.extend(
                    call.map(|call| ((dialog.serial, audio), (call, directory.followers(call)))),
                ),
                _ => {}
            }
        }
        let mut streams = HashMap::new();
        let (keys, relays): (Vec<_>, Vec<_>) = relays.into_iter().unzip();
        for (key, ends) in keys.into_iter().zip(engines.relay_states(directory, &relays)?) {
            streams.extend(ends.map(|ends| {
                (
                    key,
                    ends.map(|end| StreamReading {
                        learned: end.learned[0],
                        rtp: end.rtp,
                        rtcp: end.rtcp,
                    }),
                )
            }));
        }
        let (keys, ues): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        for ((key, ue, call), state) in keys
            .into_iter()
            .zip(engines.ue_states(directory, &ues)?)
            .filter_map(|(key, state)| Some((key, state?)))
        {
            let pair: &mut [StreamReading; 2] = streams.entry(key).or_default();
            let of_call = state.calls.iter().find(|own| Some(own.call) == call);
            pair[ue as usize].learned = of_call.and_then(|own| own.learned[0]).or(state.learned[0]);
            pair[ue.other() as usize].rtp = of_call.map(|own| own.traffic).unwrap_or_default();
        }
        let (keys, calls): (Vec<_>, Vec<_>) = publishers.into_iter().unzip();
        for (key, state) in keys.into_iter().zip(engines.call_states(&calls)?) {
            streams.entry(key).or_default()[0].rtp =
                state.map(|state| state.traffic).unwrap_or_default();
        }
        let calls = read_calls(requests, ng, directory, engines)?;
        let total =
            |count: fn(&Monitor) -> u64| engines.monitors().map(|monitor| count(monitor)).sum();
        let dropped = total(|monitor| {
            DropReason::VARIANTS.iter().map(|&reason| monitor.drops(reason).get()).sum()
        });
        Ok(Self {
            streams,
            calls,
            uptime: now - Time::ZERO,
            sent: total(|monitor| monitor.sent.get()),
            dropped,
        })
    }

    pub(super) fn call(&self, group: &Id) -> Option<&CallState> {
        self.calls.get(group)
    }
}

fn read_calls(
    requests: &RequestBatch<'_>,
    ng: &Ng,
    directory: &Directory,
    engines: &mut impl EngineSet,
) -> Result<HashMap<Id, CallState>, Refusal> {
    let asks_for_floor = |sdp: &[u8]| String::from_utf8_lossy(sdp).contains("mc_implicit_request");
    let mut groups = Vec::new();
    for request in requests.readable() {
        if request.has("mcptt-kind") || request.all("sdp").any(asks_for_floor) {
            let dialogs =
                ng.dialogs.of_call(request.text("call-id").ok().flatten().unwrap_or_default());
            groups.extend(dialogs.filter_map(|dialog| Some(dialog.role.binding()?.group.clone())));
            groups.extend(request.parsed::<Id>("mcptt-group").ok().flatten());
        }
    }
    let calls = groups.iter().filter_map(|group| directory.groups.find(group.as_str()));
    let calls = Vec::from_iter(calls.map(|call| (call, directory.followers(call))));
    let states = calls.iter().zip(engines.call_states(&calls)?);
    Ok(states
        .filter_map(|(&(call, _), state)| Some((directory.groups.name(call).clone(), state?)))
        .collect())
}

impl RequestContext<'_, '_> {
    /// Answers `query`. A proxy also uses it to send MCPTT flags mid-call, even for a SIP message
    /// outside any dialog.
    pub(super) fn query(&mut self, request: &Request) -> Result<Reply, NgError> {
        let call_id = name(request, "call-id")?;
        self.take_rejection(request)?;
        if !self.choose(request)? && self.ng.dialogs.of_call(call_id).next().is_none() {
            return Err(self.unknown(call_id));
        }
        Ok(Reply::ok(self.describe(call_id)))
    }

    pub(super) fn list(&self, request: &Request) -> Result<Reply, NgError> {
        let mut room = MAX_LISTED;
        let fits = |call_id: &&String| {
            room.checked_sub(call_id.len() + 4).map(|left| room = left).is_some()
        };
        let calls = self
            .ng
            .dialogs
            .call_ids()
            .take(request.parsed("limit")?.unwrap_or(32))
            .take_while(fits);
        Ok(Reply::ok(json!({"calls": Vec::from_iter(calls)})))
    }

    pub(super) fn statistics(&self) -> Reply {
        let (calls, counters) = (self.ng.dialogs.call_ids().len(), self.ng.counters);
        Reply::ok(json!({"statistics": {
            "currentstatistics": {"sessionsown": calls, "sessionsforeign": 0, "sessionstotal": calls},
            "totalstatistics": {
                "uptime": self.readings.uptime.as_secs().to_string(),
                "managedsessions": counters.opened,
                "rejectedsessions": counters.rejected,
                "timeoutsessions": counters.expired,
                "relayedpackets": self.readings.sent,
                "relayedpacketerrors": self.readings.dropped,
            },
        }}))
    }

    pub(super) fn describe(&self, call_id: &str) -> Value {
        let mut dialogs: Vec<_> = self.ng.dialogs.of_call(call_id).take(MAX_DESCRIBED).collect();
        // The caller is described as in the last of its forks.
        dialogs.sort_by_key(|dialog| (dialog.confirmed, !dialog.is_standby));
        let mut tags = BTreeMap::new();
        let mut all = Vec::new();
        for (dialog, which) in dialogs
            .iter()
            .flat_map(|dialog| [(dialog, PartyIndex::First), (dialog, PartyIndex::Second)])
        {
            let reading = |index| {
                self.readings
                    .streams
                    .get(&(dialog.serial, index))
                    .map(|pair| pair[which as usize])
                    .unwrap_or_default()
            };
            let readings: Vec<_> = (0..dialog[which].local.len()).map(reading).collect();
            if !dialog[which].tag.is_empty() {
                tags.insert(&dialog[which].tag[..], PartyReport::new(dialog, which, &readings));
            }
            all.extend(readings);
        }
        let created_ms =
            dialogs.iter().map(|dialog| dialog.created_ms).min().unwrap_or(self.wall_ms);
        let signalled_ms =
            dialogs.iter().map(|dialog| dialog.signalled_ms).max().unwrap_or(self.now_ms);
        json!(CallReport {
            created: created_ms / 1000,
            created_us: created_ms % 1000 * 1000,
            last_signal: (signalled_ms + self.wall_ms).saturating_sub(self.now_ms) / 1000,
            ssrc: Map::new(),
            tags,
            totals: [
                ("RTP", all.iter().map(|reading| reading.rtp).collect()),
                ("RTCP", all.iter().map(|reading| reading.rtcp).collect())
            ]
            .into(),
        })
    }
}
