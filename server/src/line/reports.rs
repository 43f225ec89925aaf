//! Reading the line's views.

use serde::{Deserialize, Serialize};

use super::{Line, LineError};

/// What the line is told of a device.
#[derive(Serialize, Deserialize)]
pub struct DeviceSummary {
    /// Its configured name.
    pub name: String,
    /// Its chip.
    pub chip: String,
    /// Whether its bus is simulated.
    pub simulated: bool,
    /// Such as `running`.
    pub state: String,
    /// The serial of the unit on it, if any.
    pub unit: String,
}

/// A row of the view `stations`.
#[derive(Deserialize)]
#[allow(missing_docs)]
pub struct StationSummary {
    pub station: String,
    pub address: String,
    pub state: String,
    pub devices: Vec<DeviceSummary>,
    pub last_contact: Option<jiff::Timestamp>,
    pub backlog: u64,
    pub problem: Option<String>,
}

/// Which rows of `control_spread` are wanted. Empty text matches anything.
pub struct SpreadFilter {
    /// A station's name.
    pub station: String,
    /// A chip's name.
    pub chip: String,
    /// A control's name.
    pub field: String,
    /// How many days, today included.
    pub days: u32,
}

/// A row of the view `control_spread`.
#[derive(Deserialize)]
#[allow(missing_docs)]
pub struct Spread {
    pub station: String,
    pub day: String,
    pub device: String,
    pub chip: String,
    pub simulated: bool,
    pub mode: String,
    pub field: String,
    pub units: u64,
    pub lowest: u32,
    pub mean: f64,
    pub highest: u32,
    pub deviation: Option<f64>,
    pub drift: Option<f64>,
}

impl Line {
    /// Every station, by name.
    pub async fn stations(&self) -> Result<Vec<StationSummary>, LineError> {
        let query =
            sqlx::query_scalar("SELECT to_json(stations)::text FROM stations ORDER BY station");
        parse(self.query(async |connection| Ok(query.fetch_all(connection).await?)).await?)
    }

    /// Each control's rows, day by day.
    pub async fn spread(&self, filter: SpreadFilter) -> Result<Vec<Spread>, LineError> {
        let query = sqlx::query_scalar(
            "SELECT to_json(control_spread)::text FROM control_spread \
             WHERE $1 IN ('', station) AND $2 IN ('', chip) AND $3 IN ('', field) \
             AND (now() AT TIME ZONE 'UTC')::date - day < $4 \
             ORDER BY chip, mode, field, station, device, day",
        );
        let SpreadFilter { station, chip, field, days } = filter;
        let query = query.bind(station).bind(chip).bind(field).bind(i64::from(days));
        parse(self.query(async |connection| Ok(query.fetch_all(connection).await?)).await?)
    }
}

fn parse<T: serde::de::DeserializeOwned>(rows: Vec<String>) -> Result<Vec<T>, LineError> {
    let parsed = rows.iter().map(|row| serde_json::from_str(row)).collect::<Result<_, _>>();
    parsed.map_err(|error| LineError::Away(format!("a view is not as expected: {error}")))
}
