//! The twelve-byte header that can differ between a packet's copies.

/// Twelve bytes that replace the start of a packet for one receiver: an RTP header, or the header
/// of a floor message. In a trunk frame they go before the packet instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head(pub(super) [u32; 3]);

impl Head {
    /// Bytes on the wire.
    pub const LEN: usize = 12;

    /// The bytes as they go on the wire.
    #[inline]
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes.copy_from_slice(self.0.map(u32::to_be_bytes).as_flattened());
        bytes
    }
}

impl From<[u8; Self::LEN]> for Head {
    fn from(bytes: [u8; Self::LEN]) -> Self {
        let (words, _) = bytes.as_chunks();
        Self(std::array::from_fn(|index| u32::from_be_bytes(words[index])))
    }
}
