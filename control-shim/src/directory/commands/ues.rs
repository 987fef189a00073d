use talkburst_dataplane::tables::{Accept, FloorKey, TerminalProfile, Update};

use super::affiliations::Pick;
use crate::command::{Id, Outcome, PutUe};
use crate::directory::ports::{Need, Side};
use crate::directory::records::{Ue, UeKey};
use crate::directory::transaction::{Edit, Transaction};
use crate::{Code, Refusal};

impl Transaction<'_> {
    pub(super) fn put_ue(&mut self, settings: &PutUe) -> Result<Outcome, Refusal> {
        match settings.floor {
            Some(floor) if floor.0.ip.is_ipv4() != settings.media.0.ip.is_ipv4() => {
                return Err(Refusal::field(
                    Code::Conflict,
                    "floor",
                    "it must have the IP version of `media`",
                ));
            }
            None if settings.pre_established == Some(true) => {
                return Err(Refusal::field(
                    Code::Conflict,
                    "pre_established",
                    "the UE needs a `floor` address to be told of calls",
                ));
            }
            _ => {}
        }
        let key = self.directory.ues.intern(&settings.ue);
        let old = self.directory.ues.get(key);
        let (present, user) = (old.map(Ue::inlet), old.and_then(|old| old.user.clone()));
        let need = Need {
            field: "media",
            side: Side::Access,
            media: Accept::Only(settings.media.0),
            floor: settings.floor.map_or(Accept::Nobody, |floor| Accept::Only(floor.0)),
            worker: self.directory.locate(key).0,
        };
        let port =
            self.rechoose(present, |ports| ports.choose(need, present.map(|inlet| inlet.port)))?;

        // The registry's copy of the name, so that there is only one.
        let settings = PutUe { ue: self.directory.ues.name(key).clone(), ..settings.clone() };
        self.replace_ue(key, Ue { settings, port, user })?;
        for pick in [Pick::Primary, Pick::Lock] {
            if let Some(fixed) = pick.fixed(&self.directory.ues[key].settings) {
                let call = self.call_of(key, "call", fixed).ok();
                self.tell_ue(key, |ue| pick.update(ue, call));
            }
        }
        Ok(self.directory.ports.outcome(port))
    }

    /// Gives a UE new settings or a new user, if its calls and limits still hold with them.
    pub(super) fn replace_ue(&mut self, key: UeKey, ue: Ue) -> Result<(), Refusal> {
        let profile = ue.profile(&self.directory.defaults);
        self.tell_ue(key, |ue| Update::PutUe(ue, profile));
        if profile.floor.is_some() {
            let mut terminal = TerminalProfile::default();
            terminal.identity = ue.identity().to_bytes();
            terminal.key = FloorKey::new(key.into());
            terminal.half_duplex = ue.settings.half_duplex.unwrap_or_default();
            terminal.pre_established = ue.settings.pre_established.unwrap_or_default();
            self.tell_ue(key, |ue| Update::PutTerminal(ue, terminal));
        }
        self.edit(Edit::Ue(key, Some(ue)));
        self.check_limits(key)?;
        self.calls_of(key).into_iter().try_for_each(|call| self.publish_affiliation(key, call))
    }

    pub(super) fn remove_ue(&mut self, id: &Id) {
        let Some(ue) = self.directory.ues.find(id.as_str()) else { return };
        self.calls_of(ue).into_iter().rev().for_each(|call| self.unlink(ue, call));
        self.edit(Edit::Ue(ue, None));
        self.tell_ue(ue, Update::RemoveUe);
    }
}
