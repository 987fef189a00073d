//! What an engine reports: counters, events, the state of calls and tapped packets.
//!
//! One thread writes and any thread may read. The writer never waits for a reader.

pub(crate) mod call_state;
pub(crate) mod tap;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use strum::EnumCount;

pub use crate::types::{Activity, EndCause};

use crate::Time;
use crate::types::{CallId, Channel, Kind, RelayId, Rule, UeId};
use crate::wire::RtpError;
use crate::wire::floor::FloorError;

/// How many events can wait for a reader. Further events are counted and dropped.
const EVENT_CAPACITY: usize = 1 << 16;

/// The part of the queue that switch events may not use, so that a flood of them cannot hide the
/// end of a call.
const EVENT_RESERVE: usize = EVENT_CAPACITY / 8;

/// The counters and events of one engine.
#[derive(Debug)]
pub struct Monitor {
    /// Datagrams that have come to this worker's sockets.
    pub received: Counter,
    /// Datagrams handed to the network.
    pub sent: Counter,
    /// The sent datagrams that left by AF_XDP or by the kernel path.
    pub sent_by_xdp: Counter,
    /// The received datagrams that the kernel path has forwarded or dropped.
    pub kernel_received: Counter,
    /// How often a stream stayed with the worker because the kernel path had no room.
    pub kernel_full: Counter,
    /// Trunk frames received from other nodes.
    pub trunk_received: Counter,
    /// Trunk frames queued for other nodes.
    pub trunk_sent: Counter,
    /// Good packets that no UE of this worker was listening to.
    pub unheard: Counter,
    /// Events that found the queue full.
    pub events_lost: Counter,
    /// How long copies were in the node, from being read to being sent.
    pub latency: Histogram,
    drops: [Counter; DropReason::COUNT],
    switches: [Counter; Rule::COUNT],
    /// Only readers take this lock.
    events: Mutex<rtrb::Consumer<(Time, Event)>>,
}

/// The writing end of a [`Monitor`]'s events. The start of a burst makes one event per member, so
/// the queue is a single-producer ring, which needs no locked instruction.
#[derive(Debug)]
pub struct Reporter {
    monitor: Arc<Monitor>,
    events: rtrb::Producer<(Time, Event)>,
    has_output: bool,
}

/// A count with a single writer, which therefore needs no locked instruction.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

/// A histogram of durations, with a single writer.
#[derive(Debug, Default)]
pub struct Histogram {
    /// One bucket for each of [`Self::BOUNDS_US`], and one for longer durations.
    pub buckets: [Counter; Self::BOUNDS_US.len() + 1],
    /// The sum of all the durations, in microseconds.
    pub sum_us: Counter,
}

/// Why a packet, or one copy of it, was dropped.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::EnumCount, strum::VariantArray, strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum DropReason {
    /// Nothing on that port takes packets from that address.
    UnknownSource,
    /// It ends inside its RTP header.
    Truncated,
    /// It is not RTP version 2, or its padding is impossible.
    Malformed,
    /// It is longer than [`MAX_PACKET`](crate::wire::MAX_PACKET).
    Oversized,
    /// It is RTP without a payload.
    Empty,
    /// It is RTCP, and neither a floor message nor a report that is due an answer.
    Rtcp,
    /// Its sender must use SRTCP, and it is not SRTCP under that sender's key.
    NotAuthentic,
    /// It is an SRTCP packet that has been received before.
    Replayed,
    /// It must be sent as SRTCP, and the key has no SRTCP index left.
    KeyExhausted,
    /// It is from an end of a plain relay that is blocked.
    Blocked,
    /// It is for an end of a plain relay whose address is not known yet.
    NoAddress,
    /// It is a floor message for a call without floor control.
    NoFloorControl,
    /// It is a floor message whose framing is broken, or that lacks a field it must have.
    MalformedFloor,
    /// It is a floor message of an unknown type, or one that its receiver has no use for.
    UnexpectedFloor,
    /// It is a UE's floor message, and nothing says which of its calls it belongs to.
    UnknownCall,
    /// It is for a controlling server or an owner node that cannot be reached yet.
    NoServer,
    /// It is a floor message, or a talker's packet to a server, that found no room.
    FloorOverload,
    /// It came from a UE that does not hold the floor.
    NoFloor,
    /// It was meant for a call that this worker has just left or ended.
    CallGone,
    /// Its UE sends faster than any handset needs to.
    Flood,
    /// It is from one of the node's own ports, and is unexpected or is going round.
    Looped,
    /// The worker that needed it is too far behind.
    RelayFull,
    /// It is from a second talker, and a rewritten stream carries one.
    SecondTalker,
    /// The copy would have gone back to its talker.
    OwnBurst,
    /// The copy is of a packet from before the last switch of a rewritten stream.
    Straggler,
    /// The copy was still queued when a later call reached its UE, or when the UE left.
    Overtaken,
    /// The copy was dropped under overload.
    Shed,
    /// The kernel had no room for the copy.
    SendBufferFull,
    /// The kernel refused the copy, for instance because there is no route.
    SendFailed,
    /// The kernel reported an error in place of a datagram.
    ReceiveFailed,
    /// It is not talk: comfort noise outside a burst, a payload type that the call has not
    /// negotiated, or another form of keep-alive.
    KeepAlive,
    /// It is not speech, and a rewritten stream has no place for it.
    SideStream,
}

/// Something that an engine decided or noticed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The call in one of a UE's stream slots changed.
    Switch(UeId, Switch),
    /// The end of a call or conversation released a UE's lock.
    LockReleased(UeId, CallId),
    /// A call began, or changed its kind or whether it has a conversation. Each worker that
    /// receives a leg of the call says so.
    CallRuns(CallId, Kind, Activity),
    /// Floor requests have begun, or ceased, to wait for the call to be admitted.
    AdmissionWanted(CallId, bool),
    /// A UE's state on a floor changed, by a message to it or from it.
    Floor(UeId, CallId, FloorChange),
    /// A UE with a pre-established session refused a call, or never answered.
    Declined(UeId, CallId),
    /// A UE behind a NAT was found at another address than the one that it had.
    Learned(UeId, Channel),
    /// An end of a plain relay was found at a new address.
    RelayLearned(RelayId),
    /// A UE has held or resumed a call by a floor message.
    FlowControl(UeId),
    /// A call is over. Only a worker that reported the call as running reports its end.
    CallEnded(CallId, EndCause),
}

/// A change in a UE's state on a floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorChange {
    /// The UE may talk.
    Granted,
    /// Its request was denied, with this reject cause.
    Denied(u16),
    /// It waits at this position.
    Queued(u8),
    /// It must stop talking, with this reject cause.
    Revoked(u16),
    /// It no longer holds the floor.
    Released,
}

/// A change in what a UE hears.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Switch {
    /// The call that had the stream slot.
    pub from: Option<CallId>,
    /// The call that has it now.
    pub to: Option<CallId>,
    /// The rule that gave the slot to `to`. If `to` is `None`, the rule that took it from `from`.
    pub rule: Rule,
}

impl Default for Reporter {
    fn default() -> Self {
        let (events, reader) = rtrb::RingBuffer::new(EVENT_CAPACITY);
        let monitor = Monitor {
            received: Counter::default(),
            sent: Counter::default(),
            sent_by_xdp: Counter::default(),
            kernel_received: Counter::default(),
            kernel_full: Counter::default(),
            trunk_received: Counter::default(),
            trunk_sent: Counter::default(),
            unheard: Counter::default(),
            events_lost: Counter::default(),
            latency: Histogram::default(),
            drops: Default::default(),
            switches: Default::default(),
            events: Mutex::new(reader),
        };
        Self { monitor: Arc::new(monitor), events, has_output: false }
    }
}

impl Reporter {
    /// The reading end.
    pub fn monitor(&self) -> &Arc<Monitor> {
        &self.monitor
    }

    #[inline(always)]
    pub(crate) fn report(&mut self, at: Time, event: Event) {
        self.has_output = true;
        let mut kept_back = 0;
        if let Event::Switch(_, switch) = event {
            self.monitor.switches(switch.rule).add(1);
            kept_back = EVENT_RESERVE;
        }
        let crowded = self.events.cached_slots() <= kept_back && self.events.slots() <= kept_back;
        if crowded || self.events.push((at, event)).is_err() {
            self.monitor.events_lost.add(1);
        }
    }

    pub(crate) fn note_output(&mut self) {
        self.has_output = true;
    }

    pub(crate) fn take_has_output(&mut self) -> bool {
        std::mem::take(&mut self.has_output)
    }
}

impl Monitor {
    /// Drops for one reason.
    #[inline]
    pub fn drops(&self, reason: DropReason) -> &Counter {
        &self.drops[reason as usize]
    }

    /// Switches by one rule.
    #[inline]
    pub fn switches(&self, rule: Rule) -> &Counter {
        &self.switches[rule as usize]
    }

    /// Takes the events that are queued now, oldest first. The iterator ends even if new events
    /// keep arriving.
    pub fn take_events(&self) -> impl Iterator<Item = (Time, Event)> {
        let mut events = self.events.lock().unwrap_or_else(PoisonError::into_inner);
        (0..events.slots()).map_while(move |_| events.pop().ok())
    }

    #[inline]
    pub(crate) fn count_drop(&self, reason: DropReason) {
        self.drops(reason).add(1);
    }
}

impl Histogram {
    /// The longest duration in each bucket, in microseconds.
    pub const BOUNDS_US: [usize; 12] =
        [25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 20_000, 50_000, 200_000];

    #[inline]
    pub(crate) fn add(&self, span: Duration, count: usize) {
        let micros = span.as_micros() as usize;
        self.buckets[Self::BOUNDS_US.partition_point(|&bound| bound < micros)].add(count);
        self.sum_us.add(micros * count);
    }
}

impl Counter {
    /// The count so far.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(crate) fn add(&self, count: usize) {
        self.0.store(self.get() + count as u64, Relaxed);
    }
}

impl From<RtpError> for DropReason {
    fn from(error: RtpError) -> Self {
        match error {
            RtpError::Truncated => Self::Truncated,
            RtpError::Malformed => Self::Malformed,
            RtpError::Rtcp => Self::Rtcp,
            RtpError::Empty => Self::Empty,
        }
    }
}

impl From<FloorError> for DropReason {
    fn from(error: FloorError) -> Self {
        match error {
            FloorError::Malformed => Self::MalformedFloor,
            FloorError::OtherRtcp => Self::Rtcp,
            FloorError::Unknown => Self::UnexpectedFloor,
        }
    }
}
