//! Makes a private call one of ambient listening (TS 24.379, clause 11.1.6).

use talkburst_dataplane::tables::{CallId, Update};

use crate::core::api::command::{FloorControl, StartPrivateCall};
use crate::core::api::{Code, Refusal};
use crate::core::directory::records::{AdHoc, Affiliated};
use crate::core::directory::transaction::Transaction;

impl Transaction<'_> {
    /// Does nothing unless the private call that has just been started asks for ambient listening.
    pub(super) fn start_ambient_listening(
        &mut self,
        start: &StartPrivateCall,
    ) -> Result<(), Refusal> {
        let Some(parties) = start.ambient_parties() else { return Ok(()) };
        let refuse = |code, cause: &str| Err(Refusal::field(code, "ambient", cause));
        let [listened_to, listener] = parties.map(|ue| self.directory.find_ue("ambient", ue));
        let (listened_to, listener) = (listened_to?, listener?);
        let users =
            [listened_to, listener].map(|ue| Some(&self.directory.users[self.user_of(ue)?]));
        if !self.directory.limits.ambient_listening {
            return refuse(Code::PolicyForbids, "the node forbids it (`limits.ambient_listening`)");
        } else if let Some(user) =
            users.into_iter().flatten().find(|own| own.ambient_listening == Some(false))
        {
            return refuse(
                Code::PolicyForbids,
                &format!("it is forbidden for user {:?}", user.user),
            );
        } else if start.floor_control == Some(FloorControl::None) {
            return refuse(Code::Conflict, "it needs floor control");
        } else if self.directory.ues[listened_to].settings.floor.is_none() {
            return refuse(
                Code::Conflict,
                &format!("UE {:?} needs a `floor` address to be told to send", parties[0]),
            );
        }
        let call = self.directory.find_group("call", &start.call)?;
        let own = self.directory.affiliation(listener, call).unwrap_or_default();
        self.link(listener, call, Affiliated { receive_only: true, ..own })?;
        self.grant_to_listened_to(call);
        Ok(())
    }

    /// Asks for the floor for the UE that is listened to, if the call has one. Its user never does.
    pub fn grant_to_listened_to(&mut self, call: CallId) {
        let name = self.directory.groups[call].ad_hoc.as_ref().and_then(AdHoc::listened_to);
        let ue = name.and_then(|name| self.directory.ues.find(name.as_str()));
        if let Some(ue) = ue.filter(|&ue| self.directory.affiliation(ue, call).is_some()) {
            self.update_ue(ue, |ue| Update::RequestFloor(ue, call, None));
        }
    }
}
