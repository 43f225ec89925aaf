//! The crtbench server, as a library, so that tests and tools can run one in process.
//!
//! Imports run one way: `grpc` → `station` → `line` → `audit`, `bus`, `chip`.

pub mod access;
pub mod align;
pub mod audit;
pub mod bus;
mod check;
pub mod chip;
pub mod config;
mod encoding;
mod grpc;
pub mod limits;
pub mod line;
pub mod metrics;
pub mod profile;
mod server;
pub mod station;
mod text;
mod toml_file;
pub mod tube;
pub mod unit;

pub use check::{Finding, check};
pub use config::Config;
pub use server::{Server, StartError};
