//! The soft handset's loop: sends the packets that are due, and handles those from the node.

use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Context;
use talkburst_dataplane::wire::floor::messages;
use talkburst_dataplane::wire::{MAX_PACKET, RtpHeader};

use super::attempt::{Output, TalkAttempt};
use crate::audio::wav::Recording;
use crate::handset::{self, CallRoute};

/// How often the loop checks whether it should stop.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Handset {
    pub socket: UdpSocket,
    /// The route of the first group. The other groups use the same addresses.
    pub route: CallRoute,
    /// Each group's id, and the SSRC for the handset's floor messages on that group.
    pub calls: Vec<(String, u32)>,
    pub attempt: Option<TalkAttempt>,
    pub recording: Option<Recording>,
    pub start: Instant,
}

impl Handset {
    pub fn run(mut self, limit: Option<Duration>, stop: &AtomicBool) -> anyhow::Result<()> {
        let mut last_printed = vec![String::new(); self.calls.len()];
        let (mut heard, mut unrecorded, mut buffer) = (0, 0, [0; MAX_PACKET]);
        while !stop.load(Relaxed) && !self.is_done(limit) {
            self.send_due()?;
            let Some((length, from)) = self.receive(&mut buffer)? else { continue };
            if from == self.route.floor {
                self.take_messages(&buffer[..length], &mut last_printed)?;
            } else if from == self.route.media {
                heard += 1;
                unrecorded += u64::from(!self.record(&buffer[..length])?);
            }
        }
        eprintln!("heard {heard} packets");
        if unrecorded > 0 {
            eprintln!("{unrecorded} of them are not G.711, and are not in the recording");
        }
        self.attempt
            .map_or(Ok(()), TalkAttempt::finish)
            .context("the handset did not send all of the speech")
    }

    fn is_done(&self, limit: Option<Duration>) -> bool {
        match limit {
            Some(limit) => self.start.elapsed() >= limit,
            None => {
                self.recording.is_none() && self.attempt.as_ref().is_some_and(TalkAttempt::is_over)
            }
        }
    }

    fn send_due(&mut self) -> io::Result<()> {
        while let Some(output) =
            self.attempt.as_mut().and_then(|attempt| attempt.poll(Instant::now()))
        {
            match output {
                Output::Floor(message) => self.socket.send_to(&message, self.route.floor),
                Output::Voice(packet) => self.socket.send_to(&packet, self.route.media),
            }?;
        }
        Ok(())
    }

    /// Waits for a datagram, but only until a packet is due or [`POLL_INTERVAL`] has passed.
    fn receive(&self, buffer: &mut [u8]) -> io::Result<Option<(usize, SocketAddr)>> {
        let due = self.attempt.as_ref().and_then(TalkAttempt::due);
        let wait = due.map_or(POLL_INTERVAL, |due| due.saturating_duration_since(Instant::now()));
        self.socket.set_read_timeout(Some(wait.clamp(Duration::from_micros(1), POLL_INTERVAL)))?;
        match self.socket.recv_from(buffer) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                Ok(None)
            }
            received => received.map(Some),
        }
    }

    /// Handles and prints the floor messages in a datagram. `last_printed` holds each call's last
    /// line, so that a repeated message is printed once.
    fn take_messages(&mut self, datagram: &[u8], last_printed: &mut [String]) -> io::Result<()> {
        for message in messages(datagram).flatten() {
            let index = message.ssrc() as usize;
            let Some((group, ssrc)) = self.calls.get(index) else { continue };
            if message.wants_ack() {
                self.socket.send_to(&handset::ack(*ssrc, message.kind()), self.route.floor)?;
            }
            if let Some(attempt) = self.attempt.as_mut().filter(|_| index == 0) {
                attempt.on_message(message, Instant::now());
            }
            let line = handset::describe(message);
            if line != last_printed[index] {
                let seconds = self.start.elapsed().as_secs_f64();
                writeln!(io::stdout(), "{seconds:>8.3} s  {group}: {line}")?;
                last_printed[index] = line;
            }
        }
        Ok(())
    }

    /// Adds a packet to the recording, if there is one. Returns false if it could not be decoded.
    fn record(&mut self, packet: &[u8]) -> anyhow::Result<bool> {
        let Some(recording) = &mut self.recording else { return Ok(true) };
        let Ok(header) = RtpHeader::parse(packet, false) else { return Ok(false) };
        recording.add(header.payload_type(), header.payload(packet).unwrap_or_default())
    }
}
