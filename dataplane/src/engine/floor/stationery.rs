//! Buffers for the datagrams that the engine writes itself.

use std::collections::VecDeque;

use bytes::BytesMut;

use crate::wire::{MAX_PACKET, srtcp};

const SHEET_SIZE: usize = MAX_PACKET + srtcp::MAX_OVERHEAD;

#[derive(Debug)]
pub struct Stationery {
    size: usize,
    sheets: VecDeque<BytesMut>,
}

impl Stationery {
    pub fn new(size: usize) -> Self {
        Self { size, sheets: VecDeque::new() }
    }

    /// Allocates the buffers, if that has not been done. A node without floors never needs them.
    pub fn stock(&mut self) {
        self.sheets.resize_with(self.size, || {
            let mut sheet = BytesMut::with_capacity(SHEET_SIZE);
            // The first split allocates the reference count; have that behind us.
            drop(sheet.split_to(0));
            sheet
        });
    }

    /// `write` is given an empty buffer, and splits its datagram off. `None` if all are in use.
    pub fn write<R>(&mut self, write: impl FnOnce(&mut BytesMut) -> R) -> Option<R> {
        // The oldest is nearly always free.
        for _ in 0..self.sheets.len() {
            self.sheets.rotate_left(1);
            let sheet = self.sheets.back_mut()?;
            sheet.clear();
            if sheet.try_reclaim(SHEET_SIZE) {
                return Some(write(sheet));
            }
        }
        None
    }
}
