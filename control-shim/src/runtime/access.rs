//! Who may reach the node, and the record of what they did. A reload replaces all of it at once.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use serde_json::Value;
use subtle::ConstantTimeEq;

use super::NodeError;
use crate::config::{Config, DEFAULT_CONTROL, NamedToken, Network, Role};

#[derive(Debug)]
pub struct Access {
    tokens: Vec<NamedToken>,
    pub tls: Option<Arc<ServerConfig>>,
    pub needs_certificate: bool,
    /// The networks that may send to the ng port. If the list is empty, only loopback may.
    ng_allow: Vec<Network>,
    audit: Option<File>,
}

impl Access {
    pub fn new(config: &Config) -> Result<Self, NodeError> {
        let refuse = |cause: String| Err(NodeError::Host(cause));
        let own = [
            ("token", &config.token, Role::Control),
            ("read_token", &config.read_token, Role::Read),
        ];
        let own = own.into_iter().filter_map(|(name, token, role)| {
            Some(NamedToken { name: name.to_owned(), token: token.clone()?, role })
        });
        let tokens = Vec::from_iter(own.chain(config.tokens.iter().cloned()));
        for (index, later) in tokens.iter().enumerate() {
            if let Some(first) =
                tokens[..index].iter().find(|first| first.token.expose() == later.token.expose())
            {
                return refuse(format!(
                    "the tokens {:?} and {:?} are the same",
                    first.name, later.name
                ));
            }
        }
        let (control, is_loopback) = (config.control.unwrap_or(DEFAULT_CONTROL), |ip: IpAddr| {
            ip.to_canonical().is_loopback()
        });
        if tokens.is_empty() && config.tls_client_ca.is_none() && !is_loopback(control.ip()) {
            return refuse(format!(
                "the control address {control} is not loopback, so it needs a token: set TALKBURST_TOKEN, or `token` in the configuration file"
            ));
        }
        match config.ng.filter(|ng| config.ng_allow.is_empty() && !is_loopback(ng.ip())) {
            Some(ng) if ng.ip().is_unspecified() => tracing::warn!(
                "the ng port answers only loopback until --ng-allow names the proxies"
            ),
            Some(ng) => {
                return refuse(format!(
                    "the ng address {ng} is not loopback, and the protocol has no authentication: name the proxies with --ng-allow"
                ));
            }
            None => {}
        }
        let open = |path: &Path| {
            let file = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
            file.map_err(|error| {
                NodeError::Host(format!("cannot write the audit log {}: {error}", path.display()))
            })
        };
        let (tls, audit) = (
            tls(config).map_err(NodeError::Host)?,
            config.audit_log.as_deref().map(open).transpose()?,
        );
        let needs_certificate = config.tls_client_ca.is_some();
        Ok(Self { tokens, tls, needs_certificate, ng_allow: config.ng_allow.clone(), audit })
    }

    pub fn needs_token(&self) -> bool {
        !self.tokens.is_empty()
    }

    pub fn holder_of(&self, given: &str) -> Option<&NamedToken> {
        self.tokens.iter().find(|own| given.as_bytes().ct_eq(own.token.expose().as_bytes()).into())
    }

    pub fn admits_ng(&self, source: IpAddr) -> bool {
        match &self.ng_allow[..] {
            [] => source.is_loopback(),
            allowed => allowed.iter().any(|network| network.contains(source)),
        }
    }

    /// Adds a line to the audit log, if there is one. A node that cannot write it still serves.
    pub fn audit(&self, entry: impl FnOnce() -> Value) {
        self.audit_some(|| Some(entry()));
    }

    pub fn audit_some(&self, entry: impl FnOnce() -> Option<Value>) {
        let Some((mut file, mut entry)) =
            self.audit.as_ref().and_then(|file| Some((file, entry()?)))
        else {
            return;
        };
        entry["at_ms"] = (UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64).into();
        if let Err(error) = file.write_all(format!("{entry}\n").as_bytes()) {
            tracing::error!("cannot write the audit log: {error}");
        }
    }
}

fn tls(config: &Config) -> Result<Option<Arc<ServerConfig>>, String> {
    let (cert, key) = match (&config.tls_cert, &config.tls_key, &config.tls_client_ca) {
        (Some(cert), Some(key), _) => (cert, key),
        (None, None, None) => return Ok(None),
        _ => return Err("TLS needs both `tls_cert` and `tls_key`".to_owned()),
    };
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let builder = match &config.tls_client_ca {
        Some(path) => {
            let mut roots = RootCertStore::empty();
            certificates(path)?
                .into_iter()
                .try_for_each(|root| roots.add(root))
                .map_err(setting_error(path))?;
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build();
            builder.with_client_cert_verifier(verifier.map_err(setting_error(path))?)
        }
        None => builder.with_no_client_auth(),
    };
    let own = PrivateKeyDer::from_pem_file(key).map_err(setting_error(key))?;
    Ok(Some(builder.with_single_cert(certificates(cert)?, own).map_err(setting_error(key))?.into()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .map_err(setting_error(path))?;
    if all.is_empty() { Err(setting_error(path)("it has no certificate in PEM")) } else { Ok(all) }
}

fn setting_error<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> String {
    move |cause| format!("cannot use {}: {cause}", path.display())
}
