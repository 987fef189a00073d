//! RTP, floor messages and SRTCP, each by itself.

#![no_main]

use bytes::BytesMut;
use talkburst_dataplane::wire::RtpHeader;
use talkburst_dataplane::wire::floor::{self, Field};
use talkburst_dataplane::wire::srtcp::{SrtcpKey, Indexes};

thread_local!(static KEY: SrtcpKey = SrtcpKey::derive([7; 16], [9; 12], &[1], &Indexes::default()));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for srtp in [false, true] {
        if let Ok(header) = RtpHeader::parse(bytes, srtp) {
            assert_eq!(header.to_bytes(), bytes[..RtpHeader::LEN]);
            header.payload(bytes);
        }
    }
    for message in floor::messages(bytes).flatten() {
        let _ = (
            message.indicator(),
            message.audio_ssrc(),
            message.pair(Field::PRIORITY),
            message.number(Field::PURPOSE),
        );
        message.users(Field::QUEUED_USERS).into_iter().flatten().for_each(drop);
    }
    KEY.with(|key| {
        let (mut sealed, mut plain) = (BytesMut::from(bytes), BytesMut::new());
        assert_eq!(key.open(bytes, &mut plain), None);
        if key.seal(&mut sealed).is_some() {
            assert!(key.open(&sealed, &mut plain).is_some() && plain == bytes);
        }
    });
});
