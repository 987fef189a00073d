//! A node in a process of its own, and the peers around it.

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use talkburst_dataplane::wire::RtpHeader;

pub const TIMEOUT: Duration = Duration::from_secs(20);
pub const BINARY: &str = env!("CARGO_BIN_EXE_talkburst");

/// Stopped when dropped. It must then exit well, which it does only with its buffer pools whole.
pub struct Node {
    child: Child,
    later_log: Arc<Mutex<String>>,
    /// What it logged while it started.
    pub log: String,
    pub api: Api,
}

/// A node's API, whoever has started the node.
pub struct Api {
    pub address: String,
    pub agent: ureq::Agent,
}

/// Another program, which is stopped when dropped.
pub struct Peer(pub Child);

/// A successor that a node has started, by its process id. It is stopped when dropped.
pub struct Successor(pub i32);

/// A UE.
pub struct Handset(pub UdpSocket);

/// A controlling server's end of one leg. Each payload is its tag and its sequence number.
pub struct Talker {
    pub socket: UdpSocket,
    pub to: SocketAddr,
    tag: u8,
    next: u16,
}

/// Makes a test of each function for each driver, whose name it is given.
macro_rules! on_each_driver {
    ($($io:ident)*: $needs:literal $tests:tt) => {
        $(mod $io { $crate::rig::on_each_driver!(@ $io $needs $tests); })*
    };
    (@ $io:ident $needs:literal [$($test:ident),* $(,)?]) => {
        $(#[test] #[ignore = $needs] fn $test() { super::$test(stringify!($io)); })*
    };
}
pub(crate) use on_each_driver;

/// Whether this is one of the project's own guests, whose clock and services a test may change.
pub fn is_guest() -> bool {
    std::fs::read_to_string("/proc/cmdline").is_ok_and(|line| line.contains("talkburst_guest"))
}

/// A program with none of the settings that the environment may hold.
pub fn without_settings(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("TALKBURST_")) {
        command.env_remove(name);
    }
    command
}

pub fn talkburst<'a>(args: impl IntoIterator<Item = &'a str>) -> Command {
    let mut command = without_settings(BINARY);
    command.args(args);
    command
}

pub fn serve(args: &str) -> Command {
    serve_by(BINARY, args)
}

pub fn serve_by(binary: &str, args: &str) -> Command {
    let mut command = without_settings(binary);
    command.args(["serve", "--control", "127.0.0.1:0"]).args(args.split_whitespace());
    command
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn stdout(command: &mut Command) -> String {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// The standard error of a command that must exit with `code`.
#[track_caller]
pub fn failure(command: &mut Command, code: i32) -> String {
    let output = command.output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(code), "{command:?}: {stderr}");
    stderr
}

#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    wait_for_as_long_as(TIMEOUT, what, condition);
}

#[track_caller]
pub fn wait_for_as_long_as(timeout: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < timeout, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Moves this thread, and all that it starts, to a network namespace of its own.
pub fn isolate() {
    unshare(CloneFlags::CLONE_NEWNET).expect("this test needs root");
    ip("link set lo up");
}

pub fn ip(commands: &str) -> String {
    commands
        .split(';')
        .map(|command| stdout(Command::new("ip").args(command.split_whitespace())))
        .collect()
}

impl Peer {
    /// Returns once a UDP port of this thread's namespace is bound.
    pub fn listening(command: &mut Command, port: u16) -> Self {
        let mut peer = Self(
            command
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .spawn()
                .unwrap_or_else(|error| panic!("{command:?}: {error}")),
        );
        wait_until(&format!("{command:?} listens"), || {
            assert_eq!(peer.0.try_wait().unwrap(), None, "{command:?}");
            std::fs::read_to_string("/proc/thread-self/net/udp")
                .unwrap()
                .contains(&format!(":{port:04X} "))
        });
        peer
    }

    /// Waits for it to end well by itself.
    #[track_caller]
    pub fn finish(mut self) {
        wait_until("a peer ends", || self.0.try_wait().unwrap().is_some());
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&self.0), Signal::TERM).unwrap();
            self.0.wait().unwrap();
        }
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_raw(self.0).unwrap(), Signal::TERM);
    }
}

impl Node {
    pub fn start(args: &str) -> Self {
        Self::spawn(&mut serve(args))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut stderr = BufReader::new(child.stderr.take().unwrap());
        let mut log = String::new();
        while !log.contains("ready on http") {
            assert!(stderr.read_line(&mut log).unwrap() > 0, "the node did not start: {log}");
        }
        let url = log.split_once("ready on http").unwrap().1.split_once("://").unwrap().1;
        let address = url.split([' ', '"']).next().unwrap().to_owned();
        let later_log = Arc::<Mutex<String>>::default();
        let shared = later_log.clone();
        std::thread::spawn(move || {
            stderr.lines().for_each(|line| *shared.lock().unwrap() += &(line.unwrap() + "\n"))
        });
        Self { child, later_log, log, api: Api::at(&address) }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The address of its ng port.
    pub fn ng(&self) -> &str {
        self.log.split("ng on udp:").nth(1).unwrap().lines().next().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for it to end by itself.
    pub fn ended(&mut self) -> ExitStatus {
        wait_until("the node ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    pub fn crash(mut self) {
        self.signal(Signal::KILL);
        self.ended();
    }

    /// What it has logged since it was ready.
    pub fn logged(&self) -> String {
        self.later_log.lock().unwrap().clone()
    }

    /// Waits for a line, and forgets the log so far.
    #[track_caller]
    pub fn expect_log(&self, text: &str) {
        let started = Instant::now();
        while !self.logged().contains(text) {
            assert!(started.elapsed() < TIMEOUT, "no {text:?} in {}", self.logged());
            std::thread::sleep(Duration::from_millis(2));
        }
        self.later_log.lock().unwrap().clear();
    }
}

impl std::ops::Deref for Node {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl Api {
    pub fn at(address: &str) -> Self {
        Self { address: address.to_owned(), agent: Self::settings(TIMEOUT).build().into() }
    }

    pub fn with_token(address: &str, token: &str, timeout: Duration) -> Self {
        let header = ureq::http::HeaderValue::from_str(&format!("Bearer {token}")).unwrap();
        let authorise = move |mut request: ureq::http::Request<ureq::SendBody<'_>>,
                              next: ureq::middleware::MiddlewareNext<'_>| {
            request.headers_mut().insert("authorization", header.clone());
            next.handle(request)
        };
        let agent = Self::settings(timeout).middleware(authorise).build().into();
        Self { address: address.to_owned(), agent }
    }

    fn settings(timeout: Duration) -> ureq::config::ConfigBuilder<ureq::typestate::AgentScope> {
        ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .timeout_global(Some(timeout))
    }

    /// Whether it answers, and is ready.
    pub fn is_ready(&self) -> bool {
        self.agent.get(self.url("/readyz")).call().is_ok_and(|response| response.status() == 200)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn text(&self, path: &str) -> (u16, String) {
        let mut response = self.agent.get(self.url(path)).call().unwrap();
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let (status, text) = self.text(path);
        assert_eq!(status, 200, "{text}");
        serde_json::from_str(&text).unwrap()
    }

    pub fn post(&self, body: &str) -> (u16, Value) {
        let mut response = self.agent.post(self.url("/v1/commands")).send(body).unwrap();
        (
            response.status().as_u16(),
            serde_json::from_reader(response.body_mut().as_reader()).unwrap(),
        )
    }

    #[track_caller]
    pub fn run(&self, batch: Value) -> Value {
        let (status, answer) = self.post(&batch.to_string());
        assert_eq!(status, 200, "{answer}");
        answer
    }

    /// The sum of the metric's samples whose line begins with `prefix`.
    pub fn metric(&self, prefix: &str) -> u64 {
        let (_, text) = self.text("/metrics");
        let samples = text.lines().filter(|line| line.starts_with(&format!("talkburst_{prefix}")));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// Adds a group whose timers are too long for a slow machine to trip them.
    pub fn group(&self, name: &str, tag: u8, ip: &str) -> Talker {
        Talker::new(tag, ip, |source| {
            let group = json!({"op": "put_group", "group": name, "source": source, "burst_gap_ms": 60_000, "hang_ms": 60_000});
            self.run(json!([group]))
        })
    }

    /// Adds a UE with the settings in `extra`, and affiliates it. Returns the node's address too.
    pub fn ue(&self, name: &str, ip: &str, extra: Value, groups: &[&str]) -> (Handset, SocketAddr) {
        let handset = Handset::new(ip);
        let mut put = json!({"op": "put_ue", "ue": name, "media": handset.0.local_addr().unwrap()});
        put.as_object_mut().unwrap().extend(extra.as_object().cloned().unwrap_or_default());
        let affiliations =
            groups.iter().map(|group| json!({"op": "affiliate", "ue": name, "group": group}));
        let results = self.run([put].into_iter().chain(affiliations).collect());
        (handset, media(&results[0]))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            // A test that has failed may have left it paused.
            [Signal::TERM, Signal::CONT].into_iter().for_each(|signal| self.signal(signal));
            let status = self.child.wait().unwrap();
            assert!(status.success() || std::thread::panicking(), "{status}: {}", self.logged());
        }
    }
}

/// How often, or how long, a test goes on: the variable's value, or else `short`.
pub fn run_length(variable: &str, short: u64) -> u64 {
    std::env::var(variable).map_or(short, |value| value.parse().unwrap())
}

/// A flag for ports that no other test takes while a node of this one is down.
pub fn own_ports() -> String {
    format!("--media-ip {}", own_ip())
}

/// A loopback address that no other test has.
pub fn own_ip() -> String {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let [.., high, low] = std::process::id().to_be_bytes();
    format!("127.{}.{high}.{low}", 128 + NEXT.fetch_add(1, Ordering::Relaxed))
}

pub fn media(outcome: &Value) -> SocketAddr {
    outcome["media"].as_str().unwrap().parse().unwrap()
}

impl Handset {
    pub fn new(ip: &str) -> Self {
        Self::bound((ip, 0))
    }

    /// On a fixed port, for a test in a namespace of its own.
    pub fn at(port: u16) -> Self {
        Self::bound(("127.0.0.1", port))
    }

    pub fn bound(address: (&str, u16)) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(socket)
    }

    #[track_caller]
    pub fn packet(&self) -> (Vec<u8>, SocketAddr) {
        let mut buffer = [0; 2048];
        let (length, from) = self.0.recv_from(&mut buffer).expect("a packet arrives");
        (buffer[..length].to_vec(), from)
    }

    /// The very next packet must carry this payload. Returns its header.
    #[track_caller]
    pub fn expect(&self, sent: &[u8]) -> RtpHeader {
        let (packet, _) = self.packet();
        assert_eq!(packet[RtpHeader::LEN..], sent[RtpHeader::LEN..]);
        RtpHeader::parse(&packet, false).unwrap()
    }
}

impl Talker {
    /// `provision` is given its address, and returns the results of the command that takes it.
    pub fn new(tag: u8, ip: &str, provision: impl FnOnce(SocketAddr) -> Value) -> Self {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        let to = media(&provision(socket.local_addr().unwrap())[0]);
        Self::on(socket, to, tag)
    }

    pub fn on(socket: UdpSocket, to: SocketAddr, tag: u8) -> Self {
        Self { socket, to, tag, next: 1000 * u16::from(tag) }
    }

    /// Loses the next packet.
    pub fn skip(&mut self) {
        self.next = self.next.wrapping_add(1);
    }

    /// Gives the next packet the number of the last.
    pub fn repeat(&mut self) {
        self.next = self.next.wrapping_sub(1);
    }

    /// Sends the next packet, and returns it.
    pub fn talk(&mut self) -> Vec<u8> {
        self.talk_padded(15)
    }

    /// How many packets it has sent.
    pub fn count(&self) -> u64 {
        u64::from(self.next - 1000 * u16::from(self.tag))
    }

    pub fn talk_padded(&mut self, length: usize) -> Vec<u8> {
        self.next = self.next.wrapping_add(1);
        let header = RtpHeader::new(96, self.next, u32::from(self.next) * 320, self.tag.into());
        let mut packet = [&header.to_bytes()[..], &[self.tag], &self.next.to_be_bytes()].concat();
        packet.resize(length, 0xe7);
        self.socket.send_to(&packet, self.to).unwrap();
        packet
    }
}
