//! Generates the scenario that `replay` uses when none is given, and that `inspect` writes out.

use hashbrown::HashMap;
use serde_json::{Value, json};
use talkburst_control::command::Codec;

use crate::rtp::{Stream, StreamAnalysis, codec_name};

const HEAD: &str = r#"# Each audio stream is a group, and one UE is affiliated to all. Add commands with a time, and expectations:
# {"op": "set_primary", "ue": "ue", "call": "GROUP", "at_ms": 2000}
# {"expect": "hears", "ue": "ue", "call": "GROUP", "from_ms": 2000, "to_ms": 5000}
{"op": "put_ue", "ue": "ue", "media": "192.0.2.10:4000"}
"#;

/// Returns the scenario embedded in the first capture, if `talkburst capture` made it. Otherwise
/// returns a scenario with one group for each audio stream.
pub fn default_scenario(analyses: &[&StreamAnalysis]) -> String {
    if let Some(own) = &analyses[0].scenario {
        return own.clone();
    }
    let all = (1..).zip(analyses).flat_map(|(capture, analysis)| {
        analysis.streams.iter().map(move |stream| (capture, stream))
    });
    let audio = Vec::from_iter(all.filter(|(_, stream)| stream.is_audio()));
    // A group takes the first, and so the shortest, of these names that no other stream shares.
    let names = |&(capture, stream): &(usize, &Stream)| {
        let (source, ssrc, destination) =
            (stream.key.source, stream.key.ssrc, stream.key.destination);
        [
            format!("{source}"),
            format!("{source}/{ssrc:08x}"),
            format!("{source}/{ssrc:08x}/{destination}"),
            format!("{source}/{ssrc:08x}/{destination}/{capture}"),
        ]
    };
    let mut uses = HashMap::<_, usize>::new();
    audio.iter().flat_map(names).for_each(|name| *uses.entry(name).or_default() += 1);
    let group = |entry @ &(capture, stream): &(usize, &Stream)| {
        let name = Value::from(names(entry).into_iter().find(|name| uses[name] == 1));
        let key = stream.key;
        let wanted = [
            ("source", json!(key.source.to_string())),
            ("destination", json!(key.destination.to_string())),
            ("ssrc", json!(format!("{:#010x}", key.ssrc))),
        ];
        let wanted = fields(
            wanted.into_iter().chain((analyses.len() > 1).then(|| ("capture", json!(capture)))),
        );
        let codec = stream
            .main_payload()
            .payload
            .as_ref()
            .and_then(|payload| codec_name(payload).parse::<Codec>().ok());
        let clock_rate = stream.clock_rate().filter(|rate| (1000..=192_000).contains(rate));
        let settings = fields([
            ("group", name.clone()),
            ("clock_rate", json!(clock_rate)),
            ("codec", json!(codec)),
            ("srtp", json!(stream.is_srtp().then_some(true))),
        ]);
        format!(
            "{{\"op\": \"put_group\", {settings}, \"match\": {{{wanted}}}}}\n{{\"op\": \"affiliate\", \"ue\": \"ue\", \"group\": {name}}}\n"
        )
    };
    HEAD.to_owned() + &String::from_iter(audio.iter().map(group))
}

/// Formats the fields of a JSON object without its braces. Keeps their order, and omits nulls.
fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> String {
    let given = fields.into_iter().filter(|(_, value)| !value.is_null());
    Vec::from_iter(given.map(|(name, value)| format!("\"{name}\": {value}"))).join(", ")
}
