//! Carries out the command that sets or clears an SRTCP key.

use talkburst_dataplane::tables::Update;
use talkburst_dataplane::wire::srtcp::SrtcpKey;

use crate::core::api::command::SetFloorKey;
use crate::core::api::{Code, Refusal};
use crate::core::directory::Edit;
use crate::core::directory::records::{FloorProtection, KeyScope};
use crate::core::directory::transaction::Transaction;

impl Transaction<'_> {
    pub(super) fn set_floor_key(&mut self, set: &SetFloorKey) -> Result<(), Refusal> {
        let scope = match (&set.ue, &set.group) {
            (Some(ue), None) => KeyScope::Ue(ue.clone()),
            (None, Some(group)) => KeyScope::Group(group.clone()),
            _ => return Err(Refusal::new(Code::InvalidCommand, "expected either `ue` or `group`")),
        };
        let protection = match (&set.key, &set.salt) {
            (Some(key), Some(salt)) => {
                let mki = set.mki.as_ref().map_or(&[][..], |mki| mki.expose());
                let session =
                    SrtcpKey::derive(key.to_array(), salt.to_array(), mki, &self.directory.indexes);
                Some(FloorProtection { settings: set.clone(), session })
            }
            (Some(_), None) => {
                return Err(Refusal::field(Code::InvalidCommand, "salt", "a key needs one"));
            }
            (None, _) => None,
        };
        let directory = &*self.directory;
        let ue = set.ue.as_ref().and_then(|ue| directory.ues.find(ue.as_str()));
        if let Some(call) =
            set.group.as_ref().and_then(|group| directory.groups.find(group.as_str()))
        {
            let mut profile = directory.call_profile(&directory.groups[call]);
            profile.hop_key = protection.as_ref().map(|protection| protection.session.clone());
            self.planner.update_followers(directory, call, Update::PutCall(call, profile.into()));
        }
        self.edit(Edit::Key(scope, protection));
        ue.into_iter().for_each(|ue| self.publish_floor_profile(ue));
        Ok(())
    }
}
