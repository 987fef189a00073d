//! SRTCP with AEAD_AES_128_GCM (RFC 3711 and RFC 7714), which protects floor control between the
//! node and one peer.
//!
//! A packet is eight bytes in the clear, the ciphertext, the tag, the E bit with the index, and
//! the MKI.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use aes_gcm::aes::Aes128;
use aes_gcm::aes::cipher::BlockCipherEncrypt;
use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use bytes::{BufMut, BytesMut};
use serde::{Deserialize, Serialize};

#[allow(deprecated)]
pub use crate::deprecated::HopKey;

const CLEAR_LEN: usize = 8;
const TAG_LEN: usize = 16;
const ENCRYPTED: u32 = 1 << 31;
/// The labels of the key derivation. The last is not in the standard; it selects the key's counter.
const KEY_LABEL: u8 = 3;
const SALT_LABEL: u8 = 5;
const COUNTER_LABEL: u8 = 0xff;

/// The longest MKI.
pub const MAX_MKI: usize = 16;
/// The most bytes that protection adds.
pub const MAX_OVERHEAD: usize = TAG_LEN + 4 + MAX_MKI;

/// The SRTCP session keys for one peer. Clones share the keys, and `Debug` does not print them.
#[derive(Clone)]
pub struct SrtcpKey(Arc<Session>);

struct Session {
    cipher: Aes128Gcm,
    salt: [u8; 12],
    mki: Box<[u8]>,
    indexes: Indexes,
    counter: u16,
}

/// The next SRTCP index of every key, node-wide.
///
/// GCM is broken if a key, SSRC and index are used together twice. One key may serve many legs on
/// many workers, and may be removed and set again, so no leg or worker can hold its counter. Keys
/// are spread over a fixed set of counters. Keys that share a counter merely skip indexes.
///
/// An index must not repeat after a crash either. So each counter stops at a limit, which the node
/// raises only after storing the new value. After a restart, the counter continues from that value.
#[derive(Clone)]
pub struct Indexes(Arc<[Counter]>);

struct Counter {
    next: AtomicU32,
    limit: AtomicU32,
}

/// The SSRC and index of a packet that has proved authentic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opened {
    /// Its sender.
    pub ssrc: u32,
    /// Its SRTCP index.
    pub index: u32,
}

impl Default for Indexes {
    fn default() -> Self {
        // libsrtp counts from 1.
        let counter = |_| Counter { next: AtomicU32::new(1), limit: AtomicU32::new(ENCRYPTED) };
        Self((0..=u16::MAX).map(counter).collect())
    }
}

impl Indexes {
    /// The next index of a counter.
    pub fn next(&self, counter: u16) -> u32 {
        self.0[usize::from(counter)].next.load(Relaxed)
    }

    /// The counters that have handed out an index.
    pub fn used(&self) -> impl Iterator<Item = u16> {
        (0..=u16::MAX).filter(|&counter| self.next(counter) > 1)
    }

    /// Restricts a counter to indexes below `limit`.
    pub fn set_limit(&self, counter: u16, limit: u32) {
        self.0[usize::from(counter)].limit.store(limit.min(ENCRYPTED), Relaxed);
    }

    /// Advances a counter to at least `index`.
    pub fn skip_to(&self, counter: u16, index: u32) {
        self.0[usize::from(counter)].next.fetch_max(index, Relaxed);
    }
}

impl SrtcpKey {
    /// Derives the session keys. `mki` has at most [`MAX_MKI`] bytes, and may be empty.
    pub fn derive(key: [u8; 16], salt: [u8; 12], mki: &[u8], indexes: &Indexes) -> Self {
        let master = Aes128::new(&key.into());
        let derive = |label: u8| -> [u8; 16] {
            let mut block = aes_gcm::aes::Block::default();
            block[..salt.len()].copy_from_slice(&salt);
            block[7] ^= label;
            master.encrypt_block(&mut block);
            block.into()
        };
        let ([salt @ .., _, _, _, _], [high, low, ..]) =
            (derive(SALT_LABEL), derive(COUNTER_LABEL));
        Self(Arc::new(Session {
            cipher: Aes128Gcm::new(&derive(KEY_LABEL).into()),
            salt,
            mki: mki.into(),
            indexes: indexes.clone(),
            counter: u16::from_be_bytes([high, low]),
        }))
    }

    /// Which counter of the [`Indexes`] the key uses.
    pub fn counter(&self) -> u16 {
        self.0.counter
    }

    /// Protects the RTCP packet in `packet`. `None` if the key's indexes are used up.
    pub fn seal(&self, packet: &mut BytesMut) -> Option<()> {
        let Session { cipher, mki, indexes, counter, .. } = &*self.0;
        let Counter { next, limit } = &indexes.0[usize::from(*counter)];
        let step = |index: u32| (index < limit.load(Relaxed)).then(|| index + 1);
        let index = next.fetch_update(Relaxed, Relaxed, step).ok()?;
        let (&mut clear, body) = packet.split_first_chunk_mut()?;
        let word = (index | ENCRYPTED).to_be_bytes();
        let (nonce, associated) = (self.nonce(clear, index), associated(clear, word));
        let tag = cipher.encrypt_inout_detached(&nonce.into(), &associated, body.into()).ok()?;
        [&tag[..], &word, mki].into_iter().for_each(|part| packet.put_slice(part));
        Some(())
    }

    /// Checks a packet, and puts the RTCP that it protects into `plain`, which must be empty.
    pub fn open(&self, packet: &[u8], plain: &mut BytesMut) -> Option<Opened> {
        let (rest, &word) = packet.strip_suffix(&*self.0.mki)?.split_last_chunk()?;
        let (message, &tag) = rest.split_last_chunk::<TAG_LEN>()?;
        let &clear = message.first_chunk::<CLEAR_LEN>()?;
        let index = u32::from_be_bytes(word) & !ENCRYPTED;
        let (cipher, nonce, tag) = (&self.0.cipher, self.nonce(clear, index).into(), tag.into());
        plain.put_slice(message);
        let checked = if u32::from_be_bytes(word) & ENCRYPTED == 0 {
            plain.put_slice(&word);
            cipher.decrypt_inout_detached(&nonce, plain, [].as_mut_slice().into(), &tag)
        } else {
            let body = &mut plain[CLEAR_LEN..];
            cipher.decrypt_inout_detached(&nonce, &associated(clear, word), body.into(), &tag)
        };
        plain.truncate(if checked.is_ok() { message.len() } else { 0 });
        let [.., s0, s1, s2, s3] = clear;
        checked.ok().map(|()| Opened { ssrc: u32::from_be_bytes([s0, s1, s2, s3]), index })
    }

    fn nonce(&self, [.., s0, s1, s2, s3]: [u8; CLEAR_LEN], index: u32) -> [u8; 12] {
        let [i0, i1, i2, i3] = index.to_be_bytes();
        let unsalted = [0, 0, s0, s1, s2, s3, 0, 0, i0, i1, i2, i3];
        std::array::from_fn(|at| unsalted[at] ^ self.0.salt[at])
    }
}

/// The associated data of an encrypted packet: the parts that are authenticated but not encrypted.
fn associated(clear: [u8; CLEAR_LEN], word: [u8; 4]) -> [u8; CLEAR_LEN + 4] {
    std::array::from_fn(|at| if at < CLEAR_LEN { clear[at] } else { word[at - CLEAR_LEN] })
}

impl PartialEq for SrtcpKey {
    /// The session salt is a digest of the master key and salt.
    fn eq(&self, other: &Self) -> bool {
        (self.0.salt, &self.0.mki) == (other.0.salt, &other.0.mki)
    }
}

impl Eq for SrtcpKey {}

impl fmt::Debug for SrtcpKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SrtcpKey(..)")
    }
}

impl fmt::Debug for Indexes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Indexes(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: &[u8] = b"\x80\xcc\x00\x03\x11\x11\x11\x11MCPT\x00\x02\x05\x00";

    fn key(indexes: &Indexes) -> SrtcpKey {
        SrtcpKey::derive([7; 16], [9; 12], &[0, 0, 0, 1], indexes)
    }

    fn sealed(key: &SrtcpKey) -> Option<BytesMut> {
        let mut packet = BytesMut::from(REQUEST);
        key.seal(&mut packet).map(|()| packet)
    }

    #[test]
    fn no_bit_of_a_packet_can_change_unnoticed() {
        let key = key(&Indexes::default());
        let (packet, mut plain) = (sealed(&key).unwrap(), BytesMut::new());
        for bit in 0..8 * packet.len() {
            let mut forged = packet.clone();
            forged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(key.open(&forged, &mut plain), None, "bit {bit}");
            assert_eq!(key.open(&packet[..bit / 8], &mut plain), None);
            assert!(plain.is_empty());
        }
        assert_eq!(key.open(&packet, &mut plain), Some(Opened { ssrc: 0x1111_1111, index: 1 }));
        assert_eq!(plain, REQUEST);
    }

    #[test]
    fn a_key_that_is_given_again_counts_on_and_never_wraps() {
        let indexes = Indexes::default();
        let index = |key: SrtcpKey| Some(key.open(&sealed(&key)?, &mut BytesMut::new())?.index);
        assert_eq!([index(key(&indexes)), index(key(&indexes))], [Some(1), Some(2)]);
        indexes.skip_to(key(&indexes).counter(), ENCRYPTED - 1);
        assert_eq!([index(key(&indexes)), index(key(&indexes))], [Some(ENCRYPTED - 1), None]);
    }
}
