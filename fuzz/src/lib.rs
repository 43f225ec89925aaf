//! The server's pure modules, compiled a second time. That reaches their private parsers, and
//! spares instrumenting the rest of the server.

#![allow(dead_code, unused_imports)]

#[path = "../../server/src/align/mod.rs"]
mod align;
pub mod checks;
#[path = "../../server/src/chip/mod.rs"]
mod chip;
#[path = "../../server/src/eeprom/mod.rs"]
mod eeprom;
#[path = "../../server/src/encoding.rs"]
mod encoding;
#[path = "../../server/src/limits.rs"]
mod limits;
#[path = "../../server/src/model/mod.rs"]
mod model;
#[path = "../../server/src/profile/mod.rs"]
mod profile;
#[path = "../../server/src/record.rs"]
mod record;
#[path = "../../server/src/text.rs"]
mod text;
#[path = "../../server/src/toml_file.rs"]
mod toml_file;
#[path = "../../server/src/unit/mod.rs"]
mod unit;
#[path = "../../server/src/versioned.rs"]
mod versioned;
