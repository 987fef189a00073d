//! Reads text files as people save them.

/// A file that is not text in any encoding that can be told for certain.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("this line is neither UTF-8 nor UTF-16; save the file as UTF-8")]
pub struct NotText {
    /// The first line that could not be read, from 1.
    pub line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let mut text = String::new();
    let whole = match bytes {
        // Without a mark, UTF-16 shows by the zero half of its first character, which is ASCII.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes, &mut text),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes, &mut text),
        _ => bytes.utf8_chunks().next().is_none_or(|chunk| {
            text.push_str(chunk.valid());
            chunk.invalid().is_empty()
        }),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find('\0').or((!whole).then_some(text.len())) {
        Some(offset) => Err(NotText { line: line_of(&text, offset) }),
        None => Ok(text),
    }
}

/// The line, from 1, that a byte of `text` is on.
pub(crate) fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// Appends as much as is valid, and says whether that was all.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16, text: &mut String) -> bool {
    let (pairs, rest) = bytes.as_chunks();
    let mut characters = char::decode_utf16(pairs.iter().copied().map(unit));
    characters.all(|character| character.map(|character| text.push(character)).is_ok())
        && rest.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_form_gives_the_same_text() {
        let clean = "ue = \"Zürich-1\"\nhold = true\n";
        for text in [clean, &clean.replace('\n', "\r\n"), &clean.replace('\n', "\r")] {
            for text in [text, &format!("\u{feff}{text}")] {
                let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
                for bytes in
                    [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
                {
                    assert_eq!(decode(&bytes).unwrap(), clean);
                }
            }
        }
    }

    #[test]
    fn a_code_page_is_not_guessed_at() {
        assert_eq!(decode(b"a\r\nZ\xfcrich"), Err(NotText { line: 2 }));
        assert_eq!(decode(b"\xff\xfe\0\0a\0\0\0"), Err(NotText { line: 1 }));
    }
}
