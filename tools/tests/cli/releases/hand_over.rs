//! What the release tells its successor in an upgrade, played to a node of today.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use talkburst_dataplane::Clock;

use super::live::FloorCall;
use super::*;

const STEPS: [&str; 4] = ["page", "catch_up", "let_go", "freeze"];

fn send(link: &mut UnixStream, message: &Value) {
    let text = message.to_string();
    link.write_all(&[&(text.len() as u64).to_be_bytes(), text.as_bytes()].concat()).unwrap();
}

fn receive(link: &mut impl Read) -> Value {
    let mut length = [0; 8];
    link.read_exact(&mut length).unwrap();
    serde_json::from_reader(link.take(u64::from_be_bytes(length))).unwrap()
}

/// Their number, and a byte for each bundle of them.
fn skip_descriptors(link: &mut impl Read) {
    let count = receive(link).as_u64().unwrap() as usize;
    link.read_exact(&mut vec![0; count.div_ceil(250)]).unwrap();
}

fn name(control: &str) -> SocketAddr {
    SocketAddr::from_abstract_name(format!("talkburst/{control}")).unwrap()
}

fn monotonic_now() -> i64 {
    json!(Clock.now()).as_i64().unwrap()
}

/// The instants are nanoseconds since the host's boot. No other number has more than 32 bits.
fn shift_instants(value: &mut Value, by: i64) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| shift_instants(item, by)),
        Value::Object(fields) => fields.values_mut().for_each(|field| shift_instants(field, by)),
        _ => {
            if let Some(instant) = value.as_i64().filter(|&number| number > u32::MAX.into()) {
                *value = instant.saturating_add(by).into();
            }
        }
    }
}

fn a_successor_goes_on_from(fixture: &Path) {
    let ip = own_ip();
    let (mut fixture, control) = (read_json(fixture, &ip), format!("{ip}:7450"));
    let listener = UnixListener::bind_addr(&name(&control)).unwrap();
    let (mut call, views) = (FloorCall::at(&ip, &fixture["call"]), fixture["views"].take());
    // It has no sockets to hand over, so the successor opens its own.
    let predecessor = std::thread::spawn(move || {
        let (mut link, _) = listener.accept().unwrap();
        fixture["hello"]["listeners"] = json!([]);
        [&fixture["hello"], &json!(0)].into_iter().for_each(|message| send(&mut link, message));
        for step in STEPS {
            assert_eq!(receive(&mut link), step);
            send(&mut link, &fixture[step]);
        }
        let since = monotonic_now() - fixture["frozen_at"].as_i64().unwrap();
        shift_instants(&mut fixture["engines"], since);
        [&fixture["engines"], &json!(0)].into_iter().for_each(|message| send(&mut link, message));
        assert_eq!(receive(&mut link), "running");
    });
    let node = Node::start(&format!("--takeover={control} --media-ip {ip} --ng 127.0.0.1:0"));
    predecessor.join().unwrap();
    call.check_it_goes_on(&node);
    check_whole(&node, &views);
}

#[test]
fn a_successor_goes_on_from_the_hand_over_of_the_release() {
    a_successor_goes_on_from(&committed("hand-over.json"));
}

#[test]
#[ignore = "needs RELEASED"]
fn the_hand_over_as_it_is_written_now() {
    let (folder, ip) = (TestFolder::new(), own_ip());
    let node = start_released(&format!("--workers 2 --media-ip {ip} --ng 127.0.0.1:0"));
    provision(&node);
    let call = FloorCall::begin(&node, &ip);
    let mut fixture = json!({"views": views(&node), "call": call.describe()});

    let mut link = UnixStream::connect_addr(&name(&node.address)).unwrap();
    STEPS.iter().for_each(|step| send(&mut link, &json!(step)));
    // A successor that goes silent would be killed, and one that hangs up is not.
    link.shutdown(std::net::Shutdown::Write).unwrap();
    fixture["hello"] = receive(&mut link);
    skip_descriptors(&mut link);
    STEPS.iter().for_each(|step| fixture[step] = receive(&mut link));
    (fixture["engines"], fixture["frozen_at"]) = (receive(&mut link), monotonic_now().into());
    skip_descriptors(&mut link);
    drop((node, call));

    write_json(&fresh(&folder, "hand-over.json"), &fixture, &ip);
    a_successor_goes_on_from(&fresh(&folder, "hand-over.json"));
}
