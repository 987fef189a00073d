//! The running process's part in an upgrade.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_process};
use talkburst_dataplane::Clock;
use talkburst_dataplane::worker::Workers;

use super::link::UpgradeLink;
use super::{Hello, Listener, PROTOCOL, Rows, Step, StoreLocation};
use crate::cluster::ClusterMember;
use crate::config::Config;
use crate::core::controller::Controller;
use crate::core::persist::FORMAT;
use crate::node::boot::Listeners;
use crate::runtime::ControlHandle;

/// The rows in one page. They are few enough that commands are hardly delayed.
const PAGE: usize = 2000;
/// The timeout while the node runs normally and the successor fills its tables.
const STEP_TIMEOUT: Duration = Duration::from_secs(300);
/// The timeout while commands, and then packets, are paused.
const PAUSED_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Predecessor {
    listener: UnixListener,
    listeners: Vec<(Listener, OwnedFd)>,
    store_location: StoreLocation,
    member: Option<Arc<ClusterMember>>,
}

impl Predecessor {
    /// Returns `None` if the node has no socket for successors to connect to.
    pub fn new(
        own: &Listeners,
        config: &Config,
        member: Option<Arc<ClusterMember>>,
    ) -> io::Result<Option<Self>> {
        let Some(listener) = &own.upgrade else { return Ok(None) };
        let ng = own.ng.as_ref().map(|socket| (Listener::Ng, socket.as_fd()));
        let all = [(Listener::Control, own.control.as_fd()), (Listener::Upgrade, listener.as_fd())]
            .into_iter()
            .chain(ng);
        let listeners = all
            .map(|(kind, socket)| Ok((kind, socket.try_clone_to_owned()?)))
            .collect::<io::Result<_>>()?;
        Ok(Some(Self {
            listener: listener.try_clone()?,
            listeners,
            store_location: StoreLocation::of(config),
            member,
        }))
    }

    /// Serves successors on this thread, one at a time, until the node stops or is replaced.
    pub fn serve(self, node: &ControlHandle) -> io::Result<()> {
        self.listener.set_nonblocking(true)?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let listener = tokio::net::UnixListener::from_std(self.listener.try_clone()?)?;
            loop {
                let stream = tokio::select! {
                    accepted = listener.accept() => accepted.and_then(|(stream, _)| stream.into_std()),
                    () = node.stopped() => return Ok(()),
                };
                let outcome = async { self.hand_over(UpgradeLink::new(stream?)?, node).await }.await;
                let Err(error) = outcome else { return Ok(()) };
                tracing::error!("an upgrade has failed, and this process goes on: {error}");
                let _ = node.ask(|controller| { controller.feed_successor(false); Ok(()) }).await;
                node.gate.open();
                // If descriptors have run out, an immediate retry would fail too.
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        })
    }

    async fn hand_over(&self, mut link: UpgradeLink, node: &ControlHandle) -> io::Result<()> {
        tracing::info!(pid = link.peer.as_raw_pid(), "a successor has come");
        link.set_timeout(STEP_TIMEOUT)?;
        let assignments = node.ask(|controller| {
            let is_standby = controller.is_standby();
            controller.feed_successor(!is_standby);
            Ok((controller.directory().assignments.to_list(), is_standby))
        });
        let (listeners, sockets): (_, Vec<_>) =
            self.listeners.iter().map(|(kind, socket)| (*kind, socket.as_fd())).unzip();
        let ((assignments, is_standby), workers) =
            (assignments.await.map_err(io::Error::other)?, node.monitors.len());
        link.send(&Hello {
            protocol: PROTOCOL,
            format: FORMAT,
            workers,
            assignments,
            store_location: self.store_location.clone(),
            listeners,
            is_standby,
        })?;
        link.send_descriptors(&sockets)?;
        if is_standby {
            return retire_standby(link, node).await;
        }
        loop {
            let most = match link.receive()? {
                Step::Page => PAGE,
                Step::CatchUp => usize::MAX,
                Step::LetGo => break,
                Step::Freeze | Step::Running => return Err(out_of_turn()),
            };
            let member = self.member.clone();
            link.send(
                &node
                    .ask(move |controller| Ok(rows(controller, member.as_ref(), most)))
                    .await
                    .map_err(io::Error::other)??,
            )?;
        }
        node.gate.close().await;
        let (store_location, member, own) =
            (self.store_location.clone(), self.member.clone(), node.clone());
        node.ask(move |controller| {
            Ok(finish(controller, link, &store_location, member.as_ref(), &own))
        })
        .await
        .map_err(io::Error::other)?
    }
}

/// Ends this standby once its successor runs, and tells the successor whether it has ended.
async fn retire_standby(mut link: UpgradeLink, node: &ControlHandle) -> io::Result<()> {
    expect(&mut link, &Step::Running)?;
    node.gate.close().await;
    let own = node.clone();
    let ended = node.ask(move |controller| {
        let is_standby = controller.is_standby();
        if let Err(error) = link.send(&is_standby) {
            return Ok(Err(error));
        } else if !is_standby {
            return Ok(Err(io::Error::other("it has taken charge meanwhile")));
        }
        own.retire(Box::new(link));
        Ok(Ok(()))
    });
    ended.await.map_err(io::Error::other)?
}

/// Runs the last steps on the control thread, which does nothing else meanwhile.
fn finish(
    controller: &mut Controller<Workers>,
    mut link: UpgradeLink,
    store_location: &StoreLocation,
    member: Option<&Arc<ClusterMember>>,
    node: &ControlHandle,
) -> io::Result<()> {
    link.set_timeout(PAUSED_TIMEOUT)?;
    controller.save().map_err(io::Error::other)?;
    if controller.replace_store(None).is_none() {
        controller.mark_counters();
    }
    let Err(error) = last_steps(controller, &mut link, member) else {
        // The successor waits for the link to close, which it does when the workers have ended.
        node.retire(Box::new(link));
        return Ok(());
    };
    // The successor has the sockets and the store, and must not resume later and use them.
    if error.kind() != io::ErrorKind::UnexpectedEof {
        let _ = kill_process(link.peer, Signal::KILL);
    }
    controller.set_frozen(false).map_err(io::Error::other)?;
    link.wait_for_end();
    // The lock on the state folder is released shortly after the link closes, as the successor
    // ends.
    let began = Instant::now();
    loop {
        match store_location.reopen(member) {
            Ok(store) => break drop(controller.replace_store(store)),
            Err(cause) if began.elapsed() > PAUSED_TIMEOUT => break node.fail(cause),
            Err(_) => std::thread::sleep(PAUSED_TIMEOUT / 100),
        }
    }
    controller.set_now(Clock.now());
    controller.resume_after_failed_upgrade();
    Err(error)
}

fn last_steps(
    controller: &mut Controller<Workers>,
    link: &mut UpgradeLink,
    member: Option<&Arc<ClusterMember>>,
) -> io::Result<()> {
    link.send(&rows(controller, member, usize::MAX)?)?;
    expect(link, &Step::Freeze)?;
    let snapshots = controller.freeze().map_err(io::Error::other)?;
    link.send(&rows(controller, member, usize::MAX)?)?;
    link.send(&snapshots)?;
    link.send_descriptors(&Vec::from_iter(
        controller.directory().ports.sockets().map(|socket| socket.as_fd()),
    ))?;
    expect(link, &Step::Running)?;
    // Without the links, the successor attaches its programs anew, which resets many devices.
    let _ = link.send_descriptors(&Vec::from_iter(controller.engines_mut().0.xdp_links()));
    Ok(())
}

fn rows(
    controller: &mut Controller<Workers>,
    member: Option<&Arc<ClusterMember>>,
    most: usize,
) -> io::Result<Rows> {
    let (rows, complete) = controller.rows_for_successor(most).map_err(io::Error::other)?;
    let lease_state = member.map(|member| member.lease_state());
    Ok(Rows { rows, complete, draining: controller.directory().draining, lease_state })
}

fn expect(link: &mut UpgradeLink, step: &Step) -> io::Result<()> {
    if link.receive::<Step>()? == *step { Ok(()) } else { Err(out_of_turn()) }
}

fn out_of_turn() -> io::Error {
    io::Error::other("the successor spoke out of turn")
}
