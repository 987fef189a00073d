//! The marks by which a network tells one class of traffic from another.

/// A Differentiated Services code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dscp(u8);

impl Dscp {
    /// Expedited Forwarding, the usual class of voice.
    pub const EF: Self = Self(46);

    /// `None` above 63.
    pub fn new(code_point: u8) -> Option<Self> {
        (code_point < 64).then_some(Self(code_point))
    }

    /// The byte in the IP header.
    #[inline]
    pub(crate) fn traffic_class(self) -> u8 {
        self.0 << 2
    }
}

/// The code points of the classes that are not marked as their socket is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Marking {
    /// For the voice of emergency, imminent peril and system calls.
    pub urgent: Option<Dscp>,
    /// For floor control.
    pub floor: Option<Dscp>,
}

/// What decides a datagram's code point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TrafficClass {
    #[default]
    Voice,
    UrgentVoice,
    Floor,
    /// A plain relay that has a code point of its own.
    Own(Dscp),
}

impl Marking {
    /// `None` leaves the code point to the socket.
    #[inline]
    pub(crate) fn dscp(self, class: TrafficClass) -> Option<Dscp> {
        match class {
            TrafficClass::Voice => None,
            TrafficClass::UrgentVoice => self.urgent,
            TrafficClass::Floor => self.floor,
            TrafficClass::Own(dscp) => Some(dscp),
        }
    }
}
