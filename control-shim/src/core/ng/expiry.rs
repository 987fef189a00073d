//! Ends the dialogs whose signalling or media has stopped.

use talkburst_dataplane::Time;

use super::context::RequestContext;
use super::dialog::{Dialog, PartyIndex, Serial};
use super::roles::{DialogRole, relay_id};
use super::{DialogTime, Ng};
use crate::core::api::Refusal;
use crate::core::directory::Directory;
use crate::core::engines::EngineSet;

/// Longer than a proxy lets a call ring.
const OFFER_TIMEOUT_MS: u32 = 180_000;
/// The least time for which a call on hold lasts without media.
const HOLD_TIMEOUT_MS: u32 = 3_600_000;
/// Media that comes this long after the signalling shows that a doubtful call goes on.
const IN_FLIGHT_MS: u64 = 2000;
/// The most dialogs that are checked for media in one step, so that requests need not wait long.
const MAX_CHECKED: usize = 4096;

impl Ng {
    pub(super) fn offer_timeout_ms(&self) -> u32 {
        self.settings.offer_timeout_ms.map_or(OFFER_TIMEOUT_MS, |timeout| timeout.get())
    }

    /// Asks the workers about the dialogs that are due, and returns those that have had no media.
    pub fn find_silent(
        &mut self,
        directory: &Directory,
        engines: &mut impl EngineSet,
        now: DialogTime,
    ) -> Result<Vec<Serial>, Refusal> {
        let relays_of = |dialog: &Dialog| {
            let indexes = 0..dialog[PartyIndex::First].local.len();
            Vec::from_iter(
                indexes.filter_map(|own| directory.relays.find(relay_id(dialog, own).as_str())),
            )
        };
        let due = self.dialogs.due_for_media_check(now.steady_ms).take(MAX_CHECKED);
        let due = Vec::from_iter(due.map(|dialog| (dialog.serial, relays_of(dialog))));
        let relays = Vec::from_iter(due.iter().flat_map(|(_, relays)| relays).copied());
        let mut states = engines.relay_states(directory, &relays)?.into_iter();
        let mut silent = Vec::new();
        for (serial, relays) in due {
            let ends = states.by_ref().take(relays.len()).flatten().flatten();
            let last_seen = ends.map(|end| end.last_seen).max().unwrap_or(Time::ZERO);
            let seen_ms = now.steady_ms.saturating_sub((now.time - last_seen).as_millis() as u64);
            let Some(dialog) = self.dialogs.get(serial) else { continue };
            let goes_on = seen_ms > dialog.signalled_ms + IN_FLIGHT_MS;
            // A call that has no stream on the node has no media to wait for.
            let timeout = self.media_timeout_ms(dialog, dialog.is_doubtful && !goes_on);
            let timeout = timeout.filter(|_| !relays.is_empty() || dialog.is_doubtful);
            match timeout.map(|timeout| seen_ms + u64::from(timeout)) {
                Some(at) if at <= now.steady_ms => silent.push(serial),
                at => self.dialogs.set_media_check(serial, at),
            }
        }
        Ok(silent)
    }

    fn media_timeout_ms(&self, dialog: &Dialog, is_doubtful: bool) -> Option<u32> {
        // Another branch may ring on, long after this one's early media has stopped.
        let least = if dialog.branches.len() > 1 { self.offer_timeout_ms() } else { 0 };
        let setting = self.settings.media_timeout_ms.map(|timeout| timeout.get().max(least));
        let timeout =
            setting.into_iter().chain(is_doubtful.then(|| self.offer_timeout_ms())).min()?;
        let is_held = dialog
            .parties
            .iter()
            .filter_map(|party| party.sdp.as_deref())
            .any(|sdp| sdp.rtp_streams().any(|media| !sdp.direction(media).receives));
        let is_answered_relay = dialog.confirmed && matches!(dialog.role, DialogRole::Relay);
        is_answered_relay.then_some(if is_held { timeout.max(HOLD_TIMEOUT_MS) } else { timeout })
    }
}

impl RequestContext<'_, '_> {
    /// Stores a dialog after signalling, and restarts its timeouts.
    pub(super) fn keep(&mut self, mut dialog: Dialog) {
        let timeout = match dialog.confirmed {
            true => self.ng.settings.session_timeout_ms.map(|timeout| timeout.get()),
            false => Some(self.ng.offer_timeout_ms()),
        };
        (dialog.signalled_ms, dialog.expires_ms) =
            (self.now_ms, timeout.map(|timeout| self.now_ms + u64::from(timeout)));
        dialog.media_timeout_ms = self.ng.media_timeout_ms(&dialog, dialog.is_doubtful);
        self.ng.dialogs.put(dialog);
    }

    pub(super) fn expire(&mut self, silent: &[Serial]) {
        silent.iter().for_each(|&serial| self.time_out(serial, "media"));
        while let Some(dialog) = self.ng.dialogs.expired(self.now_ms).cloned() {
            match dialog.pending.iter().position(|offer| offer.expires_ms <= self.now_ms) {
                Some(index) => self.forget_offer(dialog, index),
                None => self.time_out(dialog.serial, "signalling"),
            }
        }
    }

    fn time_out(&mut self, serial: Serial, lacking: &str) {
        let call = self.ng.dialogs.get(serial).map_or("", |dialog| &dialog.call_id);
        tracing::info!(?call, lacking, "a dialog has expired");
        self.ng.counters.expired += 1;
        self.end(serial);
    }
}
