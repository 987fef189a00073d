//! Limits a UE's packet rate to more than any handset needs. The limit matters because each packet
//! can fan out to thousands.

use std::time::Duration;

use crate::Time;
use crate::monitor::DropReason;
use crate::types::Channel;

/// The time that each packet uses up. This allows 200 voice packets and 100 floor messages a
/// second.
const VOICE: Duration = Duration::from_millis(5);
const FLOOR: Duration = Duration::from_millis(10);
/// The burst allowance, for the packets that a radio link delivers at once after an outage.
const BURST: Duration = Duration::from_secs(3);

/// For each channel, the time up to which the allowance has been used.
#[derive(Debug, Default)]
pub struct Policer([Time; 2]);

impl Policer {
    #[inline]
    pub fn admit(&mut self, channel: Channel, now: Time) -> Result<(), DropReason> {
        let paid = &mut self.0[channel as usize];
        if *paid - now >= BURST {
            return Err(DropReason::Flood);
        }
        *paid = now.max(*paid) + if channel == Channel::Media { VOICE } else { FLOOR };
        Ok(())
    }
}
