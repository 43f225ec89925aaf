//! The crtbench server, as a library, so that tests and tools can run one in process.
//!
//! Imports run downwards: `grpc` → `station` → `workflow` → `line`, `instrument` → `runtime` →
//! `audit`, `bus` → `device` → `chip`, `eeprom`.

pub mod access;
pub mod align;
pub mod audit;
pub mod bus;
mod check;
pub mod chip;
pub mod config;
mod device;
mod eeprom;
mod encoding;
mod file_lock;
mod grpc;
mod instrument;
pub mod limits;
pub mod line;
pub mod metrics;
mod model;
mod printout;
pub mod profile;
mod record;
mod results;
mod runtime;
mod server;
#[cfg(test)]
mod simulation;
pub mod station;
mod text;
mod toml_file;
pub mod tube;
pub mod unit;
mod versioned;
mod workflow;

pub use check::{Finding, check};
pub use config::Config;
pub use server::{Server, StartError};
