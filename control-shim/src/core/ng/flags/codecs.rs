//! The flags that take codecs out of an SDP, or reorder them.

use super::is_set;
use crate::core::ng::wire::Request;
use crate::core::sdp::{Format, Media, Sdp};

/// Whether an entry of the form `name[/rate[/channels]]` names a format.
pub fn names(entry: &str, format: &Format) -> bool {
    let mut parts = entry.split('/');
    parts.next().is_some_and(|name| name.eq_ignore_ascii_case(&format.name))
        && parts.next().is_none_or(|rate| rate.parse() == Ok(format.clock_rate))
}

pub fn filter(request: &Request, sdp: &mut Sdp) {
    let is_answer = request.word("command").is_some_and(|command| command.ends_with("answer"));
    let lists = |in_both: &str, in_offer: &[&str]| {
        let lists = [in_both].into_iter().chain(in_offer.iter().copied().filter(|_| !is_answer));
        Vec::from_iter(lists.flat_map(|name| request.list(name)))
    };
    let stripped = lists("codec-strip", &["codec-mask"]);
    let restored = lists("codec-offer", &["codec-transcode", "transcode"]);
    let spared = lists("codec-except", &[]);
    let strips_all = stripped.iter().any(|entry| entry == "all" || entry == "full");
    let is_in = |list: &[String], format: &Format| list.iter().any(|entry| names(entry, format));
    for media in sdp.media.iter_mut().filter(|media| media.is_live() && media.is_rtp()) {
        let (mut kept, mut gone): (Vec<_>, Vec<_>) = Media::all_formats(media)
            .partition(|own| !is_in(&stripped, own) && (!strips_all || is_in(&spared, own)));
        let stayed = kept.len();
        restored.iter().for_each(|entry| kept.extend(gone.extract_if(.., |own| names(entry, own))));
        if kept.len() > stayed {
            kept.sort_by_key(|format| !format.is_voice());
        }
        if is_answer && is_set(request, "single-codec") {
            let first = kept.iter().find(|format| format.is_voice()).cloned();
            let rate = first.as_ref().map(|first| first.clock_rate);
            kept.retain(|own| {
                Some(own) == first.as_ref() || !own.is_voice() && Some(own.clock_rate) == rate
            });
        }
        // A stream that would be left empty is not one that the flags were meant for.
        if !kept.is_empty() {
            media.set_formats(&Vec::from_iter(kept.iter().map(|format| format.payload_type)));
        } else if is_set(request, "allow-no-codec-media") {
            media.port = 0;
        }
    }
}
