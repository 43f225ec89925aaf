//! Integration tests: a real server, real gRPC, real SQLite and the simulated bus.

// A failed unwrap is a failed test, in the helpers too.
#![allow(clippy::unwrap_used)]

mod access;
mod alignment;
mod audit;
mod blocked_output;
mod bring_up;
mod bus_faults;
mod chain;
mod chaos;
mod chips;
mod cli;
mod commits;
mod crash;
mod docs;
mod eeprom;
mod findings;
mod hung_disk;
mod instruments;
mod large_replies;
mod layers;
mod leases;
mod line;
mod load;
mod log_faults;
mod meter_cli;
mod modes;
mod nominal;
mod owed_stop;
mod power_cut;
mod procedures;
mod production;
mod profiles;
mod properties;
mod protection;
mod real_bus;
mod recipes;
mod released;
mod results;
mod retries;
mod rounding;
mod run_cli;
mod runs;
mod serials;
mod service;
mod set;
mod stop;
mod support;
mod sweeps;
mod switch_on;
#[path = "../benchmarks/src/trial/mod.rs"]
mod trial;
mod tube;
mod units;
mod verdicts;
mod watch;
