//! Bencode as SIP proxies write it, with keys in any order and sometimes repeated. The bencode
//! crates keep one value per key, which would hide a key that a SIP sender has injected.

use std::io::Write;

use serde_json::{Map, Value};

/// Real requests nest only three levels deep.
const MAX_DEPTH: usize = 16;

/// Calls `visit` for each string and number in a dictionary, with the keys that lead to it.
pub fn walk<'a>(mut bytes: &'a [u8], visit: &mut impl FnMut(&[&'a [u8]], &'a [u8])) -> Option<()> {
    value(&mut bytes, &mut Vec::new(), 0, visit)
}

fn value<'a>(
    bytes: &mut &'a [u8],
    path: &mut Vec<&'a [u8]>,
    depth: usize,
    visit: &mut impl FnMut(&[&'a [u8]], &'a [u8]),
) -> Option<()> {
    match *bytes.first()? {
        kind @ (b'd' | b'l') if depth < MAX_DEPTH => {
            *bytes = &bytes[1..];
            while *bytes.first()? != b'e' {
                let outer = path.len();
                if kind == b'd' {
                    path.push(string(bytes)?);
                }
                value(bytes, path, depth + 1, visit)?;
                path.truncate(outer);
            }
            *bytes = &bytes[1..];
        }
        b'i' => {
            let digits = &until(bytes, b'e')?[1..];
            str::from_utf8(digits).ok()?.parse::<i64>().ok()?;
            visit(path, digits);
        }
        _ => visit(path, string(bytes)?),
    }
    Some(())
}

fn string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length: usize = str::from_utf8(until(bytes, b':')?).ok()?.parse().ok()?;
    bytes.split_off(..length)
}

fn until<'a>(bytes: &mut &'a [u8], end: u8) -> Option<&'a [u8]> {
    let length = bytes.iter().position(|&byte| byte == end)?;
    Some(&bytes.split_off(..=length)?[..length])
}

/// Writes `fields` and one `raw` entry, sorted. Nulls are left out.
pub fn write_dictionary(
    fields: &Map<String, Value>,
    mut raw: Option<(&str, &[u8])>,
    out: &mut Vec<u8>,
) {
    let write_raw = |(key, bytes): (&str, &[u8]), out: &mut Vec<u8>| {
        [key.as_bytes(), bytes].into_iter().for_each(|part| write_string(part, out))
    };
    out.push(b'd');
    for (key, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
        raw.take_if(|(own, _)| *own < key.as_str())
            .into_iter()
            .for_each(|entry| write_raw(entry, out));
        write_string(key.as_bytes(), out);
        write(value, out);
    }
    raw.into_iter().for_each(|entry| write_raw(entry, out));
    out.push(b'e');
}

fn write(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Object(fields) => write_dictionary(fields, None, out),
        Value::Array(items) => {
            out.push(b'l');
            items.iter().for_each(|item| write(item, out));
            out.push(b'e');
        }
        Value::Number(number) => _ = write!(out, "i{number}e"),
        Value::String(text) => write_string(text.as_bytes(), out),
        Value::Bool(_) | Value::Null => write_string(value.to_string().as_bytes(), out),
    }
}

fn write_string(bytes: &[u8], out: &mut Vec<u8>) {
    let _ = write!(out, "{}:", bytes.len());
    out.extend(bytes);
}
