//! Reads a request's flags: the MCPTT flags, the SDP options, and those that the node does not
//! support.

mod mcptt;

pub use mcptt::{Mcptt, check_repeats};

use super::wire::Request;
use crate::core::api::command::{Side, SourceCheck};
use crate::core::sdp::Sdp;

const OFF: [&str; 8] = ["off", "no", "false", "0", "none", "disable", "disabled", "default"];

/// The unsupported options, as lists or single flags, each with the feature that it would need.
const UNSUPPORTED: [(&str, &str); 22] = [
    ("codec-transcode", "transcoding"),
    ("codec-mask", "transcoding"),
    ("codec-consume", "transcoding"),
    ("transcode", "transcoding"),
    ("always-transcode", "transcoding"),
    ("ptime", "transcoding"),
    ("inject-dtmf", "transcoding"),
    ("dtmf-security", "transcoding"),
    ("delay-buffer", "transcoding"),
    ("t.38", "a fax gateway"),
    ("t38", "a fax gateway"),
    ("ice-lite", "ICE"),
    ("webrtc", "ICE"),
    ("dtls", "DTLS"),
    ("osrtp", "SRTP to end at the node"),
    ("record-call", "recording"),
    ("siprec", "recording"),
    ("media-echo", "echoed media"),
    ("generate-rtcp", "RTCP reports of the node's own"),
    ("media-address", "an address for one call; --advertised-ip sets it for all"),
    ("rtcp-mux-accept", "rtcp-mux on one side only"),
    ("strip-extmap", "header extensions to be removed"),
];

/// Where the author of a request's SDP may send from.
pub fn source_check(request: &Request) -> Option<SourceCheck> {
    let has = |name| request.word(name).is_some_and(|word| !OFF.contains(&word.as_str()));
    (has("media-handover").then_some(SourceCheck::Handover))
        .or(has("asymmetric").then_some(SourceCheck::Asymmetric))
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

/// The to-tag by which a delete names a fork.
pub fn deleted_tag(request: &Request) -> Result<Option<&str>, String> {
    request.text("to-tag")
}

/// The sides of the offerer and of the answerer of a plain relay.
pub fn sides(request: &Request, warnings: &mut Vec<String>) -> [Side; 2] {
    let bare =
        request.names().filter(|name| ["internal", "external"].contains(name)).map(str::to_owned);
    let mut sides = request.list("direction").chain(bare).map(|name| match name.as_str() {
        "core" | "internal" => Side::Core,
        "access" | "external" => Side::Access,
        _ => {
            warnings.push(format!("there is no interface {name:?}, only `access` and `core`"));
            Side::Access
        }
    });
    [(); 2].map(|()| sides.next().unwrap_or_default())
}

/// Returns a request's SDP, without the parts that its flags remove.
pub fn sdp(request: &Request, warnings: &mut Vec<String>) -> Result<Sdp, String> {
    let body = request
        .all("sdp")
        .next()
        .filter(|body| !body.is_empty())
        .ok_or("No SDP body in message")?;
    let mut sdp = Sdp::parse(body).map_err(|error| error.to_string())?;
    check_support(request, &sdp)?;
    if sdp.remove_ice() && request.word("ice").as_deref() != Some("remove") {
        warnings.push("the node does not do ICE, and has removed it from the SDP".to_owned());
    }
    if request.has("tos") {
        warnings.push("TOS is set for the whole node, with --dscp".to_owned());
    }
    if request.list("rtcp-mux").any(|word| word == "demux" || word == "reject") {
        sdp.remove("rtcp-mux");
    }
    strip_codecs(request, &mut sdp)?;
    Ok(sdp)
}

pub fn check_support(request: &Request, sdp: &Sdp) -> Result<(), String> {
    let refuse = |name: &str, need: &str| {
        Err(format!("`{name}` asks for {need}, which the node does not do"))
    };
    let is_on = |word: String| !OFF.contains(&word.as_str());
    for (name, need) in UNSUPPORTED {
        // The other DTLS options only say how DTLS would be done, and do not ask for it.
        let mut words = request.list(name).take(if name == "dtls" {
            request.all(name).count()
        } else {
            usize::MAX
        });
        if words.any(is_on) {
            return refuse(name, need);
        }
    }
    if request.word("ice").is_some_and(|word| word != "remove" && is_on(word)) {
        return refuse("ICE", "ICE");
    } else if sdp.has("crypto") && request.list("sdes").next().is_some() {
        return refuse("SDES", "SRTP to end at the node");
    }
    let bare = request.names().find(|name| name.contains("rtp/")).map(str::to_owned);
    let transport = request.word("transport-protocol").or(bare).filter(|word| word != "accept");
    let wants_mux = request.list("rtcp-mux").any(|word| word == "offer" || word == "require");
    for media in sdp.media.iter().filter(|media| media.is_live() && media.is_rtp()) {
        if let Some(transport) = transport
            .as_ref()
            .filter(|transport| !transport.eq_ignore_ascii_case(media.transport()))
        {
            let need = if transport.contains("tls") { "DTLS" } else { "a change of transport" };
            return refuse(&transport.to_ascii_uppercase(), need);
        } else if wants_mux && !media.has("rtcp-mux") {
            return refuse("rtcp-mux", "rtcp-mux on one side only");
        }
    }
    Ok(())
}

fn strip_codecs(request: &Request, sdp: &mut Sdp) -> Result<(), String> {
    let stripped: Vec<_> = request.list("codec-strip").collect();
    let spared: Vec<_> = request.list("codec-except").chain(request.list("codec-offer")).collect();
    let audio = sdp
        .media
        .iter_mut()
        .filter(|media| media.is_live() && media.kind == "audio" && !stripped.is_empty());
    for media in audio {
        let formats = media.formats();
        media.retain_formats(|payload_type| {
            let name = formats
                .iter()
                .find(|format| format.payload_type == payload_type)
                .map_or("", |format| &format.name);
            let is_in = |list: &[String]| {
                list.iter().any(|entry| {
                    entry.split('/').next().is_some_and(|own| own.eq_ignore_ascii_case(name))
                })
            };
            is_in(&spared) || !is_in(&stripped) && !stripped.iter().any(|entry| entry == "all")
        });
        if media.is_rtp() && media.payload_types().next().is_none() {
            return Err("`codec-strip` leaves no codec".to_owned());
        }
    }
    Ok(())
}
