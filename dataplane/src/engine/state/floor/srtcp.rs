//! The SRTCP state for one peer's floor messages: the keys and the replay windows.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::engine::buffers::TxBufferPool;
use crate::monitor::DropReason;
use crate::wire::srtcp::{Opened, SrtcpKey};

/// The most SSRCs that are tracked under one key. A UE has an SSRC for each of its calls.
const MAX_SENDERS: usize = 64;

#[derive(Clone, Debug)]
pub struct SrtcpContext {
    current: KeyState,
    /// The previous key. It is still accepted, because a peer changes its key a little after the
    /// node.
    former: Option<KeyState>,
}

#[derive(Clone, Debug)]
struct KeyState {
    key: SrtcpKey,
    /// The sender heard last is at the end.
    windows: Vec<Window>,
}

/// Which of a sender's last 64 indexes have been seen.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Window {
    newest: Opened,
    seen: u64,
}

impl SrtcpContext {
    /// Sets or removes a context's key. Setting the same key again keeps the replay windows.
    pub fn set_key(context: &mut Option<Box<Self>>, key: Option<&SrtcpKey>) {
        let Some(key) = key else { return *context = None };
        let fresh = || KeyState { key: key.clone(), windows: Vec::with_capacity(MAX_SENDERS) };
        match context {
            Some(srtcp) if srtcp.current.key == *key => {}
            Some(srtcp) => {
                let next = srtcp.former.take().filter(|former| former.key == *key);
                srtcp.former =
                    Some(std::mem::replace(&mut srtcp.current, next.unwrap_or_else(fresh)));
            }
            None => *context = Some(Box::new(Self { current: fresh(), former: None })),
        }
    }

    pub fn windows(&self) -> Vec<Window> {
        self.current.windows.clone()
    }

    pub fn resume(&mut self, windows: &[Window]) {
        self.current.windows.clear();
        self.current.windows.extend(windows.iter().take(MAX_SENDERS));
    }

    /// The key to send with.
    pub fn key(&self) -> SrtcpKey {
        self.current.key.clone()
    }

    /// Decrypts a datagram, if it is authentic and not a replay.
    pub fn open(
        &mut self,
        datagram: &[u8],
        tx_buffers: &mut TxBufferPool,
    ) -> Result<Bytes, DropReason> {
        let opened = tx_buffers.write(|buffer| {
            let mut keys = [&mut self.current].into_iter().chain(&mut self.former);
            let is_new = keys.find_map(|state| Some(state.note(state.key.open(datagram, buffer)?)));
            (is_new, buffer.split().freeze())
        });
        match opened.ok_or(DropReason::FloorOverload)? {
            (None, _) => Err(DropReason::NotAuthentic),
            (Some(false), _) => Err(DropReason::Replayed),
            (Some(true), messages) => {
                // Once the peer has used the new key, a packet under the old one cannot be from the
                // peer.
                self.former.take_if(|_| !self.current.windows.is_empty());
                Ok(messages)
            }
        }
    }
}

impl KeyState {
    /// False if the packet has been seen, or is too old to tell.
    fn note(&mut self, packet: Opened) -> bool {
        let known = self.windows.iter().position(|window| window.newest.ssrc == packet.ssrc);
        let mut window =
            known.map_or(Window { newest: packet, seen: 0 }, |index| self.windows.remove(index));
        if let Some(ahead) = packet.index.checked_sub(window.newest.index) {
            window = Window { newest: packet, seen: window.seen.unbounded_shl(ahead) };
        }
        let bit = 1u64.unbounded_shl(window.newest.index - packet.index);
        let is_new = bit & !window.seen != 0;
        if self.windows.len() == MAX_SENDERS {
            self.windows.remove(0);
        }
        self.windows.push(Window { seen: window.seen | bit, ..window });
        is_new
    }
}
