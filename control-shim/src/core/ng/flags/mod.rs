//! Reads a request's flags. Each of rtpengine's is either done as rtpengine does it, or refused.

mod codecs;
mod edits;
mod mcptt;
mod support;

pub use edits::{OfferEdits, SentSession, edit_outgoing, loop_marker};
pub use mcptt::{Mcptt, check_repeats};
pub use support::check_support;

use std::net::IpAddr;

use super::wire::Request;
use crate::core::api::command::{Side, SourceCheck};
use crate::core::sdp::Sdp;

const OFF: [&str; 8] = ["off", "no", "false", "0", "none", "disable", "disabled", "default"];

/// Whether a request has a flag, and does not turn it off with its value.
fn is_set(request: &Request, name: &str) -> bool {
    request.word(name).is_some_and(|word| !OFF.contains(&word.as_str()))
}

/// Returns a request's SDP, without the parts that its flags remove.
pub fn sdp(request: &Request, warnings: &mut Vec<String>) -> Result<Sdp, String> {
    if is_set(request, "fragment") {
        return Err(support::refusal("fragment", "ICE"));
    }
    let body = request
        .all("sdp")
        .next()
        .filter(|body| !body.is_empty())
        .ok_or("No SDP body in message")?;
    let mut sdp = Sdp::parse(body).map_err(|error| error.to_string())?;
    check_support(request, &sdp, warnings)?;
    if sdp.remove_ice() && request.word("ice").as_deref() != Some("remove") {
        warnings.push("the node does not do ICE, and has removed it from the SDP".to_owned());
    }
    codecs::filter(request, &mut sdp);
    Ok(sdp)
}

/// The host that the request's SIP message came from.
pub fn received_from(request: &Request) -> Option<IpAddr> {
    let texts = request.all("received-from").filter_map(|text| str::from_utf8(text).ok());
    texts.filter_map(|text| text.parse::<IpAddr>().ok()).map(|ip| ip.to_canonical()).next()
}

/// Whether that host replaces those in the SDP. The later of the two flags wins.
pub fn uses_sip_source(request: &Request) -> bool {
    let flags =
        request.names().filter(|name| ["sip-source-address", "trust-address"].contains(name));
    flags.last() == Some("sip-source-address")
}

/// Where the author of a request's SDP may send from.
pub fn source_check(request: &Request) -> Option<SourceCheck> {
    (is_set(request, "media-handover").then_some(SourceCheck::Handover)).or(is_set(
        request,
        "asymmetric",
    )
    .then_some(SourceCheck::Asymmetric))
}

/// Whether the receiver of an offer is to get IPv4, if the request says.
pub fn asks_for_ipv4(request: &Request) -> Result<Option<bool>, String> {
    let bare = ["ip4", "ip6"].into_iter().find(|&name| request.has(name)).map(str::to_owned);
    match request.word("address-family").or(bare).as_deref() {
        None | Some("") => Ok(None),
        Some(family @ ("ip4" | "ip6")) => Ok(Some(family == "ip4")),
        Some(_) => Err("`address-family`: expected IP4 or IP6".to_owned()),
    }
}

/// The to-tag by which a delete names a fork. A proxy that leaves its flags to the node always sends
/// the tag, which then counts only with the flag `to-tag`.
pub fn deleted_tag(request: &Request) -> Result<Option<&str>, String> {
    let counts = !request.has("rtpp-flags") || request.all("to-tag").any(<[u8]>::is_empty);
    Ok(request.text("to-tag")?.filter(|_| counts))
}

/// The sides that a request names for the offerer and for the answerer.
pub fn sides(request: &Request, warnings: &mut Vec<String>) -> [Option<Side>; 2] {
    let mut listed = request.options().filter_map(|(name, value)| match name {
        "internal" | "external" => Some(name.to_owned()),
        _ => (name == "direction").then_some(value),
    });
    ["from-interface", "to-interface"].map(|own| {
        let name = request.word(own).or(listed.next()).or(request.word("interface"))?;
        Some(match name.as_str() {
            "core" | "internal" => Side::Core,
            "access" | "external" => Side::Access,
            _ => {
                warnings.push(format!("there is no interface {name:?}, only `access` and `core`"));
                Side::Access
            }
        })
    })
}

/// The RTP profile that a request asks for. Kamailio's manual lets it be given a word at a time.
fn profile(request: &Request) -> Option<String> {
    let (mut secure, mut feedback, mut whole) = (None, None, request.word("transport-protocol"));
    for name in request.names() {
        match name {
            "rtp" | "srtp" => secure = Some(name == "srtp"),
            "avp" | "avpf" => feedback = Some(name == "avpf"),
            _ if name.contains("rtp/") => whole = Some(name.to_owned()),
            _ => {}
        }
    }
    let letter = |is_there, letter| if is_there == Some(true) { letter } else { "" };
    let built = secure
        .or(feedback)
        .map(|_| format!("rtp/{}avp{}", letter(secure, "s"), letter(feedback, "f")));
    whole.or(built).filter(|word| word != "accept").map(|word| word.to_ascii_uppercase())
}
