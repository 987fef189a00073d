//! The connection between two processes of one user on one host: JSON messages and descriptors.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixListener, UnixStream};
use std::time::Duration;

use rustix::net::sockopt::socket_peercred;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use rustix::process::{Pid, geteuid};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The kernel passes at most 253 descriptors in one message.
const DESCRIPTORS_PER_MESSAGE: usize = 250;

pub struct UpgradeLink {
    stream: UnixStream,
    pub peer: Pid,
}

/// Derives the socket's name from the node's control address. An abstract name needs no folder, and
/// disappears with its socket.
fn name(control: SocketAddr) -> io::Result<net::SocketAddr> {
    net::SocketAddr::from_abstract_name(format!("talkburst/{control}"))
}

pub fn listen(control: SocketAddr) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&name(control)?)
}

impl UpgradeLink {
    pub fn connect(control: SocketAddr) -> io::Result<Self> {
        Self::new(UnixStream::connect_addr(&name(control)?)?)
    }

    /// Checks the peer's user. The link carries keys, and any user on the host can connect to or
    /// bind an abstract name.
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let peer = socket_peercred(&stream)?;
        if peer.uid != geteuid() {
            return Err(io::Error::other(format!(
                "the other process is one of user {}",
                peer.uid.as_raw()
            )));
        }
        stream.set_nonblocking(false)?;
        Ok(Self { stream, peer: peer.pid })
    }

    /// Sets how long each read and write waits for the other process.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.stream.set_read_timeout(Some(timeout))?;
        self.stream.set_write_timeout(Some(timeout))
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let json = serde_json::to_vec(message)?;
        self.stream.write_all(&(json.len() as u64).to_be_bytes())?;
        self.stream.write_all(&json)
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let (mut length, mut json) = ([0; 8], Vec::new());
        self.stream.read_exact(&mut length).map_err(explain)?;
        (&self.stream).take(u64::from_be_bytes(length)).read_to_end(&mut json).map_err(explain)?;
        Ok(serde_json::from_slice(&json)?)
    }

    pub fn send_descriptors(&mut self, all: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.send(&all.len())?;
        for bundle in all.chunks(DESCRIPTORS_PER_MESSAGE) {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_PER_MESSAGE))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(bundle));
            sendmsg(&self.stream, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL)?;
        }
        Ok(())
    }

    pub fn receive_descriptors(&mut self) -> io::Result<Vec<OwnedFd>> {
        let (count, mut all): (usize, _) = (self.receive()?, Vec::new());
        for _ in 0..count.div_ceil(DESCRIPTORS_PER_MESSAGE) {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_PER_MESSAGE))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            recvmsg(
                &self.stream,
                &mut [IoSliceMut::new(&mut [0])],
                &mut control,
                RecvFlags::CMSG_CLOEXEC,
            )?;
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(bundle) = message {
                    all.extend(bundle);
                }
            }
        }
        match all.len() == count {
            true => Ok(all),
            false => Err(io::Error::other(format!(
                "only {} of {count} sockets came; see `ulimit -n`",
                all.len()
            ))),
        }
    }

    /// Returns once the other process has closed its end, or the timeout has passed.
    pub fn wait_for_end(&mut self) {
        let _ = io::copy(&mut self.stream, &mut io::sink());
    }
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            io::Error::new(error.kind(), "the other process has given up")
        }
        io::ErrorKind::WouldBlock => {
            io::Error::new(io::ErrorKind::TimedOut, "the other process does not answer")
        }
        _ => error,
    }
}
