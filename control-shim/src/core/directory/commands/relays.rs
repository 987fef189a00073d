//! Carries out the commands about plain relays.

use talkburst_dataplane::tables::{RxFilter, Update};

use super::check_versions;
use crate::core::api::Refusal;
use crate::core::api::command::{Id, Outcome, PutRelay, RelayEnd};
use crate::core::directory::Edit;
use crate::core::directory::ports::PortRequest;
use crate::core::directory::records::{Relay, relay_rx_filter};
use crate::core::directory::transaction::Transaction;

impl Transaction<'_> {
    pub(super) fn put_relay(&mut self, settings: &PutRelay) -> Result<Outcome, Refusal> {
        let id = self.directory.relays.intern(&settings.relay);
        let present = self.directory.relays.get(id).map(Relay::rx_filters);
        let worker = present
            .map_or((usize::from(id) % self.directory.workers()).into(), |[a, _]| {
                self.directory.ports.worker(a.port)
            });
        let request = |field, end: RelayEnd, other: RelayEnd| {
            check_versions(
                end.media,
                field,
                [("rtcp", end.rtcp.map(|rtcp| rtcp.0.ip)), ("nat", end.nat)],
            )?;
            let mut request =
                PortRequest::new(field, end.side.unwrap_or_default(), worker, |port| {
                    relay_rx_filter(&end, port)
                });
            request.likely_host = other.nat.filter(|_| end.media.known().is_none());
            Ok::<_, Refusal>(request)
        };
        let (a, b) = (request("a", settings.a, settings.b), request("b", settings.b, settings.a));
        let present: [Option<RxFilter>; 2] =
            present.map_or([None; 2], |rx_filters| rx_filters.map(Some));
        let ports = self.directory.ports.rechoose([a?, b?], present)?;
        let relay = Relay { settings: settings.clone(), ports };
        self.planner.update_worker(worker, Update::PutRelay(id, relay.ends().into()));
        self.edit(Edit::Relay(id, Some(relay.into())));
        let [a, b] = ports.map(|port| self.directory.ports.outcome(port).media);
        Ok(Outcome { a, b, ..Outcome::default() })
    }

    pub(super) fn remove_relay(&mut self, name: &Id) {
        let Some(id) = self.directory.relays.find(name.as_str()) else { return };
        self.planner.update_worker(self.directory.relay_worker(id), Update::RemoveRelay(id));
        self.edit(Edit::Relay(id, None));
    }
}
