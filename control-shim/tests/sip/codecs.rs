//! The codec and the AMR modes of a hosted group.

use serde_json::{Value, json};

use crate::hosted::join;
use crate::proxy::*;

const ALIGNED: &str = "97\r\na=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 octet-align=1";

fn with_modes(modes: &str) -> String {
    format!("{AMR_WB}\r\na=fmtp:96 max-red=0; mode-set={modes}")
}

fn refusal(net: &mut Net, ue: &str, group: Option<&str>, formats: &str) -> String {
    let sdp = sdp(net.address(ue, false), formats, Some(""));
    let offer = net.message(
        "offer",
        [ue, "node"],
        json!({"mcptt-user": ue, "mcptt-group": group, "sdp": sdp}),
    );
    net.refusal(offer)
}

fn hosting(settings: Value) -> Net {
    let mut net = Net::new();
    net.node.keep_state();
    net.group("g", settings);
    net
}

#[test]
fn the_first_member_is_answered_with_the_standard_codec_if_it_has_that() {
    let others = "a=rtpmap:98 EVS/16000\r\na=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 octet-align=1";
    let formats = format!("0 98 97 {AMR_WB}\r\n{others}");
    for (settings, chosen) in
        [(json!({}), "96"), (json!({"codec": "EVS"}), "98"), (json!({"clock_rate": 8000}), "0")]
    {
        let answer = join(&mut hosting(settings), "ann", Some("g"), &formats, "");
        assert_eq!(line(&answer, "m=audio ").unwrap().rsplit(' ').next(), Some(chosen));
    }
}

#[test]
fn a_member_that_is_alone_does_not_keep_a_standard_one_out() {
    for formats in ["0", ALIGNED] {
        let mut net = hosting(json!({}));
        assert!(join(&mut net, "ann", Some("g"), formats, "")["warning"].is_string());
        assert!(
            join(&mut net, "bob", Some("g"), AMR_WB, "")["warning"]
                .as_str()
                .unwrap()
                .contains("ann+node")
        );
        assert!(net.show("ues/ann").is_null());
        join(&mut net, "cy", Some("g"), AMR_WB, "");

        // Members that can talk to each other are not cut off.
        let mut net = hosting(json!({}));
        ["ann", "bob"].into_iter().for_each(|ue| drop(join(&mut net, ue, Some("g"), formats, "")));
        assert!(refusal(&mut net, "cy", Some("g"), AMR_WB).contains("the group's codec"));
    }
}

#[test]
fn every_member_is_held_to_the_same_modes() {
    for (settings, first) in
        [(json!({}), with_modes("0,1,2")), (json!({"mode_set": [0, 1, 2]}), AMR_WB.to_owned())]
    {
        let mut net = hosting(settings);
        net.run(json!({"op": "put_user", "user": "di", "implicit_groups": ["g"]}));
        let members = [
            ("ann", Some("g"), first),
            ("bob", Some("g"), AMR_WB.to_owned()),
            ("cy", Some("g"), with_modes("0,1,2,8")),
            ("di", None, AMR_WB.to_owned()),
        ];
        for (ue, group, formats) in members {
            let answer = join(&mut net, ue, group, &formats, "");
            let parameters = line(&answer, "a=fmtp:96 ").unwrap();
            assert!(
                parameters.split(';').any(|own| own.trim() == "mode-set=0,1,2"),
                "{parameters}"
            );
            net.node.restart(2);
        }
        assert!(refusal(&mut net, "ed", Some("g"), &with_modes("0,1")).contains("may send 0,1,2;"));
        assert!(refusal(&mut net, "di", None, &with_modes("2")).contains("uses 0,1,2;"));
    }
    let mut net = hosting(json!({}));
    join(&mut net, "ann", Some("g"), AMR_WB, "");
    assert!(refusal(&mut net, "bob", Some("g"), &with_modes("0,1,2")).contains("`mode_set`"));
}
