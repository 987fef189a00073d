//! The release's store on disk, and its rows in Redis.

use std::collections::BTreeMap;
use std::fs::File;

use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder};
use redis::Commands;

use super::*;
use crate::cluster::{is_active, redis};

type Fields = BTreeMap<String, String>;

fn store_args(folder: &TestFolder, ip: &str) -> String {
    format!(
        "--workers 2 --ng 127.0.0.1:0 --media-ip {ip} --state {}",
        folder.path("state").display()
    )
}

fn the_store_opens_whole(store: &Path, shown: &Path) {
    let (folder, ip) = (TestFolder::new(), own_ip());
    std::fs::create_dir(folder.path("state")).unwrap();
    let mut file = File::create(folder.path("state/state.redb")).unwrap();
    std::io::copy(&mut GzDecoder::new(File::open(store).unwrap()), &mut file).unwrap();
    check_whole(&Node::start(&store_args(&folder, &ip)), &read_json(shown, &ip));
}

#[test]
fn the_store_of_the_release_opens_whole() {
    the_store_opens_whole(&committed("store.redb.gz"), &committed("store.json"));
}

#[test]
#[ignore = "needs RELEASED"]
fn the_store_as_it_is_written_now() {
    let (folder, ip) = (TestFolder::new(), own_ip());
    let (store, shown) = (fresh(&folder, "store.redb.gz"), fresh(&folder, "store.json"));
    let node = start_released(&store_args(&folder, &ip));
    provision(&node);
    write_json(&shown, &views(&node), &ip);
    // As after a crash, which leaves the file in need of repair.
    node.crash();
    let mut packed =
        GzEncoder::new(File::open(folder.path("state/state.redb")).unwrap(), Compression::best());
    std::io::copy(&mut packed, &mut File::create(&store).unwrap()).unwrap();
    the_store_opens_whole(&store, &shown);
}

/// The first node has what is provisioned, and the second a UE in one of its groups.
fn start_cluster(binary: &str) -> [Node; 2] {
    let nodes = [1, 2].map(|n| {
        let args = format!("--cluster redis://127.0.0.1 --node n{n} --media-ip 127.0.1.{n}");
        Node::spawn(&mut serve_by(binary, &format!("{args} --workers 2 --ng 127.0.0.1:0")))
    });
    wait_until("both have taken charge", || nodes.iter().all(is_active));
    nodes
}

fn connect() -> redis::Connection {
    redis::Client::open("redis://127.0.0.1").unwrap().get_connection().unwrap()
}

fn the_rows_open_whole(fixture: &Path) {
    let (folder, fixture) = (TestFolder::new(), read_json(fixture, "127.0.1.1"));
    let (_redis, mut connection) = (redis(&folder, 6379, ""), connect());
    let hashes: BTreeMap<String, Fields> =
        serde_json::from_value(fixture["hashes"].clone()).unwrap();
    for (key, fields) in hashes {
        redis::cmd("HSET").arg(key).arg(fields).exec(&mut connection).unwrap();
    }
    let streams: BTreeMap<String, Vec<(String, Fields)>> =
        serde_json::from_value(fixture["streams"].clone()).unwrap();
    for (key, entries) in streams {
        for (id, fields) in entries {
            redis::cmd("XADD").arg(&key).arg(id).arg(fields).exec(&mut connection).unwrap();
        }
    }
    let [home, other] = start_cluster(BINARY);
    assert_eq!(home.get("/v1/ues/visitor")["home"], "n2");
    let (visitor, mut talker) = (
        Handset::at(4000),
        Talker::new(1, "127.0.0.1", |_| json!([home.get("/v1/groups/shared")])),
    );
    visitor.0.set_nonblocking(true).unwrap();
    wait_until("the trunk carries audio", || {
        (talker.talk(), visitor.0.recv(&mut [0; 64])).1.is_ok()
    });
    assert_eq!(other.metric("trunks"), 1);
    check_whole(&home, &fixture["views"]);
}

#[test]
#[ignore = "needs root and Redis"]
fn the_rows_of_the_release_in_redis_open_whole() {
    isolate();
    the_rows_open_whole(&committed("redis.json"));
}

#[test]
#[ignore = "needs root, Redis and RELEASED"]
fn the_rows_as_they_are_written_now() {
    isolate();
    let folder = TestFolder::new();
    let (server, mut connection) = (redis(&folder, 6379, ""), connect());
    let [home, other] = start_cluster(&released_binary());
    provision(&home);
    home.run(json!([{"op": "put_group", "group": "shared"}]));
    other.run(json!([
        {"op": "put_ue", "ue": "visitor", "media": "127.0.0.1:4000"},
        {"op": "affiliate", "ue": "visitor", "group": "shared"},
    ]));
    wait_until("the home has the trunk", || home.metric("trunks") == 1);
    let mut fixture = json!({"views": views(&home)});
    drop((home, other));
    // The other keys have lapsed by the time that a later node reads them.
    for key in connection.keys::<_, Vec<String>>("*").unwrap() {
        match redis::cmd("TYPE").arg(&key).query::<String>(&mut connection).unwrap().as_str() {
            "hash" => {
                fixture["hashes"][&key] = json!(connection.hgetall::<_, Fields>(&key).unwrap())
            }
            "stream" => {
                let range = redis::cmd("XRANGE").arg(&key).arg(&["-", "+"]).clone();
                let entries: Vec<(String, Fields)> = range.query(&mut connection).unwrap();
                fixture["streams"][&key] = json!(entries);
            }
            _ => {}
        }
    }
    drop(server);
    write_json(&fresh(&folder, "redis.json"), &fixture, "127.0.1.1");
    the_rows_open_whole(&fresh(&folder, "redis.json"));
}
