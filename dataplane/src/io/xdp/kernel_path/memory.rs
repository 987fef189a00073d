//! One worker's view of the maps, which it reads and writes without a system call.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::KernelPath;
use super::layout::{COPIES, CPUS, Copy, Cpu, FLOWS, Flow, RING_SIZE, Record, Shared};
use crate::io::mapping::Mapping;

/// A record's length has this bit while a program is still writing the record.
const UNFINISHED: u32 = 1 << 31;
const RECORD_HEADER: usize = 8;

#[derive(Debug)]
pub struct WorkerMemory {
    flows: Mapping,
    copies: Mapping,
    shared: Mapping,
    cpus: Mapping,
    consumer: Mapping,
    /// The producer's page, and then the ring twice, so that no record wraps.
    ring: Mapping,
    page: usize,
}

impl WorkerMemory {
    pub fn map(path: &KernelPath, worker: usize) -> io::Result<Self> {
        let part = |map: &super::Map, size: usize| {
            Mapping::shared(map.fd.as_fd(), (worker * size) as u64, size)
        };
        let (ring, page) = (path.rings[worker].fd.as_fd(), rustix::param::page_size());
        Ok(Self {
            flows: part(&path.flows, FLOWS * size_of::<Flow>())?,
            copies: part(&path.copies, COPIES * size_of::<Copy>())?,
            shared: Mapping::shared(path.shared.fd.as_fd(), 0, page)?,
            cpus: Mapping::shared(path.cpus.fd.as_fd(), 0, CPUS * size_of::<Cpu>())?,
            consumer: Mapping::shared(ring, 0, page)?,
            ring: Mapping::read_only(ring, page as u64, page + 2 * RING_SIZE)?,
            page,
        })
    }

    #[inline]
    pub fn flows(&self) -> &[Flow; FLOWS] {
        // SAFETY: the mapping is that long, and every field is atomic and valid as zero.
        unsafe { &*self.flows.as_ptr().cast() }
    }

    #[inline]
    pub fn shared(&self) -> &Shared {
        // SAFETY: as above.
        unsafe { &*self.shared.as_ptr().cast() }
    }

    pub fn cpus(&self) -> &[Cpu; CPUS] {
        // SAFETY: as above.
        unsafe { &*self.cpus.as_ptr().cast() }
    }

    pub fn copies(&self) -> &[Copy; COPIES] {
        // SAFETY: the mapping is that long, zero is valid for every field, and only `self` writes.
        unsafe { &*self.copies.as_ptr().cast() }
    }

    pub fn set_copy(&mut self, index: usize, copy: Copy) {
        assert!(index < COPIES);
        // SAFETY: the entry is in the mapping, and no program reads it while its flow is off.
        unsafe { self.copies.as_ptr().cast::<Copy>().add(index).write(copy) }
    }

    /// Reads every record that a program has begun by now.
    #[inline]
    pub fn read_records(&mut self, mut take: impl FnMut(Record)) {
        // SAFETY: each of the two pages begins with its position.
        let [consumer, producer] =
            [&self.consumer, &self.ring].map(|page| unsafe { &*page.as_ptr().cast::<AtomicU64>() });
        let (start, end) = (consumer.load(Relaxed), producer.load(Acquire));
        for position in (start..end).step_by(RECORD_HEADER + size_of::<Record>()) {
            // SAFETY: the offset is within the first of the ring's two mappings.
            let header =
                unsafe { self.ring.as_ptr().add(self.page + position as usize % RING_SIZE) };
            // A program cannot be pre-empted, so it finishes within nanoseconds.
            // SAFETY: a record begins with its aligned length.
            while unsafe { &*header.cast::<AtomicU32>() }.load(Acquire) & UNFINISHED != 0 {
                std::hint::spin_loop();
            }
            // SAFETY: the record is finished, and stays until the consumer's position has passed it.
            take(unsafe { header.add(RECORD_HEADER).cast::<Record>().read() });
        }
        if start != end {
            consumer.store(end, Release);
        }
    }
}
