//! Holds a UE to a rate that no handset needs to pass. Each of its packets can become thousands.

use std::time::Duration;

use crate::Time;
use crate::monitor::DropReason;
use crate::types::Channel;

/// What a packet costs: 200 a second of voice, and 100 of floor control.
const VOICE: Duration = Duration::from_millis(5);
const FLOOR: Duration = Duration::from_millis(10);
/// How much can be saved up, for what a radio link delivers at once after an outage.
const BURST: Duration = Duration::from_secs(3);

/// For each channel, until when the packets so far are paid for.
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
