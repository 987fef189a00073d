//! The kernel path: XDP programs that drop, forward and fan out the steady part of a stream.
//!
//! The programs are a [`FlowCache`](crate::engine::FlowCache) of the engines' decisions. This module
//! loads them, and each worker fills its own part of their maps through a [`KernelCache`].

mod cache;
mod layout;
mod memory;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use arc_swap::ArcSwap;

pub(crate) use cache::KernelCache;

use super::bpf::{Aligned, Map, MapKind, Program, ProgramKind, code};
use super::paths::Paths;
use memory::WorkerMemory;

static OBJECT: &Aligned<[u8]> = &Aligned(*include_bytes!("program.bpf.o"));

/// The loaded programs and their maps.
#[derive(Debug)]
pub struct KernelPath {
    /// The program for each device to run.
    pub forward: Program,
    keys: Arc<Map>,
    flows: Map,
    copies: Map,
    shared: Map,
    cpus: Map,
    rings: Vec<Map>,
    /// The kernel empties a map of maps when its last descriptor is closed.
    _maps_of_maps: [Map; 2],
    _tracepoint: OwnedFd,
}

impl KernelPath {
    /// Loads the programs for these devices, without attaching them.
    pub fn load(devices: &[u32], workers: usize) -> io::Result<Self> {
        let array = |size, entries| Map::new(MapKind::MappedArray, size, entries);
        let keys = Map::new(
            MapKind::Hash { key_size: size_of::<layout::Key>() },
            4,
            workers * layout::FLOWS,
        )?;
        let flows = array(size_of::<layout::Flow>(), workers * layout::FLOWS)?;
        let copies = array(size_of::<layout::Copy>(), workers * layout::COPIES)?;
        let shared = array(size_of::<layout::Shared>(), 1)?;
        let cpus = array(size_of::<layout::Cpu>(), layout::CPUS)?;
        let mut maps = vec![
            ("keys", &keys),
            ("flows", &flows),
            ("copies", &copies),
            ("shared", &shared),
            ("cpus", &cpus),
        ];
        let count = Program::load(ProgramKind::Tracepoint, &code(OBJECT, "count", &maps)?)?;
        let address = Program::load(ProgramKind::DeviceMap, &code(OBJECT, "address", &maps)?)?;

        let mut targets = Vec::new();
        for (&device, clones) in
            devices.iter().flat_map(|own| layout::clone_counts().map(move |count| (own, count)))
        {
            let target = Map::new(MapKind::Devices, size_of::<[u32; 2]>(), clones)?;
            (0..clones as u32)
                .try_for_each(|index| target.insert(&index, &address.on_device(device)))?;
            targets.push(target);
        }
        let rings = (0..workers).map(|_| Map::new(MapKind::Ring, 0, layout::RING_SIZE));
        let rings = rings.collect::<io::Result<Vec<_>>>()?;
        let maps_of_maps = [Map::of_maps(&rings)?, Map::of_maps(&targets)?];
        maps.extend(["rings", "targets"].into_iter().zip(&maps_of_maps));
        Ok(Self {
            forward: Program::load(ProgramKind::Device, &code(OBJECT, "forward", &maps)?)?,
            _tracepoint: count.attach_to_tracepoint(c"xdp_devmap_xmit")?,
            keys: keys.into(),
            flows,
            copies,
            shared,
            cpus,
            rings,
            _maps_of_maps: maps_of_maps,
        })
    }

    /// One worker's part of the maps.
    pub fn cache(&self, worker: usize, paths: Arc<ArcSwap<Paths>>) -> io::Result<KernelCache> {
        let memory = WorkerMemory::map(self, worker)?;
        Ok(KernelCache::new(worker, memory, self.keys.clone(), paths))
    }
}
