//! Remembers replies, so that a request that is sent again is answered and not carried out again.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use hashbrown::HashMap;
use talkburst_dataplane::Time;

const LIFE: Duration = Duration::from_secs(30);
/// At 6,000 requests a second, this holds replies for longer than the five seconds in which
/// Kamailio retries.
const MAX_BYTES: usize = 32 << 20;
/// What an entry costs beside its reply.
const OVERHEAD: usize = 80;

/// The cached replies. Two proxies, or one that has restarted, can use the same cookie. So a
/// request is identified by a keyed hash of its sender's host and all its bytes.
#[derive(Default)]
pub struct Cookies {
    hasher: RandomState,
    replies: HashMap<u64, Box<[u8]>>,
    oldest_first: VecDeque<(Time, u64)>,
    bytes: usize,
}

impl Cookies {
    /// Returns the cached reply to a request, or else calls `answer` and caches the result.
    pub fn reply(
        &mut self,
        source: IpAddr,
        request: &[u8],
        now: Time,
        answer: impl FnOnce() -> Vec<u8>,
    ) -> Vec<u8> {
        while let Some((_, key)) = self
            .oldest_first
            .pop_front_if(|&mut (at, _)| now - at >= LIFE || self.bytes > MAX_BYTES)
        {
            self.bytes -= self.replies.remove(&key).map_or(0, |reply| reply.len() + OVERHEAD);
        }
        let key = self.hasher.hash_one((source, request));
        let reply = self.replies.entry(key).or_insert_with(|| {
            let reply = answer();
            self.bytes += reply.len() + OVERHEAD;
            self.oldest_first.push_back((now, key));
            reply.into()
        });
        reply.to_vec()
    }

    /// Drops the latest replies, because their changes were rolled back.
    pub fn forget(&mut self, count: usize) {
        for (_, key) in self.oldest_first.drain(self.oldest_first.len().saturating_sub(count)..) {
            self.bytes -= self.replies.remove(&key).map_or(0, |reply| reply.len() + OVERHEAD);
        }
    }
}
