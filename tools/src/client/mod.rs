//! A blocking client of a node's HTTP API, and the flags that say how to reach the node.

pub mod metrics;

use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs, UdpSocket};
use std::time::Duration;

use anyhow::{Context, anyhow};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde_json::Value;
use talkburst_control::command::Outcome;
use talkburst_control::config::{DEFAULT_CONTROL, Token};
use ureq::http::{self, Method, StatusCode};
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Body};

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(30));

const CONNECTION_CLOSED: [ErrorKind; 3] =
    [ErrorKind::UnexpectedEof, ErrorKind::ConnectionReset, ErrorKind::BrokenPipe];

/// The flags that name a running node.
#[derive(clap::Args)]
pub struct Target {
    /// The address of the node's HTTP API. Begin it with https:// if the node uses TLS
    #[arg(long, global = true, env = "TALKBURST_CONTROL", value_name = "ADDR", default_value_t = DEFAULT_CONTROL.to_string())]
    control: String,
    #[command(flatten)]
    credentials: Credentials,
}

/// The flags that authenticate the client to the node, and the node to the client.
#[derive(Clone, Default, clap::Args)]
pub struct Credentials {
    /// The bearer token to send to the node
    #[arg(long, global = true, env = "TALKBURST_TOKEN", hide_env_values = true)]
    token: Option<Token>,
    /// Use TLS, and trust the certificate authorities in this PEM file
    #[arg(long, global = true, env = "TALKBURST_CA", value_name = "FILE", value_parser = authorities)]
    ca: Option<RootCerts>,
    /// Use TLS, and present the client certificate in this PEM file, which must also hold its
    /// private key
    #[arg(long, global = true, env = "TALKBURST_IDENTITY", value_name = "FILE", value_parser = identity)]
    identity: Option<ClientCert>,
}

#[derive(Clone)]
pub struct Client {
    agent: Agent,
    base: String,
    token: Option<Token>,
}

impl From<Target> for Client {
    fn from(target: Target) -> Self {
        Self::new(&target.control, target.credentials)
    }
}

impl Client {
    pub fn new(address: &str, Credentials { token, ca, identity }: Credentials) -> Self {
        let scheme = if ca.is_some() || identity.is_some() { "https" } else { "http" };
        let (scheme, address) = address.split_once("://").unwrap_or((scheme, address));
        let tls =
            TlsConfig::builder().root_certs(ca.unwrap_or(RootCerts::WebPki)).client_cert(identity);
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .tls_config(tls.build())
            .max_redirects(0)
            .timeout_connect(TIMEOUT)
            .timeout_recv_response(TIMEOUT);
        let base = format!("{scheme}://{}", address.trim_end_matches('/'));
        Self { agent: config.build().into(), base, token }
    }

    /// Sends one atomic batch, which may be anything that serialises as an array of commands.
    pub fn execute(&self, batch: &impl Serialize) -> anyhow::Result<Vec<Outcome>> {
        let body = self.request(Method::POST, "/v1/commands", serde_json::to_vec(batch)?)?;
        read_json(body)
    }

    pub fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.call(Method::GET, path)
    }

    /// Makes a request that has no body.
    pub fn call(&self, method: Method, path: &str) -> anyhow::Result<Value> {
        read_json(self.request(method, path, Vec::new())?)
    }

    pub fn download(&self, path: &str) -> anyhow::Result<impl Read + use<>> {
        Ok(self.request(Method::GET, path, Vec::new())?.into_reader())
    }

    pub fn text(&self, path: &str) -> anyhow::Result<String> {
        Ok(self.request(Method::GET, path, Vec::new())?.read_to_string()?)
    }

    /// Gets the item at this path. Returns `None` if the node answers 404.
    pub fn find(&self, path: &str) -> anyhow::Result<Option<Value>> {
        let is_absent = |refused: &Refused| refused.status == StatusCode::NOT_FOUND;
        match self.get(path) {
            Err(error) if error.downcast_ref().is_some_and(is_absent) => Ok(None),
            answer => answer.map(Some),
        }
    }

    /// Returns the local address that this host uses to reach the node.
    pub fn local_ip(&self) -> anyhow::Result<IpAddr> {
        let host = self.base.split_once("://").map_or("", |(_, host)| host);
        let facing = host.to_socket_addrs().ok().and_then(|nodes| {
            let node = nodes.min_by_key(|node| node.is_ipv6())?;
            let any: IpAddr = if node.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            // Connecting a UDP socket sends nothing; it only has the kernel choose the route.
            let socket = UdpSocket::bind((any, 0)).ok()?;
            socket.connect(node).and_then(|()| socket.local_addr()).ok()
        });
        Ok(facing
            .with_context(|| {
                format!("cannot find the local address that reaches {host}; set it with --ip")
            })?
            .ip())
    }

    /// Gets every item of a paged list.
    pub fn list(&self, path: &str) -> anyhow::Result<Vec<Value>> {
        let mut items = Vec::new();
        let mut cursor = Some(0);
        while let Some(start) = cursor {
            let mut page = self.get(&format!("{path}?limit=1000&cursor={start}"))?;
            items
                .append(page["items"].as_array_mut().context("the node's response is not a list")?);
            cursor = page["next"].as_u64();
        }
        Ok(items)
    }

    /// Subscribes to the node's events, and yields each new one as JSON text.
    pub fn events(&self) -> anyhow::Result<impl Iterator<Item = String> + use<>> {
        Ok(lines(self.request(Method::GET, "/v1/events", Vec::new())?)
            .filter_map(|line| Some(line.strip_prefix("data:")?.trim().to_owned())))
    }

    /// Posts a request, and yields the lines of the response as they arrive.
    pub fn stream(
        &self,
        path: &str,
        request: &Value,
    ) -> anyhow::Result<impl Iterator<Item = String> + use<>> {
        Ok(lines(self.request(Method::POST, path, serde_json::to_vec(request)?)?))
    }

    fn request(&self, method: Method, path: &str, body: Vec<u8>) -> anyhow::Result<Body> {
        let mut request =
            http::Request::builder().method(method).uri(format!("{}{path}", self.base));
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {}", token.expose()));
        }
        let request = request.header("content-type", "application/json").body(&body[..]);
        let request = request.with_context(|| format!("{} is not an address", self.base))?;
        let response = self.agent.run(request.clone()).or_else(|error| match error {
            // A node closes its idle connections in an upgrade. Every request is safe to repeat.
            ureq::Error::Io(error) if CONNECTION_CLOSED.contains(&error.kind()) => {
                self.agent.run(request)
            }
            other => Err(other),
        });
        let response =
            response.with_context(|| format!("no answer from a node at {}", self.base))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response.into_body());
        }
        let answer: Value = read_json(response.into_body()).unwrap_or_default();
        let error = &answer["error"];
        let (Some(code), Some(message)) = (error["code"].as_str(), error["message"].as_str())
        else {
            return Err(anyhow!("{} answered {status}", self.base));
        };
        let index = error["index"].as_u64().map(|index| index as usize);
        Err(Refused { text: format!("{message} ({code})"), status, index }.into())
    }
}

/// The error that the node returned when it refused a request.
#[derive(Debug)]
pub struct Refused {
    text: String,
    status: StatusCode,
    /// The position of the refused command in its batch.
    pub index: Option<usize>,
}

impl std::error::Error for Refused {}

impl std::fmt::Display for Refused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

/// Returns the path of one item of a list. The id is percent-encoded, because it is free text.
pub fn item_path(list: &str, id: &str) -> String {
    format!("{list}/{}", utf8_percent_encode(id, NON_ALPHANUMERIC))
}

fn authorities(path: &str) -> anyhow::Result<RootCerts> {
    Ok(RootCerts::new_with_certs(&certificates(&std::fs::read(path)?)?))
}

fn identity(path: &str) -> anyhow::Result<ClientCert> {
    let pem = std::fs::read(path)?;
    Ok(ClientCert::new_with_certs(&certificates(&pem)?, PrivateKey::from_pem(&pem)?))
}

fn certificates(pem: &[u8]) -> anyhow::Result<Vec<Certificate<'static>>> {
    let items = parse_pem(pem).collect::<Result<Vec<_>, _>>()?.into_iter();
    let all =
        Vec::from_iter(items.filter_map(|item| {
            if let PemItem::Certificate(own) = item { Some(own) } else { None }
        }));
    anyhow::ensure!(!all.is_empty(), "the file contains no PEM certificate");
    Ok(all)
}

fn lines(body: Body) -> impl Iterator<Item = String> {
    BufReader::new(body.into_reader()).lines().map_while(Result::ok)
}

fn read_json<T: serde::de::DeserializeOwned>(body: Body) -> anyhow::Result<T> {
    serde_json::from_reader(BufReader::new(body.into_reader()))
        .context("the response is not from a Talkburst node")
}
