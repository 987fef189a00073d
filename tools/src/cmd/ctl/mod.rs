//! `talkburst ctl`: sends commands to a running node, and shows its state.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use clap::error::ErrorKind;
use serde_json::{Map, Value};
use talkburst_control::command::{Command, Outcome};
use ureq::http::Method;

use crate::client::{Client, Refused, Target, item_path};
use crate::output::api_tables;
use crate::script::{self, Entry};

/// The commands in one batch of an import. It is small enough not to delay a node's traffic.
const IMPORT_BATCH: usize = 2000;

const EXAMPLES: &str = "\
Any command of the API can be given as its op and FIELD=VALUE pairs:
  talkburst ctl put_group group=fireground priority=10
  talkburst ctl put_ue ue=engine-7 media=127.0.0.1:4000
  talkburst ctl affiliate ue=engine-7 group=fireground
  talkburst ctl set_lock ue=engine-7 call=null
  talkburst ctl put_user user=crew-1 'groups=[\"fireground\"]'";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Print JSON instead of tables
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the UEs, or show one
    Ues { id: Option<String> },
    /// List the groups, or show one
    Groups { id: Option<String> },
    /// List the running calls, or show one
    Calls { id: Option<String> },
    /// List the users, or show one
    Users { id: Option<String> },
    /// List the bearer pools, or show one
    Pools { id: Option<String> },
    /// Say which calls a UE hears, and why
    Explain { ue: String },
    /// Print events as they happen, as JSON Lines
    Events,
    /// Send a file of commands, a JSON array or JSON Lines, as one atomic batch
    Apply {
        /// The file, or - for standard input
        file: PathBuf,
    },
    /// Show the node's status
    Node,
    /// List the nodes of the cluster
    Cluster {
        /// First remove this node from the cluster, with its UEs, users and groups. It must have
        /// stopped permanently
        #[arg(long, value_name = "NODE")]
        forget: Option<String>,
    },
    /// Make the node refuse new UEs, and calls from users that it does not already have
    Drain {
        /// Stop draining
        #[arg(long)]
        cancel: bool,
    },
    /// Print the commands that would recreate this node's state on an empty node, including its
    /// keys
    Export,
    /// Send a file of commands of any size, such as an export, in several batches
    Import {
        /// The file, or - for standard input
        file: PathBuf,
    },
    #[command(external_subcommand)]
    Command(Vec<String>),
}

pub fn run(Args { target, json, action }: Args) -> anyhow::Result<()> {
    let client = Client::from(target);
    let out = &mut io::stdout().lock();
    let (list, id, table): (_, _, fn(&mut _, &[Value]) -> _) = match action {
        Action::Ues { id } => ("/v1/ues", id, api_tables::ues),
        Action::Groups { id } => ("/v1/groups", id, api_tables::groups),
        Action::Calls { id } => ("/v1/calls", id, api_tables::calls),
        Action::Users { id } => ("/v1/users", id, api_tables::users),
        Action::Pools { id } => ("/v1/pools", id, api_tables::pools),
        Action::Explain { ue } => {
            let explanation = client.get(&format!("{}/explain", item_path("/v1/ues", &ue)))?;
            return Ok(if json {
                writeln!(out, "{explanation:#}")
            } else {
                api_tables::explanation(out, &explanation)
            }?);
        }
        Action::Events => {
            client.events()?.try_for_each(|event| writeln!(out, "{event}"))?;
            bail!("the node closed the event stream");
        }
        Action::Apply { file } => {
            return print_outcomes(out, &send(&client, &file, &read_untimed(&file)?)?);
        }
        Action::Import { file } => return import(&client, &file),
        Action::Export => {
            let mut lines = client.download("/v1/export")?;
            return Ok(io::copy(&mut lines, out).map(drop)?);
        }
        Action::Node => return Ok(writeln!(out, "{:#}", client.get("/v1/node")?)?),
        Action::Cluster { forget } => {
            let cluster = match forget {
                Some(node) => client.call(Method::DELETE, &item_path("/v1/cluster", &node)),
                None => client.get("/v1/cluster"),
            }?;
            return Ok(if json {
                writeln!(out, "{cluster:#}")
            } else {
                api_tables::cluster(out, &cluster)
            }?);
        }
        Action::Drain { cancel } => {
            let method = if cancel { Method::DELETE } else { Method::POST };
            return Ok(writeln!(out, "{:#}", client.call(method, "/v1/drain")?)?);
        }
        Action::Command(words) => {
            let command = command(&words)
                .map_err(|cause| clap::Error::raw(ErrorKind::InvalidValue, cause + "\n"))?;
            return print_outcomes(out, &client.execute(&[command])?);
        }
    };
    match id {
        Some(id) => writeln!(out, "{:#}", client.get(&item_path(list, &id))?)?,
        None if json => writeln!(out, "{:#}", Value::from(client.list(list)?))?,
        None => table(out, &client.list(list)?)?,
    }
    Ok(())
}

fn import(client: &Client, file: &Path) -> anyhow::Result<()> {
    let script = read_untimed(file)?;
    // The commands before the first UE go in batches of their own. In a cluster, one node's UEs may
    // have to wait for the groups that another node imports.
    let first_ue = script.iter().position(|entry| matches!(entry.command, Command::PutUe(_)));
    let (groups, ues) = script.split_at(first_ue.unwrap_or_default());
    let mut done = 0;
    for batch in groups.chunks(IMPORT_BATCH).chain(ues.chunks(IMPORT_BATCH)) {
        send(client, file, batch)
            .with_context(|| format!("{done} commands were imported before this error, and it is safe to import the file again"))?;
        done += batch.len();
    }
    tracing::info!("{} commands are imported", script.len());
    Ok(())
}

fn read_untimed(file: &Path) -> anyhow::Result<Vec<Entry>> {
    let script = script::read(file)?;
    if let Some(timed) = script.iter().find(|entry| !entry.at.is_zero()) {
        bail!(
            "{}:{}: `at_ms` is for `replay`; a batch takes effect at once",
            file.display(),
            timed.line
        );
    }
    Ok(script)
}

fn send(client: &Client, file: &Path, script: &[Entry]) -> anyhow::Result<Vec<Outcome>> {
    let result = client.execute(&script.iter().map(|entry| &entry.command).collect::<Vec<_>>());
    let refused_entry =
        result.as_ref().err().and_then(|error| script.get(error.downcast_ref::<Refused>()?.index?));
    match refused_entry {
        Some(entry) => result.with_context(|| format!("{}:{}", file.display(), entry.line)),
        None => result,
    }
}

fn print_outcomes(out: &mut impl Write, outcomes: &[impl serde::Serialize]) -> anyhow::Result<()> {
    outcomes
        .iter()
        .try_for_each(|outcome| Ok(writeln!(out, "{}", serde_json::to_string(outcome)?)?))
}

/// Parses the words `OP FIELD=VALUE...` as a command.
fn command(words: &[String]) -> Result<Command, String> {
    let Some((op, pairs)) = words.split_first() else { return Err("no command given".to_owned()) };
    let mut fields = Map::from_iter([("op".to_owned(), op.replace('-', "_").into())]);
    let mut texts = Vec::new();
    for pair in pairs {
        let Some((field, text)) = pair.split_once('=').filter(|_| !pair.starts_with('-')) else {
            return Err(format!("{pair:?} is not FIELD=VALUE; flags go before `{op}`"));
        };
        if fields.insert(field.to_owned(), text.parse().unwrap_or_else(|_| text.into())).is_some() {
            return Err(format!("`{field}`: given twice"));
        }
        texts.push((field, text));
    }
    parse_or_retry_as_text(fields, &texts)
}

/// A value such as `7` may be a number or an id. Only the command knows which, so a value that
/// it refuses is tried again as text.
fn parse_or_retry_as_text(
    mut fields: Map<String, Value>,
    texts: &[(&str, &str)],
) -> Result<Command, String> {
    let is_about = |cause: &str, field| cause.starts_with(&format!("`{field}`: "));
    let cause = match Command::parse(&Value::from(fields.clone()).to_string()) {
        Ok(command) => return Ok(command),
        Err(refusal) => refusal.message,
    };
    let refused = texts.iter().find(|(field, _)| {
        is_about(&cause, *field) && !matches!(fields[*field], Value::Null | Value::String(_))
    });
    let Some(&(field, text)) = refused else { return Err(cause) };
    fields[field] = text.into();
    parse_or_retry_as_text(fields, texts)
        .map_err(|later| if is_about(&later, field) { cause } else { later })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Value, String> {
        command(&Vec::from_iter(line.split(' ').map(str::to_owned)))
            .map(|own| serde_json::json!(own))
    }

    #[test]
    fn a_value_is_text_wherever_the_command_wants_text() {
        let group = parse("put_group group=1e3 pool=true priority=7").unwrap();
        assert_eq!((&group["group"], &group["pool"]), (&"1e3".into(), &"true".into()));
        assert_eq!(group["priority"], 7);
        let (key, salt) = ("1".repeat(32), "2".repeat(24));
        assert!(parse(&format!("set_floor_key ue=7 key={key} salt={salt} mki=10")).is_ok());
    }

    #[test]
    fn a_value_that_fits_neither_way_is_refused_as_it_was_written() {
        let cause = parse("put_group group=7 priority=true").unwrap_err();
        assert!(cause.starts_with("`priority`: invalid type: boolean"), "{cause}");
        assert!(parse("put_ue ue=7").unwrap_err().contains("missing field `media`"));
    }
}
