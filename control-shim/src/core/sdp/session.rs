//! The lines that say whose session a description is: `o=` and `s=`.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Sdp;
use super::edit::network_address;

/// The fields of the `o=` line that come before the address.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    pub username: String,
    pub session: String,
    pub version: String,
}

impl Sdp {
    pub fn origin(&self) -> Origin {
        let mut fields = self.session.value("o=").unwrap_or_default().split(' ');
        let [username, session, version] =
            [(); 3].map(|()| fields.next().unwrap_or_default().to_owned());
        Origin { username, session, version }
    }

    pub fn name(&self) -> &str {
        self.session.value("s=").unwrap_or_default()
    }

    pub fn set_name(&mut self, name: &str) {
        self.edit_line("s=", |_| name.to_owned());
    }

    pub fn set_origin(&mut self, Origin { username, session, version }: &Origin) {
        self.edit_line("o=", |old| {
            format!(
                "{username} {session} {version} {}",
                old.splitn(4, ' ').nth(3).unwrap_or_default()
            )
        });
    }

    pub fn set_version(&mut self, version: u64) {
        self.set_origin(&Origin { version: version.to_string(), ..self.origin() });
    }

    pub fn set_origin_host(&mut self, host: IpAddr) {
        self.edit_line("o=", |old| {
            format!(
                "{} {}",
                Vec::from_iter(old.split(' ').take(3)).join(" "),
                network_address(host)
            )
        });
    }

    fn edit_line(&mut self, prefix: &str, edit: impl Fn(&str) -> String) {
        for line in self.session.0.iter_mut().filter(|line| line.starts_with(prefix)) {
            *line = format!("{prefix}{}", edit(&line[prefix.len()..]));
        }
    }
}
