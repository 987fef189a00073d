//! Sets up plain relays for the streams that the node only passes on.

use crate::core::api::command::{Bounded, Command, Id, Port, PutRelay, RelayEnd, RemoveRelay};
use crate::core::ng::context::{NgError, RequestContext};
use crate::core::ng::dialog::{Dialog, PartyIndex};

pub fn relay_id(dialog: &Dialog, index: usize) -> Id {
    format!("ng:{}:{}", dialog.serial, index + 1).parse().expect("it is short")
}

impl RequestContext<'_, '_> {
    /// Gives a relay to each stream of the latest offer, except those in `excluded`. A stream that
    /// an answer rejects keeps its ports, since another fork may accept it.
    pub(super) fn provide_relays(
        &mut self,
        dialog: &mut Dialog,
        excluded: &[Option<usize>],
    ) -> Result<(), NgError> {
        let count = dialog.offer().media.len().max(dialog[PartyIndex::First].local.len());
        for index in (0..count).filter(|&index| !excluded.contains(&Some(index))) {
            let relay = relay_id(dialog, index);
            let command = if dialog[dialog.offerer].media(index).is_some() {
                let (relays, ports) = (&self.directory().relays, &self.directory().ports);
                let present = relays.find(relay.as_str()).map(|id| relays[id].ports);
                let [a, b] = [PartyIndex::First, PartyIndex::Second].map(|which| {
                    // A party may have been told its port by another fork, or before a rollback.
                    let has = present.and_then(|own| ports.outcome(own[which as usize]).media);
                    let told = dialog[which].local.get(index).copied().flatten();
                    let port = told.filter(|_| told != has).and_then(|told| Port::new(told.0.port));
                    RelayEnd { port, ..end(dialog, which, index) }
                });
                Command::PutRelay(
                    PutRelay {
                        relay,
                        a,
                        b,
                        dscp: dialog.edits.dscp.and_then(|dscp| Bounded::new(dscp.into())),
                    }
                    .into(),
                )
            } else {
                Command::RemoveRelay(RemoveRelay { relay })
            };
            let outcome = self.run(command)?;
            dialog[PartyIndex::First].set_local(index, outcome.a);
            dialog[PartyIndex::Second].set_local(index, outcome.b);
        }
        Ok(())
    }

    pub(super) fn withdraw_relays(&mut self, dialog: &Dialog) {
        for index in 0..dialog[PartyIndex::First].local.len() {
            self.try_run(Command::RemoveRelay(RemoveRelay { relay: relay_id(dialog, index) }));
        }
    }
}

fn end(dialog: &Dialog, which: PartyIndex, index: usize) -> RelayEnd {
    let (party, stream) = (&dialog[which], dialog[which].stream(index));
    RelayEnd {
        media: stream.media,
        rtcp: stream.rtcp,
        nat: party.nat_of(stream),
        source_check: party.source_check_of(stream),
        side: Some(party.side),
        blocked: Some(party.blocked),
        standby: (dialog.is_standby && which == PartyIndex::Second).then_some(true),
        rtcp_mux: (dialog.is_muxed(which, index) && !dialog.is_muxed(which.other(), index))
            .then_some(true),
        port: None,
    }
}
