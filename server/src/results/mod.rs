//! What many units add up to. Nothing here does I/O.
//!
//! Each unit's records are boiled down to a `Summary`, which a station keeps in a file and a line
//! in a table. Every answer is one pass over those, so both give the same.
//!
//! | module | works out |
//! |---|---|
//! | `summary`, `layout` | what is kept of a unit |
//! | `filter` | which of its visits are wanted |
//! | `list` | a page of units |
//! | `tally` | yield, failures and cycle time |
//! | `measured`, `readings` | each measurement's spread and Cpk, and its values |
//! | `controls` | each control's spread, by day |

mod controls;
mod filter;
mod layout;
mod list;
mod measured;
mod readings;
mod statistics;
mod summary;
mod tally;

pub(crate) use controls::{ControlSpread, Controls, ControlsBuilder};
pub(crate) use filter::{Filter, ModelFilter};
pub(crate) use layout::Layouts;
pub(crate) use list::{Place, UnitList};
pub(crate) use readings::Readings;
pub(crate) use summary::{Summary, VisitSummary, model_name};
pub(crate) use tally::Tally;

/// The actions after which a unit's summary may be another. Its measurements count only once their
/// visit has ended.
pub(crate) const ACTIONS: [&str; 5] =
    ["unit_begin", "unit_end", "trip", crate::model::entry::BEGIN, crate::model::entry::END];

/// An answer that is worked out from summaries.
pub(crate) trait Question: Clone + Send + 'static {
    /// Which summaries it needs.
    fn scan(&self) -> Scan;

    /// Takes the next one, and says whether it wants more. `layouts` has those that the summary
    /// names, unless the scan is `Newest`.
    fn take(&mut self, summary: &Summary, layouts: &Layouts) -> bool;
}

/// Times are in microseconds since 1970.
#[derive(Clone)]
pub(crate) enum Scan {
    /// In any order, the units that may have a visit in this period.
    Period { since: i64, until: i64 },
    /// Newest first, the units that come after this place in a list, back to `since`.
    Newest { since: i64, after: Place },
}

fn timestamp(micros: i64) -> prost_types::Timestamp {
    let (seconds, micros) = (micros.div_euclid(1_000_000), micros.rem_euclid(1_000_000));
    prost_types::Timestamp { seconds, nanos: micros as i32 * 1000 }
}

fn duration(millis: u64) -> prost_types::Duration {
    let (seconds, millis) = (millis / 1000, millis % 1000);
    prost_types::Duration { seconds: seconds.cast_signed(), nanos: millis as i32 * 1_000_000 }
}
