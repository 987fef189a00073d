//! The control thread. It alone touches the directory, so batches take effect one after another.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use talkburst_dataplane::Clock;
use talkburst_dataplane::worker::Workers;
use tokio::sync::mpsc::Receiver;

use super::{Exit, host};
use crate::core::api::command::{Command, MAX_BATCH};
use crate::core::controller::Controller;
use crate::runtime::{BatchReply, ControlHandle, Job, NodeError, StopCause};

/// How often the workers are checked, and a port that was in use is tried again.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Serves until the node is to end.
pub fn run(
    mut controller: Controller<Workers>,
    mut inbox: Receiver<Job>,
    handle: &ControlHandle,
) -> Result<Exit, NodeError> {
    let (mut next_round, mut put_back) = (Clock.now(), None);
    let ending = loop {
        if let Some(ending) = handle.ending.get() {
            break ending;
        }
        controller.engines_mut().0.check()?;
        handle.health.note_turn(controller.is_standby(), controller.directory().draining);
        controller.follow_wall_clock(host::wall_clock_origin());
        controller.set_now(Clock.now());
        if controller.now() >= next_round {
            next_round = controller.now() + CHECK_INTERVAL;
            controller.engines_mut().0.ping()?;
            controller.declare_deferred();
            if controller.directory().ports.missing().1.is_some() {
                let _ = controller.bind_missing();
            }
        }
        // A tick fails only if a worker has failed, which the next check reports.
        let Ok(()) = controller.tick() else { continue };
        match put_back.take().or_else(|| inbox.try_recv().ok()) {
            Some(Job::Other(job)) => job(&mut controller),
            Some(Job::Batch(batch, reply)) => {
                put_back = execute_together(&mut controller, (batch, reply), &mut inbox)
            }
            None => thread::park_timeout(
                controller.deadline().map_or(next_round, |own| own.min(next_round)) - Clock.now(),
            ),
        }
    };
    // The state writer logs any failure, and every acknowledged command is stored already.
    let _ = controller.read_events().and_then(|()| controller.save());
    drop(inbox);
    let stopped = controller.into_engines().stop();
    handle.drop_exit_guard();
    match ending {
        StopCause::Failed(cause) => Err(NodeError::Host(cause.clone())),
        StopCause::Asked => Ok(stopped.map(|()| Exit::Stopped)?),
        StopCause::Replaced => Ok(stopped.map(|()| Exit::Replaced)?),
        StopCause::LeaseLost => Ok(stopped.map(|()| Exit::Deposed)?),
    }
}

/// Runs a batch together with the batches queued directly behind it. Returns the job that follows
/// them.
fn execute_together(
    controller: &mut Controller<Workers>,
    first: (Arc<[Command]>, BatchReply),
    inbox: &mut Receiver<Job>,
) -> Option<Job> {
    let (mut size, mut jobs) = (first.0.len(), vec![first]);
    let next = loop {
        match inbox.try_recv().ok() {
            // Batches are merged only to share a write to the store. Without a store they run one
            // by one, so that each pause of the workers stays short.
            Some(Job::Batch(batch, reply))
                if controller.has_store() && size + batch.len() <= MAX_BATCH / 10 =>
            {
                size += batch.len();
                jobs.push((batch, reply));
            }
            other => break other,
        }
    };
    let results = controller.execute_all(&Vec::from_iter(jobs.iter().map(|(batch, _)| &**batch)));
    jobs.into_iter().zip(results).for_each(|((_, reply), result)| _ = reply.send(result));
    next
}
