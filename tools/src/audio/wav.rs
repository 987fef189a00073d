//! Reads a WAV file as G.711, and records G.711 to a WAV file.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

use anyhow::{Context, ensure};
use audio_codec_algorithms::{decode_alaw, decode_ulaw, encode_ulaw};
use hound::{SampleFormat, WavReader, WavSpec, WavWriter};

pub const RATE: u32 = 8000;
pub const G711_WAV: WavSpec = WavSpec {
    channels: 1,
    sample_rate: RATE,
    bits_per_sample: 16,
    sample_format: SampleFormat::Int,
};
/// The payload types of G.711 (RFC 3551).
pub const PCMU: u8 = 0;
const PCMA: u8 = 8;

/// A WAV file to which payloads are appended, without the pauses between them.
pub struct Recording(WavWriter<BufWriter<File>>);

/// Reads a WAV file, and converts it to PCMU with one channel at [`RATE`].
pub fn read_speech(path: &Path) -> anyhow::Result<Vec<u8>> {
    let speech = WavReader::open(path).map_err(anyhow::Error::from).and_then(|reader| {
        let WavSpec { channels, sample_rate, bits_per_sample, sample_format } = reader.spec();
        ensure!(sample_rate >= 1000, "its sample rate is {sample_rate}");
        let full_scale = 2f32.powi(i32::from(bits_per_sample) - 1);
        let samples: Result<Vec<f32>, _> = match sample_format {
            SampleFormat::Float => reader.into_samples().collect(),
            SampleFormat::Int => {
                reader.into_samples::<i32>().map(|level| Ok(level? as f32 / full_scale)).collect()
            }
        };
        let mono: Vec<_> = samples?.chunks(channels.into()).map(mean).collect();
        let speech: Vec<_> = resample(&mono, sample_rate)
            .map(|level| encode_ulaw((level * 32768.0).round() as i16))
            .collect();
        ensure!(!speech.is_empty(), "it contains no samples");
        Ok(speech)
    });
    speech.with_context(|| format!("cannot read {} as a PCM WAV file", path.display()))
}

/// Converts samples to [`RATE`]. Each output sample is the mean of the input samples that it
/// covers, which is a good enough low-pass filter for speech.
fn resample(samples: &[f32], rate: u32) -> impl Iterator<Item = f32> {
    let (from, to) = (rate as usize, RATE as usize);
    (0..samples.len() * to / from).map(move |index| {
        let first = index * from / to;
        mean(&samples[first..((index + 1) * from / to).max(first + 1)])
    })
}

fn mean(samples: &[f32]) -> f32 {
    samples.iter().sum::<f32>() / samples.len() as f32
}

impl Recording {
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let writer = WavWriter::create(path, G711_WAV);
        Ok(Self(writer.with_context(|| format!("cannot create {}", path.display()))?))
    }

    /// Appends a payload. Returns false, and writes nothing, if the payload is not G.711.
    pub fn add(&mut self, payload_type: u8, payload: &[u8]) -> anyhow::Result<bool> {
        let decode = match payload_type {
            PCMU => decode_ulaw,
            PCMA => decode_alaw,
            _ => return Ok(false),
        };
        let written = payload.iter().try_for_each(|&byte| self.0.write_sample(decode(byte)));
        // Flushing updates the WAV header, so the file is valid however the program ends.
        written.and_then(|()| self.0.flush()).context("cannot write the recording")?;
        Ok(true)
    }
}
