//! Writes what each UE heard in a replay to audio files, with the silences between bursts.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use audio_codec_algorithms::{decode_alaw, decode_ulaw};
use hound::WavWriter;
use talkburst_control::Payload;
use talkburst_control::command::{Id, PutGroup};
use talkburst_dataplane::wire::RtpHeader;

use super::wav::{G711_WAV, RATE};
use crate::rtp::amr::{self, Amr};
use crate::rtp::codec_name;

/// A longer silence is shortened to this, so that a wrong timestamp cannot fill the disk.
const MAX_SILENCE: Duration = Duration::from_secs(60);
/// A packet's timestamp is ignored if it is more than this many seconds from the packet's arrival.
const MAX_DRIFT: f64 = 2.0;
/// How many packets are held back before writing, so that late ones can be put in order.
const REORDER: usize = 16;

#[derive(Clone, Copy)]
pub enum Encoding {
    G711(fn(u8) -> i16),
    Amr(Amr),
    /// Telephone events and comfort noise.
    NotSpeech,
    Unknown,
}

/// The audio files of one replay, all in one folder.
pub struct Recordings {
    folder: PathBuf,
    /// The key is the UE, the call if the UE hears several at once, and the file extension.
    tracks: BTreeMap<(Id, Option<Id>, &'static str), Track>,
    unknown: u64,
}

/// One audio file. A position in it counts samples for G.711, and frames for AMR.
struct Track {
    path: PathBuf,
    file: Sink,
    per_second: f64,
    /// The last packet's SSRC, RTP timestamp and position. The next packet is placed relative to
    /// it.
    anchor: Option<(u32, u32, f64)>,
    waiting: BTreeMap<u64, (Encoding, Vec<u8>)>,
    written: u64,
    packets: u64,
}

enum Sink {
    Wav(WavWriter<BufWriter<File>>),
    Amr(BufWriter<File>),
}

impl Encoding {
    /// Uses what the capture says about the payload type, or else the group's `codec`.
    pub fn of(payload: Option<&Payload>, group: Option<&PutGroup>, payload_type: u8) -> Self {
        let of_group = group.filter(|group| {
            group.payload_type.is_none_or(|own| own.get() == u32::from(payload_type))
        });
        let name = payload.map(codec_name).or_else(|| Some(of_group?.codec.as_ref()?.to_string()));
        let name =
            name.filter(|_| group.is_none_or(|group| group.srtp != Some(true))).unwrap_or_default();
        match name.split_once(';').map_or((&name[..], false), |(name, _)| (name, true)) {
            ("PCMU", _) => Self::G711(decode_ulaw),
            ("PCMA", _) => Self::G711(decode_alaw),
            (name @ ("AMR" | "AMR-WB"), octet_aligned) => {
                Self::Amr(Amr { wideband: name == "AMR-WB", octet_aligned })
            }
            ("TELEPHONE-EVENT" | "CN", _) => Self::NotSpeech,
            _ => Self::Unknown,
        }
    }
}

impl Recordings {
    pub fn new(folder: &Path) -> anyhow::Result<Self> {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the folder {}", folder.display()))?;
        Ok(Self { folder: folder.to_owned(), tracks: BTreeMap::new(), unknown: 0 })
    }

    pub fn add(
        &mut self,
        (ue, call): (&Id, Option<&Id>),
        encoding: Encoding,
        at: Duration,
        header: RtpHeader,
        payload: &[u8],
    ) -> anyhow::Result<()> {
        let (extension, clock_rate) = match encoding {
            Encoding::G711(_) => ("wav", RATE),
            Encoding::Amr(amr) if amr.frames(payload).is_some() => {
                (if amr.wideband { "awb" } else { "amr" }, amr.clock_rate())
            }
            Encoding::NotSpeech => return Ok(()),
            Encoding::Amr(_) | Encoding::Unknown => {
                self.unknown += 1;
                return Ok(());
            }
        };
        let key = (ue.clone(), call.cloned(), extension);
        if !self.tracks.contains_key(&key) {
            let path = self.unused_path(ue, call, extension);
            let track = Track::create(&path, encoding)
                .with_context(|| format!("cannot write {}", path.display()))?;
            self.tracks.insert(key.clone(), track);
        }
        let track = self.tracks.get_mut(&key).expect("it was just made");
        let position = track.position_of(at, header, clock_rate);
        track.waiting.entry(position).or_insert_with(|| (encoding, payload.to_vec()));
        track.write(REORDER)
    }

    /// Closes the files. Returns the number of packets in each, and the number that were not
    /// written.
    pub fn finish(self) -> anyhow::Result<Vec<(u64, String)>> {
        let mut totals = Vec::new();
        for mut track in self.tracks.into_values() {
            track.write(0)?;
            let closed = match track.file {
                Sink::Wav(file) => file.finalize().map_err(anyhow::Error::from),
                Sink::Amr(mut file) => file.flush().map_err(anyhow::Error::from),
            };
            closed.with_context(|| format!("cannot write {}", track.path.display()))?;
            totals.push((track.packets, format!("written to {}", track.path.display())));
        }
        totals.push((self.unknown, "not written: encrypted, or neither G.711 nor AMR".to_owned()));
        Ok(totals)
    }

    /// Chooses a file name. Ids are free text, so they are sanitised to keep the file inside the
    /// folder, and numbered to keep two tracks from sharing a file.
    fn unused_path(&self, ue: &Id, call: Option<&Id>, extension: &str) -> PathBuf {
        let safe = |id: &Id| {
            String::from_iter(
                id.as_str()
                    .chars()
                    .take(48)
                    .map(|own| if own.is_ascii_alphanumeric() || own == '-' { own } else { '_' }),
            )
        };
        let stem = Vec::from_iter([ue].into_iter().chain(call).map(safe)).join("+");
        let mut paths = (1..).map(|number| {
            self.folder.join(if number == 1 {
                format!("{stem}.{extension}")
            } else {
                format!("{stem}.{number}.{extension}")
            })
        });
        paths
            .find(|path| self.tracks.values().all(|track| track.path != *path))
            .expect("there is no end of numbers")
    }
}

impl Track {
    fn create(path: &Path, encoding: Encoding) -> anyhow::Result<Self> {
        let mut file = BufWriter::new(File::create(path)?);
        let (file, per_second) = match encoding {
            Encoding::Amr(amr) => {
                writeln!(file, "#!{}", amr.name()).map(|()| (Sink::Amr(file), 50.0))?
            }
            _ => (Sink::Wav(WavWriter::new(file, G711_WAV)?), RATE.into()),
        };
        Ok(Self {
            path: path.to_owned(),
            file,
            per_second,
            anchor: None,
            waiting: BTreeMap::new(),
            written: 0,
            packets: 0,
        })
    }

    /// Returns a packet's position in the file. Within a stream the RTP timestamp decides, so that
    /// jitter is not heard. The first packet of a stream is placed by its time of arrival.
    fn position_of(&mut self, at: Duration, header: RtpHeader, clock_rate: u32) -> u64 {
        let arrival = at.as_secs_f64() * self.per_second;
        let by_timestamp = self.anchor.filter(|&(ssrc, ..)| ssrc == header.ssrc()).map(
            |(_, timestamp, position)| {
                position
                    + f64::from(header.timestamp().wrapping_sub(timestamp) as i32)
                        / f64::from(clock_rate)
                        * self.per_second
            },
        );
        let after_last = self
            .waiting
            .last_key_value()
            .map_or(0, |(&position, (encoding, payload))| position + length(*encoding, payload));
        let fresh = arrival.round().max(after_last as f64);
        let position = by_timestamp
            .filter(|position| (position - arrival).abs() < MAX_DRIFT * self.per_second)
            .unwrap_or(fresh);
        self.anchor = Some((header.ssrc(), header.timestamp(), position));
        position.round() as u64
    }

    /// Writes the waiting packets, except for the last `keep` of them.
    fn write(&mut self, keep: usize) -> anyhow::Result<()> {
        while self.waiting.len() > keep
            && let Some((position, (encoding, payload))) = self.waiting.pop_first()
        {
            let Some(silence) = position.checked_sub(self.written) else { continue };
            let silence =
                silence.min((MAX_SILENCE.as_secs_f64() * self.per_second) as u64) as usize;
            let written = match (&mut self.file, encoding) {
                (Sink::Wav(file), Encoding::G711(decode)) => {
                    let mut samples = std::iter::repeat_n(0, silence)
                        .chain(payload.iter().map(|&byte| decode(byte)));
                    samples
                        .try_for_each(|sample| file.write_sample(sample))
                        .map_err(anyhow::Error::from)
                }
                (Sink::Amr(file), Encoding::Amr(framing)) => {
                    let frames = framing.frames(&payload).unwrap_or_default().concat();
                    file.write_all(&[vec![amr::NO_DATA_FRAME; silence], frames].concat())
                        .map_err(anyhow::Error::from)
                }
                _ => Ok(()),
            };
            written.with_context(|| format!("cannot write {}", self.path.display()))?;
            (self.written, self.packets) =
                (position + length(encoding, &payload), self.packets + 1);
        }
        Ok(())
    }
}

fn length(encoding: Encoding, payload: &[u8]) -> u64 {
    if let Encoding::Amr(amr) = encoding {
        amr.frames(payload).unwrap_or_default().len() as u64
    } else {
        payload.len() as u64
    }
}
