//! Starts rtpengine as a subject, in userspace with one forwarding thread, and provisions it over
//! its ng protocol.

use std::net::{SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};

use super::ng::{NG, request, sdp};
use super::{Cpus, Process};
use crate::veth::NEAR;
use crate::workload::Endpoints;

/// Debian's build cannot encode AMR, and refuses to publish it unless told to accept it as it is.
const ACCEPT_AMR: &str = "5:codecd6:acceptl6:AMR-WBee";

pub struct Rtpengine {
    pub process: Process,
    control: UdpSocket,
    cookie: u32,
}

impl Rtpengine {
    pub fn version() -> String {
        let output = Command::new("rtpengine").arg("--version").output();
        let text = output.map(|output| [output.stdout, output.stderr].concat()).unwrap_or_default();
        String::from_utf8_lossy(&text).trim().trim_start_matches("Version: ").to_owned()
    }

    pub fn start(cpus: Cpus) -> anyhow::Result<Self> {
        let mut command = Command::new("rtpengine");
        command
            .args([
                "--config-file=none",
                "--table=-1",
                "--foreground",
                "--log-stderr",
                "--log-level=3",
            ])
            .args(["--port-min=20000", "--port-max=32000", "--num-threads=1"])
            .args(["--timeout=3600", "--silent-timeout=3600"])
            .args([format!("--interface={NEAR}"), format!("--listen-ng={NG}")])
            .stderr(Stdio::null());
        let process = Process::spawn(&mut command, &[cpus.subject])
            .context("install Debian's rtpengine-daemon")?;
        let control = UdpSocket::bind("127.0.0.1:0")?;
        control.set_read_timeout(Some(Duration::from_millis(50)))?;
        let mut rtpengine = Self { process, control, cookie: 0 };
        ensure!(
            (0..200).any(|_| rtpengine.ask("ping", &[], "").is_ok()),
            "rtpengine does not answer"
        );
        rtpengine.control.set_read_timeout(Some(Duration::from_secs(5)))?;
        Ok(rtpengine)
    }

    /// Sets up a relayed call for a stream with one listener, and a publication with subscriptions
    /// for a stream with more. Returns the address that each talker sends to.
    pub fn provision(&mut self, endpoints: &Endpoints) -> anyhow::Result<Vec<SocketAddr>> {
        let mut targets = Vec::new();
        for (index, (talker, listeners)) in
            endpoints.talkers.iter().zip(&endpoints.listeners).enumerate()
        {
            let (id, talker) = (index.to_string(), talker.local_addr()?);
            let (call, from) = (("call-id", &id[..]), ("from-tag", "talker"));
            let reply = if let &[listener] = &listeners[..] {
                self.ask(
                    "offer",
                    &[call, from, ("ICE", "remove"), ("sdp", &sdp(talker, "sendrecv"))],
                    "",
                )?;
                self.ask(
                    "answer",
                    &[
                        call,
                        from,
                        ("to-tag", "b"),
                        ("ICE", "remove"),
                        ("sdp", &sdp(listener, "sendrecv")),
                    ],
                    "",
                )?
            } else {
                let reply = self.ask(
                    "publish",
                    &[call, from, ("sdp", &sdp(talker, "sendonly"))],
                    ACCEPT_AMR,
                )?;
                for &listener in listeners {
                    let to = ("to-tag", &listener.to_string()[..]);
                    self.ask("subscribe request", &[call, from, to], "")?;
                    self.ask(
                        "subscribe answer",
                        &[call, to, ("sdp", &sdp(listener, "recvonly"))],
                        "",
                    )?;
                }
                reply
            };
            let port = reply.split("m=audio ").nth(1).and_then(|rest| rest.split(' ').next());
            targets.push((NEAR, port.context("rtpengine named no port")?.parse()?).into());
        }
        Ok(targets)
    }

    /// Sends a request, and returns the reply. `extra` holds further dictionary entries, in
    /// bencode.
    fn ask(
        &mut self,
        command: &str,
        fields: &[(&str, &str)],
        extra: &str,
    ) -> anyhow::Result<String> {
        self.cookie += 1;
        self.control.send_to(&request(self.cookie, command, fields, extra), NG)?;
        let mut buffer = [0; 8192];
        loop {
            let length = self.control.recv(&mut buffer)?;
            let reply = String::from_utf8_lossy(&buffer[..length]);
            if reply.starts_with(&format!("{} ", self.cookie)) {
                ensure!(
                    !reply.contains("6:result5:error"),
                    "rtpengine refused `{command}`: {reply}"
                );
                return Ok(reply.into_owned());
            }
        }
    }
}
