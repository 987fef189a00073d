//! A run of ng requests, parted by zero bytes: bencode, JSON, flags and SDP.

#![no_main]

use talkburst_control::Simulation;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut node = Simulation::new(1, Default::default());
    node.keep_state();
    for request in bytes.split(|&byte| byte == 0) {
        node.ng([127, 0, 0, 1].into(), request);
    }
    let ports = node.open_ports();
    node.restart(1);
    assert_eq!(node.open_ports(), ports);
});
