//! Converts between RTP payloads and audio files.

pub mod tracks;
pub mod wav;
