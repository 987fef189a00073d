//! The new process's part in an upgrade.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use rustix::process::{Pid, Signal, kill_process};
use talkburst_dataplane::Clock;
use talkburst_dataplane::wire::Endpoint;
use talkburst_dataplane::worker::Workers;

use super::link::UpgradeLink;
use super::{Hello, Listener, PROTOCOL, Rows, Step, StoreLocation};
use crate::cluster::{ClusterMember, LeaseGuard, LeaseState};
use crate::config::{Config, Io};
use crate::core::controller::Controller;
use crate::core::directory::WorkerAssignments;
use crate::core::persist::{FORMAT, Key, Row};
use crate::node::boot::InheritedListeners;
use crate::node::{Node, host};

const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// The most changed rows that may be left to send while commands are paused.
const MAX_ROWS_LEFT: usize = 100;
const MAX_CATCH_UPS: usize = 20;

pub struct Successor {
    link: UpgradeLink,
    hello: Hello,
    /// The predecessor's lease state, as of the latest rows that it sent.
    lease_state: Option<LeaseState>,
}

impl Successor {
    /// Connects to the node with this control address, and gets its listening sockets. A standby of
    /// the first release cannot hand over, so it is stopped, and no successor is returned.
    pub fn meet(
        control: SocketAddr,
        config: &Config,
        member: Option<&ClusterMember>,
    ) -> io::Result<(Option<Self>, InheritedListeners)> {
        let mut link = UpgradeLink::connect(control)?;
        link.set_timeout(STEP_TIMEOUT)?;
        let hello: Hello = match link.receive() {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && member.is_some() => {
                check_standby_can_go(config, member)?;
                return Ok((None, end_old_standby(control, link.peer, config)?));
            }
            hello => hello?,
        };
        if (hello.protocol, hello.format) != (PROTOCOL, FORMAT) {
            return Err(io::Error::other("it is of a version that this one cannot follow"));
        } else if hello.store_location != StoreLocation::of(config) {
            let theirs = hello.store_location;
            return Err(io::Error::other(format!(
                "`state` and `node` must be as it has them: {theirs:?}"
            )));
        }
        let mut sockets = Vec::from_iter(hello.listeners.iter().zip(link.receive_descriptors()?));
        let mut take = |wanted: Listener| -> Option<OwnedFd> {
            Some(sockets.extract_if(.., |(kind, _)| **kind == wanted).next()?.1)
        };
        let inherited = InheritedListeners {
            control: take(Listener::Control).map(Into::into),
            ng: take(Listener::Ng).map(Into::into),
            upgrade: take(Listener::Upgrade).map(Into::into),
        };
        Ok((Some(Self { link, hello, lease_state: None }), inherited))
    }

    /// Returns an active predecessor's number of workers. It cannot change, because each worker has
    /// its own snapshot.
    pub fn workers(&self) -> Option<usize> {
        (!self.hello.is_standby).then_some(self.hello.workers)
    }

    pub fn replaces_standby(&self) -> bool {
        self.hello.is_standby
    }

    /// Returns once the standby has ended. This process then loads its rows like any new standby.
    pub fn replace_standby(
        mut self,
        config: &Config,
        member: Option<&ClusterMember>,
    ) -> io::Result<()> {
        check_standby_can_go(config, member)?;
        self.link.send(&Step::Running)?;
        if !self.link.receive()? {
            return Err(io::Error::other("it has taken charge meanwhile; try again"));
        }
        self.link.wait_for_end();
        Ok(())
    }

    /// Returns once this process forwards media and the predecessor has ended.
    pub fn take_over(
        mut self,
        controller: &mut Controller<Workers>,
        config: &Config,
        member: Option<&Arc<ClusterMember>>,
    ) -> io::Result<Option<LeaseGuard>> {
        let assignments = WorkerAssignments::from_list(self.hello.workers, &self.hello.assignments);
        controller.inherit_assignments(
            assignments.ok_or_else(|| io::Error::other("its list of UEs is not sound"))?,
        );
        self.fill(controller)?;
        for _ in 0..MAX_CATCH_UPS {
            if self.follow(controller, &Step::CatchUp)?.len() <= MAX_ROWS_LEFT {
                break;
            }
        }
        // Check the declarations now, while an error still leaves the predecessor running.
        controller
            .try_declaring(config.commands())
            .map_err(|refusal| io::Error::other(config.locate_refusal(refusal)))?;

        let mut unsaved = self.follow(controller, &Step::LetGo)?;
        let lease_guard = member
            .zip(self.lease_state.take())
            .map(|(member, lease_state)| member.inherit(lease_state));
        controller
            .replace_store(self.hello.store_location.reopen(member).map_err(io::Error::other)?);
        controller.reserve_indexes().map_err(io::Error::other)?;

        unsaved.extend(self.follow(controller, &Step::Freeze)?);
        let snapshots = self.link.receive()?;
        let sockets = self.link.receive_descriptors()?.into_iter().map(UdpSocket::from);
        let sockets = sockets.map(|socket| Ok((Endpoint::from(socket.local_addr()?), socket)));
        let inherited = host::binder(config, sockets.collect::<io::Result<HashMap<_, _>>>()?);
        let own = controller.replace_binder(inherited);
        controller.set_now(Clock.now());
        controller.take_charge(Some(snapshots)).map_err(io::Error::other)?;
        drop(controller.replace_binder(own));
        controller.mark_unsaved(unsaved);
        self.link.send(&Step::Running)?;
        // An older predecessor ends without sending any.
        let links = self.link.receive_descriptors().ok().filter(|_| config.io == Some(Io::Xdp));
        controller.engines_mut().0.inherit_xdp_links(links.unwrap_or_default());
        self.link.wait_for_end();
        Ok(lease_guard)
    }

    /// Fetches all rows. Pages are read at different times, so none is applied until the last makes
    /// them consistent.
    fn fill(&mut self, controller: &mut Controller<Workers>) -> io::Result<()> {
        let mut latest = BTreeMap::new();
        loop {
            self.link.send(&Step::Page)?;
            let Rows { rows, complete, .. } = self.link.receive()?;
            latest.extend(rows.into_iter().map(|Row(key, value)| (key, value)));
            if complete {
                return controller.adopt_all(latest).map_err(io::Error::other);
            }
        }
    }

    /// Sends a step whose answer is all the changed rows, applies them, and returns their keys.
    fn follow(
        &mut self,
        controller: &mut Controller<Workers>,
        step: &Step,
    ) -> io::Result<Vec<Key>> {
        self.link.send(step)?;
        let Rows { rows, draining, lease_state, .. } = self.link.receive()?;
        controller.adopt(&rows).map_err(io::Error::other)?;
        controller.set_draining(draining);
        self.lease_state = lease_state;
        Ok(rows.into_iter().map(|Row(key, _)| key).collect())
    }
}

fn check_standby_can_go(config: &Config, member: Option<&ClusterMember>) -> io::Result<()> {
    Node::check(config).map_err(io::Error::other)?;
    member.map_or(Ok(()), ClusterMember::check_standby_can_go).map_err(io::Error::other)
}

/// Stops a standby of the first release, and binds its addresses. Such a standby closes the
/// connection instead of sending a [`Hello`].
fn end_old_standby(
    control: SocketAddr,
    process: Pid,
    config: &Config,
) -> io::Result<InheritedListeners> {
    // Ending the standby cannot be undone, so first check that a worker can start.
    host::try_a_worker(config).map_err(io::Error::other)?;
    tracing::info!("the node is a standby that cannot hand over, so it is stopped");
    kill_process(process, Signal::TERM)?;
    let began = Instant::now();
    let listen = || {
        let ng = config.ng.map(UdpSocket::bind).transpose()?;
        let (control, upgrade) = (TcpListener::bind(control)?, super::listen(control)?);
        Ok(InheritedListeners { control: Some(control), ng, upgrade: Some(upgrade) })
    };
    loop {
        match listen() {
            Err(_) if began.elapsed() < STEP_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(10))
            }
            listening => return listening,
        }
    }
}
