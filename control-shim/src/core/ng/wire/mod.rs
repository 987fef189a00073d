//! The ng protocol's datagrams: a cookie, a space, and a dictionary in bencode or JSON.

mod bencode;
mod cookies;
mod request;

use serde_json::{Map, Value, json};

use crate::core::sdp::Sdp;

pub use cookies::Cookies;
pub use request::Request;

/// The most that a UDP datagram holds over IPv4.
const MAX_REPLY: usize = 65_507;

/// A reply. The SDP is kept separately, since it need not be UTF-8.
#[derive(Debug, Default)]
pub struct Reply {
    pub fields: Map<String, Value>,
    pub sdp: Option<Vec<u8>>,
}

/// Splits a datagram into its cookie and its payload. A datagram without a space cannot be
/// answered.
pub fn split(datagram: &[u8]) -> Option<(&[u8], &[u8])> {
    let space = datagram.iter().position(|&byte| byte == b' ')?;
    Some((&datagram[..space], &datagram[space + 1..])).filter(|(cookie, _)| !cookie.is_empty())
}

impl Reply {
    pub fn with_sdp(sdp: &Sdp) -> Self {
        Self { sdp: Some(sdp.to_bytes()), ..Self::ok(Value::Null) }
    }

    /// Success, with the fields of a JSON object.
    pub fn ok(fields: Value) -> Self {
        Self::default().with(json!({"result": "ok"})).with(fields)
    }

    pub fn error(reason: impl ToString) -> Self {
        Self::default().with(json!({"result": "error", "error-reason": reason.to_string()}))
    }

    pub fn with(mut self, fields: Value) -> Self {
        if let Value::Object(fields) = fields {
            self.fields.extend(fields);
        }
        self
    }

    /// The datagram that answers a request, in that request's encoding.
    pub fn encode(self, cookie: &[u8], payload: &[u8]) -> Vec<u8> {
        let mut datagram = [cookie, b" "].concat();
        if payload.starts_with(b"{") {
            let sdp = self.sdp.as_deref().map(|sdp| json!({"sdp": String::from_utf8_lossy(sdp)}));
            datagram.extend(
                Value::Object(self.with(sdp.unwrap_or_default()).fields).to_string().bytes(),
            );
        } else {
            bencode::write_dictionary(
                &self.fields,
                self.sdp.as_deref().map(|sdp| ("sdp", sdp)),
                &mut datagram,
            );
        }
        if datagram.len() > MAX_REPLY && cookie.len() < MAX_REPLY / 2 {
            return Self::error("The reply does not fit in a datagram").encode(cookie, payload);
        }
        datagram
    }
}
