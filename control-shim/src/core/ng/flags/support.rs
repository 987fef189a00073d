//! Says of each of rtpengine's flags whether the node takes it or refuses it.

use super::{OFF, codecs, profile};
use crate::core::ng::wire::Request;
use crate::core::sdp::{Media, Sdp};

/// What the node does with a flag.
#[derive(Clone, Copy)]
enum Support {
    /// The node does what it asks, or it has no effect in rtpengine either, on media that is only
    /// relayed.
    Taken,
    /// It needs a feature that the node lacks.
    Needs(&'static str),
    /// Likewise, but only if the function says so of the SDP and of the flag's value.
    MayNeed(&'static str, fn(&Request, &Sdp, &str) -> bool),
}

use Support::{MayNeed, Needs, Taken};

/// The flags, separated by spaces. The longest that begins an option decides.
const FLAGS: [(Support, &str); 23] = [
    // The keys of the protocol itself.
    (
        Taken,
        "command sdp call-id from-tag from-tags to-tag via-branch supports received-from rtpp-flags mcptt sip-message-type sip-code",
    ),
    (
        Taken,
        "direction internal external interface from-interface to-interface address-family ip4 ip6 \
        media-address sip-source-address trust-address asymmetric media-handover endpoint-learning tos label set-label \
        loop-protect delete-delay fatal",
    ),
    (
        Taken,
        "replace-origin replace-session-connection replace-zero-address replace-username \
        replace-session-name replace-sdp-version replace-force-increment-sdp-ver no-rtcp-attribute \
        full-rtcp-attribute generate-mid strip-extmap extmap-strip rtcp-mux-offer rtcp-mux-require \
        rtcp-mux-demux rtcp-mux-accept rtcp-mux-reject transport-protocol rtp srtp avp avpf ice-remove reject-ice",
    ),
    (Taken, "codec-strip codec-offer codec-except codec-mask single-codec allow-no-codec-media"),
    // These ask for what the node always does, or only tune a feature that is not in use.
    (
        Taken,
        "symmetric strict-source unidirectional port-latching no-port-latching original-sendrecv reset \
        force auto-bridge repacketize directional trickle-ice codec-set symmetric-codecs asymmetric-codecs reorder-codecs \
        allow-asymmetric-codecs allow-transcoding sdes-nonew sdes-pad sdes-static sdes-prefer pad-crypto t.38 t38 \
        metadata recording output skip-recording-db no-redis-update debug no-jitter-buffer passthrough \
        no-player fast provisional drop-traffic-stop force-answer",
    ),
    (MayNeed("transcoding", lacks_codec), "codec-transcode transcode"),
    (
        MayNeed("transcoding", |request, _, _| is_offer(request)),
        "codec-accept codec-consume codec-ignore always-transcode force-transcoding",
    ),
    (MayNeed("transcoding", changes_ptime), "ptime ptime-reverse"),
    (Needs("a memory of earlier codecs"), "reuse-codecs no-codec-renegotiation static-codecs"),
    (Needs("ICE"), "ice ice-lite webrtc fragment bundle"),
    (MayNeed("DTLS", |_, sdp, value| sdp.has("fingerprint") || value.is_empty()), "dtls"),
    (
        MayNeed("DTLS", |_, sdp, _| sdp.has("fingerprint")),
        "dtls-off dtls-no dtls-disable dtls-reverse dtls-fingerprint no-tls-id",
    ),
    (
        MayNeed("SRTP to end at the node", |_, sdp, _| sdp.has("crypto")),
        "sdes sdes-off sdes-no osrtp-accept recrypt",
    ),
    (Needs("SRTP to end at the node"), "osrtp"),
    (
        MayNeed("a fax gateway", |_, sdp, _| sdp.media.iter().any(|own| own.kind == "image")),
        "t.38-decode t38-decode",
    ),
    (Needs("a fax gateway"), "t.38-force t38-force"),
    (Needs("recording"), "record-call siprec recording-announcement vsc"),
    (Needs("DTMF to be processed"), "inject-dtmf dtmf block-dtmf detect-dtmf trigger"),
    (
        Needs("media to be made or delayed"),
        "media-echo delay-buffer audio-player early-media moh mix pierce-nat",
    ),
    (Needs("RTCP of the node's own"), "generate-rtcp rtcp-mirror"),
    (Needs("media to be held back"), "nat-wait drop-traffic block-short block-egress inactive"),
    (Needs("another edit of the SDP"), "sdp-attr sdp-media-remove extmap-mask"),
    (
        Needs("a feature of rtpengine's"),
        "template xmlrpc-callback new-branch peer inbound-peer outbound-peer bidirectional",
    ),
];

pub fn refusal(name: &str, need: &str) -> String {
    format!("`{name}` asks for {need}, which the node does not do")
}

/// Refuses a request that needs more than the node does, and warns of flags that rtpengine does not
/// know either.
pub fn check_support(
    request: &Request,
    sdp: &Sdp,
    warnings: &mut Vec<String>,
) -> Result<(), String> {
    let mut unknown = Vec::new();
    for (name, value) in
        request.options().filter(|(name, _)| !name.is_empty() && !name.contains("rtp/"))
    {
        let option = if value.is_empty() { name.to_owned() } else { format!("{name}-{value}") };
        let flags = FLAGS
            .iter()
            .flat_map(|&(support, flags)| flags.split(' ').map(move |flag| (flag, support)));
        let matches = flags.filter_map(|(flag, support)| {
            let rest = option.strip_prefix(flag)?;
            Some((flag, rest.strip_prefix('-').or(rest.is_empty().then_some(""))?, support))
        });
        match matches.max_by_key(|(flag, ..)| flag.len()) {
            None => unknown.push(option.clone()),
            Some((_, value, _)) if OFF.contains(&value) => {}
            Some((flag, _, Needs(need))) => return Err(refusal(&spell(flag), need)),
            Some((flag, value, MayNeed(need, applies))) if applies(request, sdp, value) => {
                return Err(refusal(&spell(flag), need));
            }
            Some(_) => {}
        }
    }
    warnings.extend(unknown.iter().take(4).map(|option| format!("unknown flag {option:?}")));
    check_profile(request, sdp)
}

/// The node can change a profile only by adding or removing feedback.
fn check_profile(request: &Request, sdp: &Sdp) -> Result<(), String> {
    let Some(profile) = profile(request) else { return Ok(()) };
    let base = |profile: &str| profile.to_ascii_uppercase().trim_end_matches('F').to_owned();
    match sdp.rtp_streams().any(|media| base(media.transport()) != base(&profile)) {
        true if profile.contains("TLS") => Err(refusal(&profile, "DTLS")),
        true => Err(refusal(&profile, "a change of transport")),
        false => Ok(()),
    }
}

/// Writes a flag as the manuals do.
fn spell(flag: &str) -> String {
    let capitals = ["ice", "dtls", "sdes", "osrtp", "dtmf", "rtcp", "nat", "t.38", "t38", "bundle"];
    let word = |word: &str| {
        if capitals.contains(&word) { word.to_ascii_uppercase() } else { word.to_owned() }
    };
    Vec::from_iter(flag.split('-').map(word)).join("-")
}

fn is_offer(request: &Request) -> bool {
    matches!(request.word("command").as_deref(), Some("offer" | "subscribe-request"))
}

fn lacks_codec(request: &Request, sdp: &Sdp, codec: &str) -> bool {
    let mut formats = sdp.rtp_streams().flat_map(Media::all_formats);
    is_offer(request) && !formats.any(|format| codecs::names(codec, &format))
}

fn changes_ptime(request: &Request, sdp: &Sdp, ptime: &str) -> bool {
    let mut audio = sdp.rtp_streams().filter(|media| media.kind == "audio");
    is_offer(request) && audio.any(|media| media.attribute("ptime").unwrap_or("20") != ptime)
}
