//! Carries out the commands that add, change and remove UEs.

use talkburst_dataplane::tables::{CallId, UeFloorProfile, Update};

use super::affiliations::ChoiceKind;
use super::check_versions;
use crate::core::api::command::{HeaderMode, Id, Outcome, PutUe, SetListening, Side, SourceCheck};
use crate::core::api::{Code, Refusal};
use crate::core::directory::Edit;
use crate::core::directory::ports::PortRequest;
use crate::core::directory::records::{Affiliated, KeyScope, Ue, UeKey};
use crate::core::directory::transaction::Transaction;

impl Transaction<'_> {
    pub(super) fn put_ue(&mut self, settings: &PutUe) -> Result<Outcome, Refusal> {
        let floor = settings.floor.map(|floor| floor.0.ip);
        check_versions(settings.media, "media", [("floor", floor), ("nat", settings.nat)])?;
        if floor.is_none() && settings.pre_established == Some(true) {
            let cause = "the UE needs a `floor` address to be told of calls";
            return Err(Refusal::field(Code::Conflict, "pre_established", cause));
        }
        if (settings.source_check, settings.header)
            == (Some(SourceCheck::Hairpin), Some(HeaderMode::Rewrite))
        {
            return Err(rewritten_hairpin());
        }
        let key = self.directory.ues.intern(&settings.ue);
        self.directory.assignments.settle(key, None);
        let old = self.directory.ues.get(key);
        // Use the name table's copy of the name, so that it is in memory only once.
        let settings = PutUe { ue: self.directory.ues.name(key).clone(), ..settings.clone() };
        let (user, listening) =
            old.map(|old| (old.user.clone(), old.listening.clone())).unwrap_or_default();
        let mut ue = Ue { settings, port: 0.into(), user, listening };
        let request = PortRequest::new("media", Side::Access, self.directory.locate(key).0, |_| {
            ue.rx_filter()
        });
        let [port] = self.directory.ports.rechoose([request], [old.map(Ue::rx_filter)])?;
        ue.port = port;
        self.replace_ue(key, ue)?;
        for pick in [ChoiceKind::Primary, ChoiceKind::Lock] {
            if let Some(fixed) = pick.fixed(&self.directory.ues[key].settings) {
                let call = self.call_of(key, "call", fixed).ok();
                self.update_ue(key, |ue| pick.update(ue, call));
            }
        }
        Ok(self.directory.ports.outcome(port))
    }

    /// Gives a UE new settings or a new user, if its calls and limits still hold with them.
    pub(super) fn replace_ue(&mut self, key: UeKey, ue: Ue) -> Result<(), Refusal> {
        let profile = ue.profile(&self.directory.defaults);
        self.update_ue(key, |ue| Update::PutUe(ue, profile));
        self.edit(Edit::Ue(key, Some(ue)));
        self.publish_floor_profile(key);
        self.check_limits(key)?;
        self.publish_affiliations(key)
    }

    pub(super) fn publish_floor_profile(&mut self, key: UeKey) {
        let ue = &self.directory.ues[key];
        let has_floor = |&(call, _): &(CallId, u32)| {
            self.directory.affiliations.get(&(key, call)).is_some_and(Affiliated::has_floor_address)
        };
        if ue.settings.floor.is_some() || self.directory.ues.links(key).groups.iter().any(has_floor)
        {
            let mut profile = UeFloorProfile::default();
            profile.identity = ue.identity().to_bytes();
            profile.key = self.directory.floor_key(key);
            profile.half_duplex = ue.settings.half_duplex.unwrap_or_default();
            profile.pre_established = ue.settings.pre_established.unwrap_or_default();
            profile.session_ssrc = ue.settings.floor_ssrc;
            profile.media_lines =
                Some([ue.settings.audio_line.unwrap_or(1), ue.settings.floor_line.unwrap_or(2)]);
            profile.hop_key = self.directory.key(&KeyScope::Ue(ue.settings.ue.clone()));
            self.update_ue(key, |ue| Update::PutTerminal(ue, profile));
        }
    }

    pub(super) fn set_listening(&mut self, listening: &SetListening) -> Result<(), Refusal> {
        let key = self.directory.find_ue("ue", &listening.ue)?;
        let listening = (!listening.bearers.is_empty()).then(|| listening.clone().into());
        self.edit(Edit::Ue(key, Some(Ue { listening, ..self.directory.ues[key].clone() })));
        self.publish_affiliations(key)
    }

    fn publish_affiliations(&mut self, key: UeKey) -> Result<(), Refusal> {
        self.calls_of(key).into_iter().try_for_each(|call| self.publish_affiliation(key, call))
    }

    pub(super) fn remove_ue(&mut self, id: &Id) {
        let Some(ue) = self.directory.ues.find(id.as_str()) else { return };
        self.calls_of(ue).into_iter().rev().for_each(|call| self.unlink(ue, call));
        self.edit(Edit::Ue(ue, None));
        self.update_ue(ue, Update::RemoveUe);
    }
}

/// The node knows a packet that goes round by its bytes, which a rewrite would change on each lap.
pub(super) fn rewritten_hairpin() -> Refusal {
    let cause = "a UE on one of the node's own ports cannot have it rewritten";
    Refusal::field(Code::Conflict, "header", cause)
}
