//! The peer decoder must survive any bytes, and what it accepts must survive a round trip.

#![no_main]

use protocols::peer::{decode, encode};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(message) = decode(data) {
        let mut bytes = Vec::new();
        encode(&message, &mut bytes).expect("a decoded message fits the limit");
        assert_eq!(decode(&bytes), Ok(message));
    }
});
