//! Carries out the commands about plain relays.

use talkburst_dataplane::tables::{RxFilter, Update};
use talkburst_dataplane::wire::Endpoint;

use super::check_versions;
use crate::core::api::command::{Id, Outcome, Port, PutRelay, RelayEnd};
use crate::core::api::{Code, Refusal};
use crate::core::directory::Edit;
use crate::core::directory::ports::PortRequest;
use crate::core::directory::records::{Relay, relay_rx_filter};
use crate::core::directory::transaction::Transaction;

impl Transaction<'_> {
    pub(super) fn put_relay(&mut self, settings: &PutRelay) -> Result<Outcome, Refusal> {
        let id = self.directory.relays.intern(&settings.relay);
        let present = self.directory.relays.get(id).map(Relay::rx_filters);
        let named = [settings.a, settings.b].into_iter().filter_map(|end| {
            let ports = &self.directory.ports;
            let side = end.side.unwrap_or_default();
            let interface = ports.interfaces.find(side, Some(end.media.0.ip.is_ipv4()))?;
            Some(ports.socket_at(Endpoint { ip: interface.bound, port: end.port?.get() })?.port())
        });
        let worker = (present.map(|[a, _]| a.port).into_iter().chain(named).next())
            .map_or((usize::from(id) % self.directory.workers()).into(), |port| {
                self.directory.ports.worker(port)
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
            request.number = end.port.map(Port::get);
            Ok::<_, Refusal>(request)
        };
        let (a, b) = (request("a", settings.a, settings.b), request("b", settings.b, settings.a));
        let present: [Option<RxFilter>; 2] =
            present.map_or([None; 2], |rx_filters| rx_filters.map(Some));
        let ports = self.directory.ports.rechoose([a?, b?], present)?;
        if ports.iter().any(|&port| self.directory.ports.worker(port) != worker) {
            return Err(Refusal::field(Code::Conflict, "port", "another worker serves that port"));
        }
        let relay = Relay { settings: settings.clone(), ports };
        self.planner.update_relay(id, worker, Update::PutRelay(id, relay.ends().into()));
        self.edit(Edit::Relay(id, Some(relay.into())));
        let [a, b] = ports.map(|port| self.directory.ports.outcome(port).media);
        Ok(Outcome { a, b, ..Outcome::default() })
    }

    pub(super) fn remove_relay(&mut self, name: &Id) {
        let Some(id) = self.directory.relays.find(name.as_str()) else { return };
        self.planner.update_relay(id, self.directory.relay_worker(id), Update::RemoveRelay(id));
        self.edit(Edit::Relay(id, None));
    }
}
