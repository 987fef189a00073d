//! Helps the subcommands to write their results: files, text tables, and escaped HTML or XML.

pub mod api_tables;
pub mod file;
pub mod markup;
pub mod table;
