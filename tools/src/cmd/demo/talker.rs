//! A UE of the demo that asks for the floor and talks.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use anyhow::Context;
use serde_json::json;
use talkburst_dataplane::wire::MAX_PACKET;
use talkburst_dataplane::wire::floor::{Message, MessageType};

use crate::client::Client;
use crate::handset::{self, CallRoute};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Talker {
    name: &'static str,
    group: &'static str,
    socket: UdpSocket,
    route: CallRoute,
}

impl Talker {
    pub fn provision(
        client: &Client,
        name: &'static str,
        group: &'static str,
    ) -> anyhow::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        let address = socket.local_addr()?;
        let outcomes = client.execute(&json!([
            {"op": "put_ue", "ue": name, "media": address, "floor": address},
            {"op": "affiliate", "ue": name, "group": group},
        ]))?;
        Ok(Self {
            name,
            group,
            socket,
            route: CallRoute::new(outcomes[0], outcomes[1].floor_ssrc)?,
        })
    }

    /// Requests the floor, and prints the answer. Returns true if the floor was granted.
    pub fn request_floor(&self, at: Duration) -> anyhow::Result<bool> {
        self.socket.send_to(&handset::request(self.route.floor_ssrc, 0), self.route.floor)?;
        let mut buffer = [0; MAX_PACKET];
        loop {
            let length = self.socket.recv(&mut buffer).context("a floor request got no answer")?;
            if let Some(message) = Message::first(&buffer[..length])
                && matches!(message.kind(), MessageType::Granted | MessageType::Deny)
            {
                let (seconds, answer) = (at.as_secs_f64(), handset::describe(message));
                eprintln!("{seconds:>5.1} s    {} asks for {}: {answer}", self.name, self.group);
                return Ok(message.kind() == MessageType::Granted);
            }
        }
    }

    pub fn send_voice(&self, packet: &[u8]) -> io::Result<()> {
        self.socket.send_to(packet, self.route.media).map(drop)
    }

    pub fn release(&self) -> io::Result<()> {
        self.socket.send_to(&handset::release(self.route.floor_ssrc), self.route.floor).map(drop)
    }
}
