//! A thin client for a crtbench server.
//!
//! ```no_run
//! use crtbench_client::{Bench, stv6888};
//!
//! # async fn example() -> crtbench_client::Result<()> {
//! let bench = Bench::connect("http://127.0.0.1:50051").await?;
//! let deflection = bench.stv6888("deflection");
//! deflection.set(stv6888::Settings { v_size: Some(70), ..Default::default() }).await?;
//! deflection.start().await?;
//! # Ok(())
//! # }
//! ```
//!
//! Every call has a deadline. Every write has a request id, so one whose reply is lost is
//! repeated until that deadline, and is still carried out only once.
//!
//! Messages gain fields between releases, so build them with `..Default::default()`.

mod align;
mod audit;
mod bench;
mod certificates;
mod chips;
mod connect;
mod device;
mod eeprom;
mod error;
mod instrument;
mod lease;
mod line;
mod link;
mod map;
mod model;
mod parts;
mod procedure;
mod profile;
mod results;
mod run;
mod transport;
mod unit;
mod watch;

pub use align::Reading;
pub use bench::Bench;
pub use chips::{an5163k, cxa1870s, stv2162, stv2216, stv6888};
pub use connect::Connector;
pub use crtbench_proto::Named;
pub use crtbench_proto::v1::{self, DeviceState, ErrorReason};
pub use device::{AnyChip, Device, code, named, step};
pub use eeprom::{Eeprom, image_file};
pub use error::{Error, Rejection, Result};
pub use instrument::{PromptEvent, Prompts};
pub use lease::LeaseGuard;
pub use map::{map_file, stored_map};
pub use procedure::{Procedure, Progress};
pub use profile::{latest, version};
pub use run::{Answer, Run, RunEvent};
pub use unit::Unit;
pub use watch::{Event, Watch};
