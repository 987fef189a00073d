//! A capture file, through the tools' own source: links, tunnels, fragments, SDP and AMR.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the tools use the rest")]

#[path = "../../tools/src/pcap/mod.rs"]
mod pcap;
#[path = "../../tools/src/rtp/mod.rs"]
mod rtp;

use std::io::Write;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    let analysis = pcap::Input::open(file.path()).and_then(|input| rtp::StreamAnalysis::of(&input));
    analysis
        .iter()
        .flat_map(|analysis| &analysis.streams)
        .for_each(|stream| _ = (stream.is_audio(), stream.clock_rate()));
});
