//! A file whose writes can be deferred in memory.
//!
//! Opening a database writes to it, and repairs what it can. If the node then refuses the database,
//! the file must be left as it was found.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

/// Clones refer to the same file.
#[derive(Clone, Debug)]
pub struct DeferredFile(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    file: File,
    held: Mutex<Option<Vec<DeferredWrite>>>,
}

#[derive(Debug)]
enum DeferredWrite {
    Write(u64, Vec<u8>),
    SetLen(u64),
    Sync,
}

impl DeferredFile {
    pub fn new(file: File) -> Self {
        Self(Arc::new(Shared { file, held: Mutex::new(Some(Vec::new())) }))
    }

    /// Applies the deferred writes in order. Later writes go straight to the file.
    pub fn apply_deferred(&self) -> io::Result<()> {
        let mut held = self.held();
        held.iter().flatten().try_for_each(|step| self.carry_out(step))?;
        *held = None;
        Ok(())
    }

    fn held(&self) -> MutexGuard<'_, Option<Vec<DeferredWrite>>> {
        self.0.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self, step: DeferredWrite) -> Result<(), BackendError> {
        match &mut *self.held() {
            Some(held) => held.push(step),
            None => self.carry_out(&step)?,
        }
        Ok(())
    }

    fn carry_out(&self, step: &DeferredWrite) -> io::Result<()> {
        match *step {
            DeferredWrite::Write(offset, ref bytes) => self.0.file.write_all_at(bytes, offset),
            DeferredWrite::SetLen(length) => self.0.file.set_len(length),
            DeferredWrite::Sync => self.0.file.sync_data(),
        }
    }
}

impl StorageBackend for DeferredFile {
    fn len(&self) -> Result<u64, BackendError> {
        let grow = |length: u64, step: &DeferredWrite| match *step {
            DeferredWrite::Write(offset, ref bytes) => length.max(offset + bytes.len() as u64),
            DeferredWrite::SetLen(length) => length,
            DeferredWrite::Sync => length,
        };
        Ok(self.held().iter().flatten().fold(self.0.file.metadata()?.len(), grow))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let end = offset + out.len() as u64;
        match self.0.file.read_exact_at(out, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && end <= self.len()? => {
                let stored = self.0.file.metadata()?.len().saturating_sub(offset) as usize;
                self.0.file.read_exact_at(&mut out[..stored], offset)?;
                out[stored..].fill(0);
            }
            read => read?,
        }
        for step in self.held().iter().flatten() {
            match *step {
                DeferredWrite::Write(at, ref bytes)
                    if at < end && offset < at + bytes.len() as u64 =>
                {
                    let (from, to) = (at.max(offset), end.min(at + bytes.len() as u64));
                    let part = &bytes[(from - at) as usize..(to - at) as usize];
                    out[(from - offset) as usize..(to - offset) as usize].copy_from_slice(part);
                }
                DeferredWrite::SetLen(length) if length < end => {
                    out[length.saturating_sub(offset) as usize..].fill(0)
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.take(DeferredWrite::SetLen(length))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.take(DeferredWrite::Sync)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.take(DeferredWrite::Write(offset, bytes.to_vec()))
    }
}
