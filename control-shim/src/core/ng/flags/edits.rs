//! The flags that edit an SDP on its way to the other party.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{is_set, profile};
use crate::core::ng::dialog::{Dialog, PartyIndex};
use crate::core::ng::wire::Request;
use crate::core::sdp::{Media, Origin, Sdp};

/// The flags of an offer that also bear on its answer and on the media.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OfferEdits {
    /// Whether the answerer is offered rtcp-mux, whatever the offer has.
    offers_mux: Option<bool>,
    /// Whether an offer of rtcp-mux is accepted, whatever the answer has.
    accepts_mux: Option<bool>,
    sets_profile: bool,
    adds_mids: bool,
    pub dscp: Option<u8>,
}

/// What the other party was last told of a party's session.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SentSession {
    origin: Origin,
    name: String,
    /// A digest of the SDP without its version, if the node has kept one.
    digest: Option<u64>,
}

impl OfferEdits {
    /// Reads the flags of an offer that follows these edits.
    pub fn next(self, request: &Request) -> Result<Self, String> {
        let mux = Vec::from_iter(request.list("rtcp-mux"));
        let choice = |yes: [&str; 2], no: &str| {
            let has = |word: &str| mux.iter().any(|own| own == word);
            (yes.into_iter().any(has).then_some(true)).or(has(no).then_some(false))
        };
        let dscp = match request.parsed::<i32>("tos")? {
            Some(..0) => self.dscp,
            tos => tos.and_then(|tos| u8::try_from(tos).ok()).map(|tos| tos >> 2),
        };
        Ok(Self {
            offers_mux: choice(["offer", "require"], "demux"),
            accepts_mux: choice(["accept", "demux"], "reject"),
            sets_profile: profile(request).is_some(),
            adds_mids: is_set(request, "generate-mid"),
            dscp,
        })
    }
}

impl Dialog {
    /// Whether a party's RTCP shares the RTP port of a stream. A party that has not answered is
    /// expected to agree.
    pub fn is_muxed(&self, which: PartyIndex, index: usize) -> bool {
        let has =
            |which: PartyIndex| self[which].media(index).is_none_or(|own| own.has("rtcp-mux"));
        let answerer =
            has(self.offerer.other()) && self.edits.offers_mux.unwrap_or(has(self.offerer));
        if which == self.offerer {
            has(which) && self.edits.accepts_mux.unwrap_or(answerer)
        } else {
            answerer
        }
    }
}

impl SentSession {
    pub fn of(sdp: &Sdp) -> Self {
        Self { origin: sdp.origin(), name: sdp.name().to_owned(), digest: None }
    }
}

/// The value of `a=rtpengine`, by which `loop-protect` knows an SDP that has passed this dialog.
pub fn loop_marker(dialog: &Dialog) -> String {
    format!("{:012x}", digest((dialog.serial, dialog.created_ms, &dialog.call_id)) >> 16)
}

/// Puts the node's addresses into an SDP from `author`, and makes the edits that the request and
/// the dialog's offer ask for. `earlier` stands for the author's previous SDP.
pub fn edit_outgoing(
    sdp: &mut Sdp,
    (dialog, author): (&mut Dialog, PartyIndex),
    request: &Request,
    earlier: Option<SentSession>,
) -> Result<(), String> {
    let replaced = Vec::from_iter(request.list("replace"));
    let replaces = |item: &str| replaced.iter().any(|own| own == item);
    let is_own_answer = dialog.role.answers_itself_to(dialog.offerer);
    let to = if is_own_answer { dialog.offerer } else { author.other() };
    let shown = media_address(request)?;
    if replaces("zero-address") && !is_own_answer {
        sdp.state_holds();
    }
    let keeps_zeroes = !replaces("zero-address") && !dialog.role.answers_itself();
    dialog.relocate(sdp, author.other(), keeps_zeroes, shown);
    for index in 0..sdp.media.len() {
        let host = sdp.host(&sdp.media[index]).ok();
        edit_stream(&mut sdp.media[index], (dialog, to, index), host, request);
    }
    if is_set(request, "loop-protect") {
        sdp.add_attribute("rtpengine", &loop_marker(dialog));
    }
    let own = dialog[author.other()].local.iter().flatten().next().map(|own| own.0.ip);
    if dialog.role.answers_itself() || replaces("origin") || replaces("origin-full") {
        shown.or(own).into_iter().for_each(|host| sdp.set_origin_host(host));
    }
    let sent = dialog[author].sent.take().map(|sent| *sent).or(earlier);
    let pins =
        ["username", "session-name", "sdp-version", "origin-full", "force-increment-sdp-ver"];
    let pins = pins.map(replaces);
    if pins.contains(&true) && !is_own_answer {
        dialog[author].sent = Some(pin_session(sdp, sent, pins).into());
    }
    Ok(())
}

fn edit_stream(
    media: &mut Media,
    (dialog, to, index): (&Dialog, PartyIndex, usize),
    host: Option<IpAddr>,
    request: &Request,
) {
    let (edits, offered) = (dialog.edits, dialog[dialog.offerer].media(index));
    let is_offer = to != dialog.offerer;
    if !media.is_live() {
        return;
    } else if edits.adds_mids && is_offer && !media.has("mid") {
        media.set_attribute("mid", Some(&(index + 1).to_string()));
    } else if edits.adds_mids && !is_offer && offered.is_some_and(|own| !own.has("mid")) {
        media.set_attribute("mid", None);
    }
    if !media.is_rtp() {
        return;
    }
    let as_offered = offered.filter(|_| edits.sets_profile && !request.has("transport-protocol"));
    if let Some(profile) = profile(request).or(as_offered.map(|own| own.transport().to_owned())) {
        media.set_profile(&profile);
    }
    let is_edited = edits.offers_mux.or(edits.accepts_mux).is_some();
    let muxes =
        if is_offer { edits.offers_mux } else { is_edited.then(|| dialog.is_muxed(to, index)) };
    muxes.into_iter().for_each(|muxes| media.set_rtcp_mux(muxes));
    // In a UE's call, the port above the audio's has floor control, so RTCP needs another.
    let has_floor =
        dialog.role.member().is_some_and(|own| own.floor.is_some() && own.audio == index);
    if has_floor || is_offer && request.list("rtcp-mux").any(|word| word == "require") {
        media.set_attribute("rtcp", Some(&media.port.to_string()));
    }
    if is_set(request, "no-rtcp-attribute") {
        media.set_attribute("rtcp", None);
    } else if let Some(host) = host.filter(|_| is_set(request, "full-rtcp-attribute")) {
        media.name_rtcp_host(host, !is_offer);
    }
    let stripped = Vec::from_iter(request.list("extmap-strip"));
    let strips_all = is_set(request, "strip-extmap") || stripped.iter().any(|own| own == "all");
    media.retain_attributes("extmap", |value| {
        let uri = value.split(' ').nth(1).unwrap_or_default().replace('_', "-");
        !strips_all && !stripped.iter().any(|own| own.eq_ignore_ascii_case(&uri))
    });
}

/// Keeps parts of the `o=` and `s=` lines as they were first sent, and returns what is sent now.
fn pin_session(sdp: &mut Sdp, sent: Option<SentSession>, pins: [bool; 5]) -> SentSession {
    let [username, name, version, whole_origin, increments] = pins;
    let mut origin = sdp.origin();
    if let Some(sent) = &sent {
        (username || whole_origin).then(|| origin.username.clone_from(&sent.origin.username));
        whole_origin.then(|| origin.session.clone_from(&sent.origin.session));
        name.then(|| sdp.set_name(&sent.name));
    }
    sdp.set_origin(&Origin { version: String::new(), ..origin.clone() });
    let digest = Some(digest(sdp.to_string()));
    if let Some(sent) = sent.filter(|_| version || whole_origin || increments) {
        let step = u64::from(increments || sent.digest != digest);
        let next = sent.origin.version.parse::<u64>().map(|last| last.saturating_add(step));
        origin.version = next.map_or(origin.version, |next| next.to_string());
    }
    sdp.set_origin(&origin);
    SentSession { digest, ..SentSession::of(sdp) }
}

/// The host that the SDP is to show in place of the node's.
fn media_address(request: &Request) -> Result<Option<IpAddr>, String> {
    let parse = |text: &str| text.trim_matches(['[', ']']).parse();
    let host = request.text("media-address")?.map(parse).transpose();
    host.map_err(|_| "`media-address`: expected an IP address".to_owned())
}

fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
