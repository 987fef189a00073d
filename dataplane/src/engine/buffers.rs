//! Buffers for the datagrams that the engine writes itself.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use crate::wire::{MAX_PACKET, srtcp};

const SHEET_SIZE: usize = MAX_PACKET + srtcp::MAX_OVERHEAD;

#[derive(Debug)]
pub struct Stationery {
    count: usize,
    sheet_size: usize,
    sheets: VecDeque<BytesMut>,
}

impl Stationery {
    /// Each has room for a datagram.
    pub fn new(count: usize) -> Self {
        Self::of_size(count, SHEET_SIZE)
    }

    pub fn of_size(count: usize, sheet_size: usize) -> Self {
        Self { count, sheet_size, sheets: VecDeque::new() }
    }

    /// Allocates the buffers, if that has not been done. A node without floors never needs them.
    pub fn stock(&mut self) {
        self.sheets.resize_with(self.count, || {
            let mut sheet = BytesMut::with_capacity(self.sheet_size);
            // The first split allocates the reference count; have that behind us.
            drop(sheet.split_to(0));
            sheet
        });
    }

    /// `bytes` must fit a sheet. `None` if all are in use.
    pub fn copy(&mut self, bytes: &[u8]) -> Option<Bytes> {
        self.write(|sheet| {
            sheet.extend_from_slice(bytes);
            sheet.split().freeze()
        })
    }

    /// `write` is given an empty buffer, and splits its datagram off. `None` if all are in use.
    pub fn write<R>(&mut self, write: impl FnOnce(&mut BytesMut) -> R) -> Option<R> {
        // The oldest is nearly always free.
        for _ in 0..self.sheets.len() {
            self.sheets.rotate_left(1);
            let sheet = self.sheets.back_mut()?;
            sheet.clear();
            if sheet.try_reclaim(self.sheet_size) {
                return Some(write(sheet));
            }
        }
        None
    }
}
