//! The flags and environment variables that configure a node, for `serve`, `doctor` and `demo`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use strum::VariantNames;
use talkburst_control::command::Bounded;
use talkburst_control::config::{Config, Io, Network, PortRange, Token};

#[derive(Clone, clap::Args)]
pub struct Settings {
    /// A TOML file of settings, UEs and groups. Flags and variables override it
    #[arg(long, env = "TALKBURST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address of the HTTP API [default: 127.0.0.1:7450]
    #[arg(long, env = "TALKBURST_CONTROL", value_name = "ADDR")]
    control: Option<SocketAddr>,
    /// The bearer token that API clients must send. An API that is not on loopback needs a token or
    /// --tls-client-ca
    #[arg(long, env = "TALKBURST_TOKEN", hide_env_values = true)]
    token: Option<Token>,
    /// A second bearer token, which allows only reading
    #[arg(long, env = "TALKBURST_READ_TOKEN", hide_env_values = true)]
    read_token: Option<Token>,
    /// Serve the API over TLS, with this certificate chain in PEM
    #[arg(long, env = "TALKBURST_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert, in PEM
    #[arg(long, env = "TALKBURST_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Accept only API clients whose certificate is signed by an authority in this PEM file
    #[arg(long, env = "TALKBURST_TLS_CLIENT_CA", value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// Append every command to this file, as JSON Lines
    #[arg(long, env = "TALKBURST_AUDIT_LOG", value_name = "FILE")]
    audit_log: Option<PathBuf>,
    /// Keep state in this folder [default: in memory]
    #[arg(long, env = "TALKBURST_STATE", value_name = "DIR")]
    state: Option<PathBuf>,
    /// Keep state in this Redis, and run as the node's active process or as a standby
    #[arg(long, env = "TALKBURST_CLUSTER", value_name = "REDIS_URL", hide_env_values = true)]
    cluster: Option<String>,
    /// The node's name in the cluster, which its active process and its standbys share
    #[arg(long, env = "TALKBURST_NODE", value_name = "NAME")]
    node: Option<String>,
    /// The local address for media, or one for each IP version [default: 127.0.0.1,::1]
    #[arg(long, env = "TALKBURST_MEDIA_IP", value_name = "IP", value_delimiter = ',')]
    media_ip: Vec<IpAddr>,
    /// The address to give to peers instead of --media-ip, as behind a NAT, or one for each IP
    /// version
    #[arg(long, env = "TALKBURST_ADVERTISED_IP", value_name = "IP", value_delimiter = ',')]
    advertised_ip: Vec<IpAddr>,
    /// The address for media to and from controlling servers [default: --media-ip]
    #[arg(long, env = "TALKBURST_CORE_IP", value_name = "IP", value_delimiter = ',')]
    core_ip: Vec<IpAddr>,
    /// The address to give to controlling servers instead of --core-ip
    #[arg(long, env = "TALKBURST_CORE_ADVERTISED_IP", value_name = "IP", value_delimiter = ',')]
    core_advertised_ip: Vec<IpAddr>,
    /// Listen on this UDP address for rtpengine's ng protocol, as Kamailio sends it
    #[arg(long, env = "TALKBURST_NG", value_name = "ADDR")]
    ng: Option<SocketAddr>,
    /// The hosts or networks that may send to --ng [default: loopback]
    #[arg(long, env = "TALKBURST_NG_ALLOW", value_name = "IP[/BITS]", value_delimiter = ',')]
    ng_allow: Vec<Network>,
    /// The range of UDP ports for media and floor control [default: 20000-32767]
    #[arg(long, env = "TALKBURST_PORTS", value_name = "FIRST-LAST")]
    ports: Option<PortRange>,
    /// The number of worker threads that forward packets [default: one per CPU]
    #[arg(long, env = "TALKBURST_WORKERS", value_name = "N")]
    workers: Option<Bounded<1, 64>>,
    /// The CPUs to pin the workers to [default: those that the process may use]
    #[arg(long, env = "TALKBURST_CPUS", value_name = "CPU", value_delimiter = ',')]
    cpus: Vec<usize>,
    /// The I/O driver [default: auto]
    #[arg(long, env = "TALKBURST_IO", value_parser = io_parser())]
    io: Option<Io>,
    /// The interfaces that --io xdp sends on [default: those with a media IP]
    #[arg(long, env = "TALKBURST_XDP_INTERFACES", value_name = "NAME", value_delimiter = ',')]
    xdp_interfaces: Vec<String>,
    /// Make --io xdp use copy mode, even if the device supports zero-copy
    #[arg(long, env = "TALKBURST_XDP_COPY", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    xdp_copy: Option<bool>,
    /// Let --io xdp forward steady streams in the kernel, with an XDP program [default: true]
    #[arg(long, env = "TALKBURST_KERNEL_PATH", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    kernel_path: Option<bool>,
    /// How long a busy worker waits to collect packets into a batch, which saves CPU; 0 turns this
    /// off [default: 200]
    #[arg(long, env = "TALKBURST_BATCH_US", value_name = "MICROSECONDS")]
    batch_us: Option<Bounded<0, 5000>>,
    /// The DSCP value to mark media packets with [default: 46]
    #[arg(long, env = "TALKBURST_DSCP")]
    dscp: Option<Bounded<0, 63>>,
    /// The DSCP value for the voice of emergency, imminent peril and system calls [default: as --dscp]
    #[arg(long, env = "TALKBURST_DSCP_EMERGENCY")]
    dscp_emergency: Option<Bounded<0, 63>>,
    /// The DSCP value for floor control [default: as --dscp]
    #[arg(long, env = "TALKBURST_DSCP_FLOOR")]
    dscp_floor: Option<Bounded<0, 63>>,
}

pub fn io_parser() -> impl TypedValueParser<Value = Io> {
    PossibleValuesParser::new(Io::VARIANTS).try_map(|name| name.parse::<Io>())
}

impl Settings {
    /// Reads the configuration file, and overrides its values with the flags and variables.
    pub fn resolve(&self) -> anyhow::Result<Config> {
        let args = self.clone();
        let mut config = args.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        config.control = args.control.or(config.control);
        config.ng = args.ng.or(config.ng);
        config.token = args.token.or(config.token);
        config.read_token = args.read_token.or(config.read_token);
        config.tls_cert = args.tls_cert.or(config.tls_cert);
        config.tls_key = args.tls_key.or(config.tls_key);
        config.tls_client_ca = args.tls_client_ca.or(config.tls_client_ca);
        config.audit_log = args.audit_log.or(config.audit_log);
        config.state = args.state.or(config.state);
        // The URL is parsed here, because clap would print an invalid one with its password.
        let cluster = args
            .cluster
            .map(|url| url.parse().map_err(|cause| anyhow::anyhow!("--cluster: {cause}")));
        config.cluster = cluster.transpose()?.or(config.cluster);
        config.node = args.node.or(config.node);
        config.ports = args.ports.or(config.ports);
        config.workers = args.workers.or(config.workers);
        config.io = args.io.or(config.io);
        config.batch_us = args.batch_us.or(config.batch_us);
        config.dscp = args.dscp.or(config.dscp);
        config.dscp_emergency = args.dscp_emergency.or(config.dscp_emergency);
        config.dscp_floor = args.dscp_floor.or(config.dscp_floor);
        config.kernel_path = args.kernel_path.or(config.kernel_path);
        config.xdp_copy = args.xdp_copy.unwrap_or(config.xdp_copy);
        override_list(&mut config.media_ip, args.media_ip);
        override_list(&mut config.advertised_ip, args.advertised_ip);
        override_list(&mut config.core_ip, args.core_ip);
        override_list(&mut config.core_advertised_ip, args.core_advertised_ip);
        override_list(&mut config.ng_allow, args.ng_allow);
        override_list(&mut config.cpus, args.cpus);
        override_list(&mut config.xdp_interfaces, args.xdp_interfaces);

        Ok(config)
    }
}

fn override_list<T>(setting: &mut Vec<T>, given: Vec<T>) {
    if !given.is_empty() {
        *setting = given;
    }
}
