//! Buffers for the messages that the engine writes itself.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use crate::wire::floor::Composer;

/// A message holds its buffer until its last copy is sent, on any worker.
const SHEETS: usize = 4096;

#[derive(Debug, Default)]
pub struct Stationery {
    sheets: VecDeque<BytesMut>,
}

impl Stationery {
    /// Allocates the buffers, if that has not been done. A node without floors never needs them.
    pub fn stock(&mut self) {
        self.sheets.resize_with(SHEETS, || {
            let mut sheet = BytesMut::with_capacity(Composer::MAX_LEN);
            // The first split allocates the reference count; have that behind us.
            drop(sheet.split_to(0));
            sheet
        });
    }

    /// `write` takes its message out of the buffer. `None` if every buffer is in use.
    pub fn write(&mut self, write: impl FnOnce(&mut BytesMut) -> Bytes) -> Option<Bytes> {
        // The oldest is nearly always free.
        for _ in 0..self.sheets.len() {
            self.sheets.rotate_left(1);
            let sheet = self.sheets.back_mut()?;
            if sheet.try_reclaim(Composer::MAX_LEN) {
                return Some(write(sheet));
            }
        }
        None
    }
}
