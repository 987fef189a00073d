//! Cuts of a guest's power, which lose all that its kernel has not written to the disk.

use std::fs::File;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use serde_json::json;

use crate::captures::TestFolder;
use crate::crashes::{audit, batch, write};
use crate::rig::*;

const BOOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/guest/boot");
const CONTROL: &str = "198.18.0.1:7450";

/// Each boot says how much of a file that is never synced has survived.
fn boot(folder: &TestFolder, series: &str, api: &Api) -> Peer {
    let script = format!(
        "ip addr add 198.18.0.1/24 dev eth2; ip link set eth2 up; mount -t ext4 /dev/vda /disk
         echo unsynced $(cat /disk/unsynced | wc -c); echo -n x >> /disk/unsynced
         {BINARY} serve --control {CONTROL} --token secret --state /disk/state --workers 1"
    );
    let disk = format!("file={},format=raw,if=virtio", folder.path("disk").display());
    let mut qemu = Command::new(BOOT);
    qemu.args([series, &script, BINARY, "--", "-drive", &disk]);
    qemu.args(["-netdev", "tap,id=host,ifname=tap0,script=no,downscript=no"]);
    qemu.args(["-device", "virtio-net-pci,netdev=host,romfile="]);
    let mut guest =
        Peer(qemu.stdout(File::create(folder.path("console")).unwrap()).spawn().unwrap());
    wait_for_as_long_as(Duration::from_secs(180), "the node is ready", || {
        assert_eq!(guest.0.try_wait().unwrap(), None, "{}", folder.read("console"));
        folder.read("console").contains("ready on http") && api.is_ready()
    });
    guest
}

/// `CUTS=20` is the long form.
#[test]
#[ignore = "needs root, QEMU and the guests' kernels"]
fn no_acknowledged_command_is_lost_in_a_power_cut() {
    isolate();
    ip("tuntap add tap0 mode tap; addr add 198.18.0.2/24 dev tap0; link set tap0 up");
    let (folder, mut random, cuts) =
        (TestFolder::new(), fastrand::Rng::with_seed(1), run_length("CUTS", 3));
    stdout(Command::new("mkfs.ext4").arg("-q").arg(folder.path("disk")).arg("128M"));
    let (acknowledged, writers) = ([1, 1, 1].map(AtomicU64::new), 0..3);
    let total = || acknowledged.iter().map(|own| own.load(SeqCst)).sum::<u64>();
    for cut in 0..=cuts {
        // A host that is off answers nothing, so the writers learn of the cut by their timeouts.
        let api = Api::with_token(CONTROL, "secret", TIMEOUT / 4);
        let mut guest = boot(&folder, ["6.1", "6.12"][cut as usize % 2], &api);
        if cut == 0 {
            api.run(json!([{"op": "put_group", "group": "a"}, {"op": "put_group", "group": "b"}]));
            writers.clone().for_each(|writer| drop(api.run(batch(writer, 1))));
        }
        audit(&api, &acknowledged);
        if cut == cuts {
            break;
        }
        let (url, before) = (api.url("/v1/commands"), total());
        std::thread::scope(|scope| {
            for writer in writers.clone() {
                let (api, url, own) = (&api, &url, &acknowledged[writer]);
                scope.spawn(move || write(&api.agent, url, writer, own));
            }
            let count = random.u64(5..100);
            wait_until("batches are acknowledged", || total() > before + count);
            std::thread::sleep(Duration::from_micros(random.u64(..50_000)));
            guest.0.kill().and_then(|()| guest.0.wait()).unwrap();
        });
    }
    let all_survived = format!("unsynced {cuts}\r");
    let console = folder.read("console");
    assert!(
        console.contains("unsynced ") && !console.contains(&all_survived),
        "the cuts lost nothing"
    );
    println!("none of {} acknowledged batches was lost in {cuts} cuts", total());
}
