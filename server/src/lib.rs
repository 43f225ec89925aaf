//! The crtbench server, as a library, so that tests and tools can run one in process.
//!
//! Imports run one way: `grpc` → `station` → `audit`, `bus`, `chip`.

pub mod audit;
pub mod bus;
pub mod chip;
pub mod config;
mod encoding;
mod grpc;
pub mod limits;
mod server;
pub mod station;
mod text;

pub use config::Config;
pub use server::{Server, StartError};
