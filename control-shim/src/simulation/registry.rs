//! Clusters in virtual time, for the tests of what their nodes do together.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Simulation, Writes};
use crate::core::api::Name;
use crate::core::api::command::{Command, Id};
use crate::core::directory::registry::{ClusterRegistry, RegistryAnswer};
use crate::core::persist::{Key, Row};

/// A cluster registry in memory: every node's store, and the commands queued for each. Clones share
/// it.
#[doc(hidden)]
#[derive(Clone, Default)]
pub struct SimulatedRegistry(Rc<RefCell<BTreeMap<Id, SimulatedNode>>>);

type SimulatedNode = (Writes, Vec<Command>);

impl ClusterRegistry for SimulatedRegistry {
    fn look_up(&mut self, names: &[Name]) -> Result<RegistryAnswer, String> {
        let mut found = RegistryAnswer::default();
        for (node, (Writes(writes), _)) in self.0.borrow().iter() {
            let writes = writes.borrow();
            for (index, key) in names.iter().cloned().map(Key::Registry).enumerate() {
                let latest = writes.iter().flatten().rfind(|Row(own, _)| *own == key);
                let row = latest.and_then(|Row(_, value)| value.as_ref());
                found.rows.extend(row.map(|row| (index, node.clone(), row.to_string())));
            }
            found.whole.insert(node.clone());
        }
        Ok(found)
    }

    fn pass_on(&mut self, node: &Id, command: Command) -> Result<(), String> {
        self.0.borrow_mut().entry(node.clone()).or_default().1.push(command);
        Ok(())
    }
}

#[doc(hidden)]
impl Simulation {
    /// Adds an empty node to a cluster. All nodes have the same IP address, so each needs its own
    /// `ports`.
    pub fn join(&mut self, name: Id, registry: &SimulatedRegistry) {
        registry.0.borrow_mut().insert(name.clone(), (self.writes.clone(), Vec::new()));
        self.cluster = Some((name, registry.clone()));
        self.keep_state();
        self.rejoin_cluster();
    }

    /// Applies what the other nodes have written and forwarded.
    pub fn follow_registry(&mut self) {
        let Some((name, SimulatedRegistry(nodes))) = &self.cluster else { return };
        let commands = std::mem::take(&mut nodes.borrow_mut().entry(name.clone()).or_default().1);
        self.controller.sweep_registry(0, usize::MAX).expect("it is simulated");
        commands.into_iter().for_each(|command| _ = self.controller.execute(&[command]));
        self.flush();
    }

    pub(super) fn rejoin_cluster(&mut self) {
        let Some((name, registry)) = self.cluster.clone() else { return };
        let serial = (self.writes.0.borrow().len() as u32) << 8;
        self.controller.join_cluster(name, serial, Box::new(registry));
    }
}
