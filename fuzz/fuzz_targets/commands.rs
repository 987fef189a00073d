//! A file of commands, one a line, in any of the encodings that are read.

#![no_main]

use talkburst_control::command::Command;
use talkburst_control::{Simulation, text};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = Command::parse_batch(bytes);
    let Ok(text) = text::decode(bytes) else { return };
    let mut node = Simulation::new(2, Default::default());
    node.keep_state();
    for (_, command) in text.lines().flat_map(Command::parse_timed) {
        let _ = node.execute(&[command]);
    }
    let ports = node.open_ports();
    node.restart(1);
    assert!(node.open_ports() <= ports);
});
