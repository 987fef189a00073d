//! The demo's groups, UEs and steps. Time is counted in frames of 20 ms.

use std::ops::Range;

use serde_json::{Value, json};

pub const FRAMES: u16 = 750;

pub struct Group {
    pub name: &'static str,
    /// The UE that sends the group's bursts.
    pub talker: &'static str,
    pub bursts: &'static [Range<u16>],
}

pub struct Ue {
    pub name: &'static str,
    pub role: &'static str,
    pub header: &'static str,
    pub max_streams: u8,
    /// The frames that the UE must receive from each group, in the order of [`GROUPS`].
    pub due: [&'static [Range<u16>]; 3],
}

pub struct Step {
    pub frame: u16,
    pub caption: &'static str,
    /// A command that is sent, and acknowledged, before the packets of this frame.
    pub command: Option<Value>,
}

const LOGISTICS: &[Range<u16>] = &[25..350, 360..740];
const FIREGROUND: &[Range<u16>] = &[150..275, 375..475];
const MAYDAY: &[Range<u16>] = &[500..560, 570..625];

pub const GROUPS: [Group; 3] = [
    Group { name: "mayday", talker: "rescue-1", bursts: MAYDAY },
    Group { name: "fireground", talker: "command", bursts: FIREGROUND },
    Group { name: "logistics", talker: "supply-2", bursts: LOGISTICS },
];

/// A UE that requests the last group's floor while it is taken, and the frame in which it does.
pub const SECOND_REQUESTER: (&str, u16) = ("supply-5", 75);

#[allow(clippy::single_range_in_vec_init, reason = "these are lists of ranges")]
pub const UES: [Ue; 3] = [
    Ue {
        name: "engine-7",
        role: "a handset with fireground as its primary, and later a lock",
        header: "rewrite",
        max_streams: 1,
        due: [MAYDAY, &[150..275], &[25..150, 300..350, 360..500, 650..740]],
    },
    Ue {
        name: "ladder-3",
        role: "a handset with no primary and no lock",
        header: "passthrough",
        max_streams: 1,
        due: [MAYDAY, &[], &[25..350, 360..500, 650..740]],
    },
    Ue {
        name: "dispatch",
        role: "a console that takes three streams at once",
        header: "passthrough",
        max_streams: 3,
        due: [MAYDAY, FIREGROUND, LOGISTICS],
    },
];

pub fn steps() -> [Step; 7] {
    let step = |frame, caption, command| Step { frame, caption, command };
    [
        step(
            0,
            "engine-7 makes fireground its primary",
            Some(json!({"op": "set_primary", "ue": "engine-7", "call": "fireground"})),
        ),
        step(25, "logistics talks: a secondary call, and the only one", None),
        step(150, "fireground talks: the primary takes engine-7 over", None),
        step(
            300,
            "engine-7 locks to logistics",
            Some(json!({"op": "set_lock", "ue": "engine-7", "call": "logistics"})),
        ),
        step(375, "fireground talks again: the lock holds", None),
        step(
            500,
            "mayday is an emergency: it breaks through, lock or no lock",
            Some(json!({"op": "set_kind", "call": "mayday", "kind": "emergency"})),
        ),
        step(650, "the emergency is ended", Some(json!({"op": "end_call", "call": "mayday"}))),
    ]
}
