//! Converts RTP payloads of AMR and AMR-WB to their file format (RFC 4867, sections 4 and 5).

/// The bits in a frame of each type.
const NARROWBAND_BITS: [usize; 9] = [95, 103, 118, 134, 148, 159, 204, 244, 39];
const WIDEBAND_BITS: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
const SPEECH_LOST: usize = 14;
const NO_DATA: usize = 15;

/// A frame in the file format that stands for 20 ms without data.
pub const NO_DATA_FRAME: u8 = (NO_DATA as u8) << 3 | 0b100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Amr {
    pub wideband: bool,
    pub octet_aligned: bool,
}

impl Amr {
    pub const ALL: [Self; 4] = [
        Self { wideband: true, octet_aligned: false },
        Self { wideband: true, octet_aligned: true },
        Self { wideband: false, octet_aligned: false },
        Self { wideband: false, octet_aligned: true },
    ];

    pub fn name(self) -> &'static str {
        if self.wideband { "AMR-WB" } else { "AMR" }
    }

    pub fn clock_rate(self) -> u32 {
        if self.wideband { 16_000 } else { 8000 }
    }

    /// Returns a payload's frames in the file format. Returns `None` unless the payload's length is
    /// exactly what its table of contents says.
    pub fn frames(self, payload: &[u8]) -> Option<Vec<Vec<u8>>> {
        let mut bits = Bits { payload, at: 4, aligned: self.octet_aligned };
        let mut contents = Vec::new();
        loop {
            bits.align();
            let entry = bits.take(6)?;
            contents.push(entry & 0x7c);
            if entry & 0x80 == 0 {
                break;
            }
        }
        let frames = contents.into_iter().map(|header| {
            let length = self.frame_bits(usize::from(header >> 3))?;
            bits.align();
            let bytes = (0..length).step_by(8).map(|done| bits.take((length - done).min(8)));
            [Some(header)].into_iter().chain(bytes).collect()
        });
        frames.collect::<Option<_>>().filter(|_| bits.at.div_ceil(8) == payload.len())
    }

    fn frame_bits(self, frame_type: usize) -> Option<usize> {
        let sizes = if self.wideband { &WIDEBAND_BITS[..] } else { &NARROWBAND_BITS };
        let is_empty = frame_type == NO_DATA || self.wideband && frame_type == SPEECH_LOST;
        sizes.get(frame_type).copied().or(is_empty.then_some(0))
    }
}

struct Bits<'a> {
    payload: &'a [u8],
    at: usize,
    aligned: bool,
}

impl Bits<'_> {
    fn align(&mut self) {
        if self.aligned {
            self.at = self.at.next_multiple_of(8);
        }
    }

    /// Reads up to eight bits, and returns them in the high bits of a byte.
    fn take(&mut self, count: usize) -> Option<u8> {
        let (index, shift) = (self.at / 8, self.at % 8);
        self.at += count;
        let second = if shift + count > 8 { *self.payload.get(index + 1)? } else { 0 };
        let window = u16::from_be_bytes([*self.payload.get(index)?, second]) << shift;
        Some((window >> 8) as u8 & !0xffu8.unbounded_shr(count as u32))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_framings_give_the_same_stored_frames() {
        // A wideband comfort noise frame, then one without data.
        let stored = vec![vec![0x4c, 1, 2, 3, 4, 0xff], vec![NO_DATA_FRAME]];
        let [efficient, aligned, ..] = Amr::ALL;
        assert_eq!(efficient.frames(&[0xfc, 0xdf, 1, 2, 3, 4, 0xff]), Some(stored.clone()));
        assert_eq!(aligned.frames(&[0xf0, 0xcc, 0x7c, 1, 2, 3, 4, 0xff]), Some(stored));
        assert_eq!(
            efficient.frames(&[0xf4, 0xc0, 0x40, 0x80, 0xc1, 0x3f, 0xc0]),
            Some(vec![vec![0x4c, 1, 2, 3, 4, 0xff]])
        );
        assert_eq!(aligned.frames(&[0xf0, 0x4c, 1, 2, 3, 4]), None);
        assert_eq!(aligned.frames(&[0xf0, 0x4c, 1, 2, 3, 4, 5, 6]), None);
    }
}
