//! A row for a first filling, parsed as far as that can be done without the tables.

use super::restore::fill_ue;
use super::rows::UeRow;
use super::{Key, Row, StateWriter};
use crate::core::directory::{Transaction, UeKey};
use crate::core::ng::Ng;

#[allow(clippy::large_enum_variant, reason = "nearly all rows are the large one")]
pub enum LoadedRow {
    Ue(UeKey, UeRow),
    Other(Row),
}

impl LoadedRow {
    /// Parses a row as a store holds it.
    pub fn parse(key: &str, value: &str) -> Result<Self, String> {
        if let Key::Ue(ue) = key.parse()?
            && let Ok(row) = serde_json::from_str(value)
        {
            return Ok(Self::Ue(ue, row));
        }
        Row::parse(key, Some(value.to_owned())).map(Self::Other)
    }

    pub fn restore(
        self,
        transaction: &mut Transaction<'_>,
        state_writer: &mut StateWriter,
        ng: &mut Ng,
    ) -> Result<(), String> {
        match self {
            Self::Ue(ue, _) if transaction.directory.ues.get(ue).is_some() => {
                Err(Row(Key::Ue(ue), None).row_error("another row has its number"))
            }
            Self::Ue(ue, row) => {
                state_writer.note_ue(ue, Some(&row));
                fill_ue(transaction, ue, row)
                    .map_err(|cause| Row(Key::Ue(ue), None).row_error(cause))
            }
            Self::Other(row) => row.restore(transaction, state_writer, ng),
        }
    }
}
