//! The two ends of a plain relay.

use super::Latches;
use crate::monitor::call_state::Traffic;
use crate::tables::RelayEnd;

#[derive(Debug)]
pub struct PlainRelay(pub [RelayEndState; 2]);

#[derive(Debug)]
pub struct RelayEndState {
    pub profile: RelayEnd,
    pub latches: Latches,
    pub rtp: Traffic,
    pub rtcp: Traffic,
}
