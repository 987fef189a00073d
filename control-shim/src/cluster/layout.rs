//! The names of the keys in Redis, for this crate and for its Lua scripts. They are stored, so they
//! never change.

use redis::Script;
use strum::VariantArray;

use crate::core::persist::Table;

/// A key of one node.
#[derive(Clone, Copy, Debug, strum::Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum NodeKey {
    /// The epoch and token of the active process. The key expires unless that process renews it.
    Lease,
    /// A hash with the epoch, the count of writes in it, and the sender and time of the last write.
    Version,
    /// A hash with the latest value of each row.
    Rows,
    /// A stream of the recent writes, which standbys follow.
    Changes,
    /// A hash that collects the rows of a refill, and replaces `Rows` once it is complete.
    #[strum(serialize = "draft")]
    RefillRows,
    /// A flag that exists while an active process confirms that `Rows` is complete.
    Whole,
    /// A hash with the previous value of each group or subscription whose write is not confirmed
    /// yet. Other nodes read this value until it is.
    Former,
    /// A sorted set of the standbys, by when each last tried for the lease.
    Standbys,
    /// A list of other nodes' requests whose senders wait for an answer.
    #[strum(serialize = "errands")]
    Requests,
    /// A list of other nodes' commands whose senders do not wait for an answer.
    #[strum(serialize = "orders")]
    Commands,
}

/// A key that all nodes share.
#[derive(Clone, Copy, Debug, strum::Display, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum SharedKey {
    /// A hash of the nodes' summaries.
    Nodes,
    /// The set of the nodes that have been deleted.
    #[strum(serialize = "gone")]
    DeletedNodes,
    /// A stream that names each group whose rows change, and each node that comes up or is deleted.
    #[strum(serialize = "news")]
    GroupChanges,
    /// A flag that exists for a second after any node finds that Redis has lost its rows.
    Refilling,
}

impl NodeKey {
    pub fn of(self, node: &str) -> String {
        under(node, self)
    }
}

impl SharedKey {
    pub fn name(self) -> String {
        format!("talkburst:{self}")
    }

    pub fn all() -> Vec<String> {
        Self::VARIANTS.iter().map(|key| key.name()).collect()
    }
}

/// Makes a unique key under a node's prefix, for short-lived data such as a reply.
pub fn temporary_key(node: &str, purpose: &str) -> String {
    under(node, format_args!("{purpose}:{:032x}", fastrand::u128(..)))
}

/// Builds a script whose body can use `keys_of(node)`, `shared` and `tables` to get the names
/// above.
pub fn script(body: &str) -> Script {
    let own =
        NodeKey::VARIANTS.iter().map(|key| format!("{key} = '{}', ", key.of("' .. node .. '")));
    let shared = SharedKey::VARIANTS.iter().map(|key| format!("{key} = '{}', ", key.name()));
    let tables = [
        ("ue", Table::RegistryUe),
        ("user", Table::RegistryUser),
        ("group", Table::RegistryGroup),
        ("visit", Table::RegistrySubscription),
    ];
    let tables = tables.map(|(name, table)| format!("{name} = '{table}', ")).concat();
    let (own, shared) = (String::from_iter(own), String::from_iter(shared));
    // The definitions share the body's first line, so that line numbers in errors match the file.
    Script::new(&format!(
        "local function keys_of(node) return {{ {own} }} end \
         local shared, tables = {{ {shared} }}, {{ {tables} }} {body}"
    ))
}

fn under(node: &str, part: impl std::fmt::Display) -> String {
    format!("talkburst:{{{node}}}:{part}")
}
