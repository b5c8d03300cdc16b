//! Reads small text files, however an editor saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Far beyond any real configuration or password; it stops a wrong path from filling memory.
const MAX_FILE_SIZE: u64 = 1 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. All line ends become `\n`.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    let text = decode(&bytes).map_err(io::Error::other)?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("it is not UTF-8 or UTF-16 text".to_owned());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes.to_vec()).map_err(|error| {
                let line = line_of(bytes, error.utf8_error().valid_up_to());
                format!("line {line} is not UTF-8 text")
            });
        }
    };
    let (pairs, rest) = bytes.as_chunks::<2>();
    let text: Option<String> =
        char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect();
    text.filter(|_| rest.is_empty()).ok_or_else(|| "it is damaged UTF-16 text".to_owned())
}

/// The number, from 1, of the line that holds a byte.
pub(super) fn line_of(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}
