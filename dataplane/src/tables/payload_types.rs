//! Which payload types are talk. A keep-alive must start no burst and prolong none, or an idle
//! group would keep a UE from hearing the others.

/// Comfort noise (RFC 3389).
const COMFORT_NOISE: u8 = 13;

/// The payload types that a call has negotiated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PayloadTypes {
    talk: TypeSet,
    noise: TypeSet,
}

/// One bit for each of the 128 payload types.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct TypeSet([u64; 2]);

/// What a packet is to its call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Talk,
    /// It is passed on inside a burst, and is a keep-alive otherwise.
    Noise,
    /// Nobody has negotiated its type.
    KeepAlive,
}

impl PayloadTypes {
    /// `talk` has the codecs and telephone events, and `noise` the types of comfort noise. Type 13
    /// is noise in either list.
    pub fn new(talk: impl IntoIterator<Item = u8>, noise: impl IntoIterator<Item = u8>) -> Self {
        let (fixed, talk): (Vec<_>, Vec<_>) =
            talk.into_iter().partition(|&own| own == COMFORT_NOISE);
        Self { talk: talk.into_iter().collect(), noise: noise.into_iter().chain(fixed).collect() }
    }

    /// The types that are talk, in order.
    pub fn talk(&self) -> impl Iterator<Item = u8> {
        (0..128).filter(|&own| self.talk.has(own))
    }

    /// The types of comfort noise, in order.
    pub fn noise(&self) -> impl Iterator<Item = u8> {
        (0..128).filter(|&own| self.noise.has(own))
    }
}

impl Content {
    /// Without the `negotiated` types, only the `codec` is talk. Without that too, every type but
    /// comfort noise is.
    #[inline]
    pub fn of(payload_type: u8, codec: Option<u8>, negotiated: Option<&PayloadTypes>) -> Self {
        match negotiated {
            _ if codec == Some(payload_type) => Self::Talk,
            Some(types) if types.noise.has(payload_type) => Self::Noise,
            Some(types) if types.talk.has(payload_type) => Self::Talk,
            Some(_) => Self::KeepAlive,
            None if codec.is_some() || payload_type == COMFORT_NOISE => Self::Noise,
            None => Self::Talk,
        }
    }
}

impl TypeSet {
    #[inline]
    fn has(self, payload_type: u8) -> bool {
        self.0[usize::from(payload_type / 64 % 2)] >> (payload_type % 64) & 1 == 1
    }
}

impl FromIterator<u8> for TypeSet {
    fn from_iter<I: IntoIterator<Item = u8>>(types: I) -> Self {
        let mut set = Self::default();
        types.into_iter().for_each(|own| set.0[usize::from(own / 64 % 2)] |= 1 << (own % 64));
        set
    }
}
