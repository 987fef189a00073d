//! Runs requests to the ng port, and the expiry of dialogs, as transactions.

use std::net::IpAddr;

use talkburst_dataplane::Time;

use super::Controller;
use crate::core::api::Refusal;
use crate::core::engines::EngineSet;
use crate::core::ng::{DialogTime, Readings, RequestBatch};

impl<P: EngineSet> Controller<P> {
    /// Returns the reply to each datagram, once they are all stored and the workers act on them.
    pub fn answer_ng(&mut self, datagrams: &[(IpAddr, Vec<u8>)]) -> Vec<Option<Vec<u8>>> {
        let before = self.ng.counters;
        self.try_to_answer(RequestBatch::parse(datagrams))
            .unwrap_or_else(|refusal| self.ng.refuse(datagrams, &refusal, before))
    }

    /// Ends the dialogs that have timed out. They stay for as long as the store refuses changes.
    pub(super) fn expire_dialogs(&mut self) {
        if self.dialog_deadline().is_some_and(|deadline| deadline <= self.now) {
            let now = self.dialog_time();
            let silent =
                self.ng.find_silent(&self.directory, &mut self.engines, now).unwrap_or_default();
            if !silent.is_empty() || self.ng.dialogs.expired(now.steady_ms).is_some() {
                let _ = self.transact(|transaction, ng| ng.expire(transaction, &silent, now));
            }
        }
    }

    pub(super) fn dialog_deadline(&self) -> Option<Time> {
        let expiry = self.ng.dialogs.next_expiry().filter(|_| self.state_writer.fault.is_none());
        expiry.map(|millis| self.journal.time(millis))
    }

    fn try_to_answer(
        &mut self,
        requests: RequestBatch<'_>,
    ) -> Result<Vec<Option<Vec<u8>>>, Refusal> {
        if self.registry.is_some() && !self.state_writer.follows {
            self.load_registry_rows(requests.names(&self.directory))?;
        }
        let now = self.dialog_time();
        let readings =
            Readings::take(&requests, &self.ng, &self.directory, &mut self.engines, now.time)?;
        let (replies, _) =
            self.transact(|transaction, ng| ng.answer(transaction, requests, &readings, now))?;
        Ok(replies)
    }

    fn dialog_time(&self) -> DialogTime {
        let Self { journal, now, .. } = self;
        DialogTime {
            time: *now,
            steady_ms: journal.steady_millis(*now),
            wall_ms: journal.millis(*now),
        }
    }
}
