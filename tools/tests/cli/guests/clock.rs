//! Steps of the wall clock.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use nix::time::{ClockId, clock_settime};
use serde_json::json;

use crate::api::events;
use crate::captures::TestFolder;
use crate::cluster::{ask_redis, is_active, redis};
use crate::ng::Proxy;
use crate::rig::*;

const HOUR: Duration = Duration::from_secs(3600);
/// A timer that has to run its whole length across a step, and no longer.
const BRIEF: Duration = Duration::from_secs(3);

fn set_clock(time: SystemTime) {
    assert!(is_guest(), "this test sets the clock, so it runs only in a guest");
    clock_settime(ClockId::CLOCK_REALTIME, time.duration_since(UNIX_EPOCH).unwrap().into())
        .unwrap();
}

fn now_ms() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

#[test]
#[ignore = "needs a guest"]
fn a_step_in_mid_call_moves_no_timer_and_shows_in_later_events() {
    let node = Node::start("--workers 1 --ng 127.0.0.1:0");
    let (proxy, mut events) = (Proxy::of(&node), events(&node));
    let mut talker = node.group("lasting", 1, "127.0.0.1");
    let (ue, _) = node.ue("ann", "127.0.0.1", json!({"header": "rewrite"}), &["lasting"]);
    node.run(json!([
        {"op": "set_lock", "ue": "ann", "call": "lasting"},
        {"op": "put_group", "group": "brief", "hang_ms": BRIEF.as_millis() as u64},
    ]));
    let ends = [(); 2].map(|()| Handset::new("127.0.0.1"));
    let steps: [fn(SystemTime) -> SystemTime; 2] = [|now| now + HOUR, |now| now - HOUR];
    for step in steps {
        let before = ue.expect(&talker.talk());
        proxy.call("ending", [&ends[0], &ends[1]], json!({}));
        let (began, delay) = (Instant::now(), BRIEF.as_secs());
        proxy.ask(&json!({"command": "delete", "call-id": "ending", "from-tag": "f", "delete-delay": delay}));
        node.run(json!([{"op": "set_kind", "call": "brief", "kind": "normal"}]));

        set_clock(step(SystemTime::now()));
        let stepped_at = now_ms();
        wait_until("the dialog has ended", || node.metric("dialogs") == 0);
        assert!(began.elapsed() + Duration::from_millis(1) >= BRIEF, "the dialog has ended early");
        let ended = events.find(|event| event["event"] == "call_ended").unwrap();
        assert_eq!([&ended["call"], &ended["cause"]], ["brief", "hang_timer"]);
        assert!((stepped_at..=now_ms() + 5).contains(&ended["at_ms"].as_u64().unwrap()), "{ended}");
        // On the clock as it is now, the timer was set when `began` was.
        let began_ms = now_ms() - began.elapsed().as_millis() as u64;
        assert!(
            ended["at_ms"].as_u64().unwrap() + 10 >= began_ms + BRIEF.as_millis() as u64,
            "{ended}"
        );

        let after = ue.expect(&talker.talk());
        assert_eq!((after.ssrc(), after.sequence()), (before.ssrc(), before.sequence() + 1));
        assert_eq!(node.get("/v1/ues/ann")["lock"], "lasting");
    }
}

#[test]
#[ignore = "needs a guest with Redis"]
fn a_step_on_redis_s_host_deposes_no_active() {
    let folder = TestFolder::new();
    let _redis = redis(&folder, 6379, "");
    let args = "--cluster redis://127.0.0.1?lease_ms=5000 --node one --workers 1";
    let active = Node::start(args);
    wait_until("it has taken charge", || is_active(&active));
    let _standby = Node::start(args);
    let epoch = || ask_redis("HGET talkburst:{one}:version epoch");
    let before = epoch();
    let tries_for_the_lease = || {
        ask_redis("DEL talkburst:{one}:standbys");
        wait_until("the standby finds the lease held", || {
            assert_eq!(epoch(), before, "the standby has taken charge");
            ask_redis("EXISTS talkburst:{one}:standbys") == "1"
        });
    };
    for _ in 0..3 {
        for forward in [true, false] {
            tries_for_the_lease();
            set_clock(if forward { SystemTime::now() + HOUR } else { SystemTime::now() - HOUR });
        }
    }
    tries_for_the_lease();
    active.run(json!([{"op": "put_user", "user": "ann"}]));
}
