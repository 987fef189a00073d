//! Carries out the command that sets or clears an SRTCP key.

use aws_lc_rs::hmac;
use talkburst_dataplane::tables::Update;
use talkburst_dataplane::wire::srtcp::{Indexes, SrtcpKey};

use crate::core::api::command::SetFloorKey;
use crate::core::api::{Code, Refusal};
use crate::core::directory::Edit;
use crate::core::directory::records::{FloorProtection, KeyScope};
use crate::core::directory::transaction::Transaction;

/// The top four bits of a key's id, which say what the key is for (TS 33.180, annex G).
const CSK: u8 = 2;
const SPK: u8 = 3;
/// The crypto session of unicast floor control (TS 33.180, annex E).
const CRYPTO_SESSION: u8 = 6;
/// What the derivation is to give (RFC 3830, section 4.1.3).
const MASTER_KEY: u32 = 0x2ad0_1c64;
const MASTER_SALT: u32 = 0x39a2_c14b;

impl Transaction<'_> {
    pub(super) fn set_floor_key(&mut self, set: &SetFloorKey) -> Result<(), Refusal> {
        let scope = match (&set.ue, &set.group) {
            (Some(ue), None) => KeyScope::Ue(ue.clone()),
            (None, Some(group)) => KeyScope::Group(group.clone()),
            _ => return Err(Refusal::new(Code::InvalidCommand, "expected either `ue` or `group`")),
        };
        let session = |key| session_key(set, key, &self.directory.indexes);
        let session = set.key.as_ref().map(|key| session(key.to_array())).transpose()?;
        let protection = session.map(|session| FloorProtection { settings: set.clone(), session });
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

fn session_key(set: &SetFloorKey, key: [u8; 16], indexes: &Indexes) -> Result<SrtcpKey, Refusal> {
    let refuse = |field, cause: &str| Err(Refusal::field(Code::InvalidCommand, field, cause));
    let (id, rand) = match (&set.salt, &set.key_id, &set.rand) {
        (Some(salt), None, None) => {
            let mki = set.mki.as_ref().map_or(&[][..], |mki| mki.expose());
            return Ok(SrtcpKey::derive(key, salt.to_array(), mki, indexes));
        }
        (None, None, None) => {
            return refuse("salt", "a key needs one, or else `key_id` and `rand`");
        }
        (Some(_), ..) => return refuse("salt", "it is derived where `key_id` or `rand` is given"),
        (None, None, Some(_)) => return refuse("key_id", "`rand` needs one"),
        (None, Some(_), None) => return refuse("rand", "`key_id` needs one"),
        (None, Some(id), Some(rand)) => (id.to_array(), rand.expose()),
    };
    match (id[0] >> 4, set.ue.is_some()) {
        _ if set.mki.is_some() => refuse("mki", "`key_id` is the MKI"),
        (CSK, true) | (SPK, false) => {
            let label =
                |what: u32| [&what.to_be_bytes()[..], &[CRYPTO_SESSION], &id, rand].concat();
            let (master, salt) = (prf(key, &label(MASTER_KEY)), prf(key, &label(MASTER_SALT)));
            Ok(SrtcpKey::derive(master, salt, &id, indexes))
        }
        (_, true) => refuse("key_id", "a UE's key is a CSK, whose id begins with the digit 2"),
        (_, false) => refuse("key_id", "a group's key is an SPK, whose id begins with the digit 3"),
    }
}

/// MIKEY's pseudo-random function with HMAC-SHA-256 (RFC 6043, section 6.1), for one block.
fn prf<const LEN: usize>(key: [u8; 16], label: &[u8]) -> [u8; LEN] {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &key);
    let block = hmac::sign(&key, &[hmac::sign(&key, label).as_ref(), label].concat());
    std::array::from_fn(|index| block.as_ref()[index])
}
