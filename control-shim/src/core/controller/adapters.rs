//! What an adapter may read from the controller, and what it may plug in: a clock, a store and a
//! cluster.
//!
//! Nothing here changes the tables. Only commands, ng requests and rows do that.

use std::time::Duration;

use talkburst_dataplane::Time;

use super::Controller;
use crate::core::api::Refusal;
use crate::core::api::command::{Command, Id};
use crate::core::directory::registry::ClusterRegistry;
use crate::core::directory::{Binder, Directory, Limits, WorkerAssignments};
use crate::core::engines::EngineSet;
use crate::core::ng::NgCounters;
use crate::core::persist::{Key, Store};
use crate::core::settings::Dialogs;

/// The state of the controller's parts other than the directory.
pub struct ControllerStatus {
    pub dialogs: usize,
    pub ng: NgCounters,
    pub store_writes: u64,
    pub store_failures: u64,
    /// Why the latest write to the store has failed.
    pub store_fault: Option<String>,
    /// Why some of the configuration file's declarations are not in force.
    pub config_fault: Option<String>,
}

impl<P: EngineSet> Controller<P> {
    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    pub fn status(&self) -> ControllerStatus {
        ControllerStatus {
            dialogs: self.ng.dialogs.len(),
            ng: self.ng.counters,
            store_writes: self.state_writer.writes,
            store_failures: self.state_writer.failures,
            store_fault: self.state_writer.fault.clone(),
            config_fault: self.deferred.fault.clone(),
        }
    }

    pub fn engines(&self) -> &P {
        &self.engines
    }

    /// Also returns the directory, which a driver needs to find the addresses of what the engines
    /// send.
    pub fn engines_mut(&mut self) -> (&mut P, &Directory) {
        (&mut self.engines, &self.directory)
    }

    /// Returns the engines. All else is dropped first, since a capture may hold the workers'
    /// receive buffers.
    pub fn into_engines(self) -> P {
        self.engines
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn set_now(&mut self, now: Time) {
        self.now = now;
    }

    /// Notes what [`Time::ZERO`] reads as on the wall clock now.
    pub fn follow_wall_clock(&mut self, origin: Duration) {
        self.journal.follow_wall_clock(origin);
    }

    /// Notes the code point that the sockets mark voice with.
    pub fn set_dscp(&mut self, dscp: u8) {
        self.ng.dscp = dscp;
    }

    /// Takes the settings that can change while the node runs.
    pub fn configure(&mut self, limits: Limits, dialogs: Dialogs) {
        (self.directory.limits, self.ng.settings) = (limits, dialogs);
    }

    /// Takes new settings and a file's declarations, which the new limits apply to. A refusal
    /// changes nothing.
    pub fn reload(
        &mut self,
        limits: Limits,
        dialogs: Dialogs,
        declared: Vec<Command>,
    ) -> Result<(), Refusal> {
        let before = std::mem::replace(&mut self.directory.limits, limits);
        self.declare(declared).inspect_err(|_| self.directory.limits = before)?;
        self.ng.settings = dialogs;
        Ok(())
    }

    pub fn set_draining(&mut self, draining: bool) {
        self.directory.draining = draining;
    }

    /// Joins a cluster. The trunk keys of this node's groups count up from `serial`, which must
    /// differ from that of any earlier process.
    pub fn join_cluster(&mut self, name: Id, serial: u32, registry: Box<dyn ClusterRegistry>) {
        (self.directory.cluster.name, self.directory.cluster.serial) = (Some(name), serial);
        self.registry = Some(registry);
    }

    /// Whether the node follows another process's rows, and so refuses every change.
    pub fn is_standby(&self) -> bool {
        self.state_writer.follows
    }

    /// Makes the node a standby until it [takes charge](Self::take_charge).
    pub fn become_standby(&mut self) {
        self.state_writer.follows = true;
    }

    pub fn has_store(&self) -> bool {
        self.state_writer.store.is_some()
    }

    /// Sets the store, and returns the previous one.
    pub fn replace_store(&mut self, store: Option<Box<dyn Store>>) -> Option<Box<dyn Store>> {
        std::mem::replace(&mut self.state_writer.store, store)
    }

    /// Marks rows to be written by the next save.
    pub fn mark_unsaved(&mut self, keys: impl IntoIterator<Item = Key>) {
        keys.into_iter().for_each(|key| self.state_writer.mark(key, self.now));
    }

    /// Gives a successor the limits of the SRTCP counters, which it would otherwise find in a store.
    pub fn mark_counters(&mut self) {
        self.state_writer.mark_counters(&self.directory, self.now);
    }

    /// Takes a predecessor's assignment of UEs to workers. It must come before any row.
    pub fn inherit_assignments(&mut self, assignments: WorkerAssignments) {
        self.directory.assignments = assignments;
    }

    /// Sets how ports are opened, and returns the previous binder.
    pub fn replace_binder(&mut self, binder: Binder) -> Binder {
        std::mem::replace(&mut self.directory.ports.binder, binder)
    }
}
