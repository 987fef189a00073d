//! The Debian package under a real systemd, in a guest that has `/new.deb` and `/released.deb`.

use std::process::Command;
use std::time::Duration;

use serde_json::json;

use crate::far_host::FarHost;
use crate::rig::*;
use crate::upgrades::talk_through;
use crate::xdp::settle;

const CONFIG: &str = "/etc/talkburst/talkburst.toml";
const DROP_INS: &str = "/etc/systemd/system/talkburst.service.d";
/// The unit's own 30 s would make this test long. On a busy host, an emulated guest needs up to half
/// of this to load the kernel path and pin its AF_XDP frames.
const WATCHDOG: Duration = Duration::from_secs(20);
const SLOW: Duration = Duration::from_secs(120);

/// An installed and running node, with a call that two UEs hear across a virtio NIC.
struct Service {
    api: Api,
    talker: Talker,
    ues: [Handset; 2],
}

fn shell(script: &str) -> String {
    println!("$ {script}");
    stdout(Command::new("sh").args(["-ec", script])).trim().to_owned()
}

fn property(name: &str) -> String {
    stdout(Command::new("systemctl").args(["show", "--value", "talkburst", "-p", name]))
        .trim()
        .to_owned()
}

impl Service {
    fn install(far: &FarHost, package: &str) -> Self {
        shell(&format!("dpkg --install {package}"));
        shell(&format!("printf 'media_ip = \"198.18.0.1\"\\nworkers = 1\\n' >> {CONFIG}"));
        let watchdog = format!("[Service]\\nWatchdogSec={}\\n", WATCHDOG.as_secs());
        shell(&format!("mkdir -p {DROP_INS}; printf '{watchdog}' > {DROP_INS}/watchdog.conf"));
        shell("systemctl daemon-reload; systemctl enable --now talkburst");
        // The start returns only once the node has said that it is ready.
        let api = Api::at("127.0.0.1:7450");
        assert!(api.is_ready() && api.text("/metrics").1.contains(r#"driver="uring""#));
        let talker = api.group("g", 1, "198.18.0.1");
        let ues = ["passthrough", "rewrite"].map(|header| far.ue(&api, "198.19.0.1", header));
        Self { api, talker, ues }
    }

    #[track_caller]
    fn check_audio(&mut self, by_xdp: u64) {
        settle(&self.api, &mut self.talker, &[&self.ues[0], &self.ues[1]], by_xdp);
    }

    /// Runs a script, and waits until another process is the service's and ready.
    fn replace_process(api: &Api, script: &str) {
        let old = property("MainPID");
        shell(script);
        wait_for_as_long_as(SLOW, "another process is the service's", || {
            ![old.as_str(), "0"].contains(&property("MainPID").as_str())
                && property("SubState") == "running"
                && api.is_ready()
        });
        assert_eq!(api.get("/v1/node")["pid"].to_string(), property("MainPID"));
    }

    fn upgrade_under_traffic(&mut self) {
        let (api, restarts) = (&self.api, property("NRestarts"));
        talk_through(&mut self.talker, &self.ues, Duration::from_millis(20), || {
            Self::replace_process(api, "dpkg --install /new.deb");
            // Whether the successor feeds the watchdog shows only once that would have fired.
            std::thread::sleep(WATCHDOG * 3 / 2);
        });
        assert_eq!(property("NRestarts"), restarts);
        assert_eq!(
            shell(&format!("readlink /proc/{}/exe", property("MainPID"))),
            "/usr/bin/talkburst"
        );
    }

    fn purge(self) {
        shell(&format!("dpkg --purge talkburst; rm -r {DROP_INS}; systemctl daemon-reload"));
        assert!(!self.api.is_ready() && !std::path::Path::new("/var/lib/talkburst").exists());
        assert!(!std::path::Path::new(CONFIG).exists());
        let journal = shell("journalctl --unit talkburst");
        assert!(!journal.contains("with signal SIGKILL"), "a successor had no time to stop");
    }
}

/// One story, since the host has one service.
#[test]
#[ignore = "needs a Debian guest"]
fn the_service_starts_reloads_restarts_and_is_upgraded() {
    let far = FarHost::connect_guest_itself();
    let mut service = Service::install(&far, "/new.deb");
    service.check_audio(0);
    shell(&format!("runuser -u talkburst -- talkburst doctor --config {CONFIG}"));

    shell(&format!(
        "printf '[[users]]\\nuser = \"ann\"\\n' >> {CONFIG}; systemctl reload talkburst"
    ));
    wait_until("the file is read again", || service.api.text("/v1/users/ann").0 == 200);

    // The second stalls every thread, so only the watchdog can end it.
    for signal in ["KILL", "STOP"] {
        Service::replace_process(&service.api, &format!("kill -{signal} {}", property("MainPID")));
        service.check_audio(0);
    }
    assert_eq!(property("NRestarts"), "2");
    assert!(shell("journalctl --unit talkburst").contains("Watchdog timeout"));
    service.upgrade_under_traffic();

    let drop_in = format!("install -Dm644 /usr/share/talkburst/xdp.conf {DROP_INS}/xdp.conf");
    shell(&format!("{drop_in}; systemctl daemon-reload; systemctl restart talkburst"));
    service.check_audio(2);
    service.upgrade_under_traffic();
    service.check_audio(2);
    // CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON and CAP_BPF, and the system call that needs the last.
    let status = shell(&format!("cat /proc/{}/status", property("MainPID")));
    assert!(status.contains("CapEff:\t000000c000003000"), "{status}");
    assert!(property("SystemCallFilter").split(' ').any(|call| call == "bpf"));
    service.api.run(json!([{"op": "remove_user", "user": "ann"}]));
    assert!(shell("cat /var/log/talkburst/audit.jsonl").contains("remove_user"));
    service.purge();

    let mut service = Service::install(&far, "/released.deb");
    service.upgrade_under_traffic();
    service.purge();
}
