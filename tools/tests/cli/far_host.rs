//! A second host across a link: a thread in a network namespace of its own.

use std::process::Command;
use std::sync::mpsc;

use rustix::thread::gettid;
use serde_json::json;

use crate::rig::*;

/// The link is called `near` here, and `far` there. The far host is 198.18.0.2 and fd18::2, and
/// the gateway to 198.19.0.0/16 and fd19::/64.
pub struct FarHost(mpsc::Sender<Box<dyn FnOnce() + Send>>);

impl FarHost {
    /// Moves this thread, and so the nodes that it starts, to a new namespace at one end of a veth.
    pub fn connect(queues: usize) -> Self {
        isolate();
        let (far, queues) = (Self::start(), format!("numtxqueues {queues} numrxqueues {queues}"));
        let thread = far.isolate();
        ip(&format!("link add near {queues} type veth peer name far {queues} netns {thread}"));
        far.configure()
    }

    /// The same across the two virtio NICs of a guest, and across a veth anywhere else.
    pub fn connect_by_nic() -> Self {
        if !is_guest() {
            return Self::connect(1);
        }
        let (outside, far) = (Self::start(), Self::start());
        isolate();
        for (name, thread) in [("near", gettid().as_raw_pid()), ("far", far.isolate())] {
            let args = format!("link set {name} netns {thread}");
            let moved = move || Command::new("ip").args(args.split(' ')).output().unwrap().status;
            // The kernel takes a moment to hand the NICs back from an earlier test.
            outside.run(move || wait_until("the NIC is free", || moved().success()));
        }
        far.configure()
    }

    /// The same with the near end in the guest's first namespace, where its services run.
    pub fn connect_guest_itself() -> Self {
        assert!(is_guest(), "this test changes the host, so it runs only in a guest");
        let far = Self::start();
        ip(&format!("link set far netns {}", far.isolate()));
        far.configure()
    }

    pub fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let (reply, answer) = mpsc::channel();
        self.0.send(Box::new(move || reply.send(job()).unwrap())).unwrap();
        answer.recv().unwrap()
    }

    /// Makes its end of a veth poll for frames, without which XDP cannot send to it.
    pub fn take_redirects(&self) {
        self.run(|| stdout(Command::new("ethtool").args(["-K", "far", "gro", "on"])));
    }

    pub fn ip(&self, commands: &str) {
        let commands = commands.to_owned();
        self.run(move || ip(&commands));
    }

    /// Adds a UE there, and affiliates it to the group `g`.
    pub fn ue(&self, node: &Api, address: &'static str, header: &str) -> Handset {
        let handset = self.run(|| Handset::new(address));
        let name = format!("{address} {header}");
        node.run(json!([
            {"op": "put_ue", "ue": name, "media": handset.0.local_addr().unwrap(), "header": header},
            {"op": "affiliate", "ue": name, "group": "g"},
        ]));
        handset
    }

    fn start() -> Self {
        let (jobs, inbox) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        std::thread::spawn(move || inbox.into_iter().for_each(|job| job()));
        Self(jobs)
    }

    /// Returns the thread's id, by which `ip` finds its namespace.
    fn isolate(&self) -> i32 {
        self.run(|| (isolate(), gettid().as_raw_pid()).1)
    }

    fn configure(self) -> Self {
        ip("link set near up; addr add 198.18.0.1/24 dev near; addr add fd18::1/64 dev near nodad");
        self.ip(
            "link set far up; addr add 198.18.0.2/24 dev far; addr add fd18::2/64 dev far nodad",
        );
        self.ip("addr add 198.19.0.1/32 dev lo; addr add fd19::1/128 dev lo");
        ip("route add 198.19.0.0/16 via 198.18.0.2; route add fd19::/64 via fd18::2");
        wait_until("the link is up", || ip("link show near").contains("LOWER_UP"));
        self
    }
}
