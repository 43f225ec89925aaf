//! Connections, each with a limit on how long it may take.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sqlx::migrate::MigrateError;
use sqlx::{ConnectOptions, Connection, PgConnection};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::{Line, LineError, Settings};

/// A caller's own deadline is 10 s by default, and it should hear the cause before that.
pub(super) const QUERY_TIME: Duration = Duration::from_secs(7);
const CONNECT_TIME: Duration = Duration::from_secs(3);
/// How long a caller with many queries keeps its connection while none is free.
const TURN: Duration = Duration::from_millis(500);

/// The keepalives free the locks of a station that has lost its power.
const SESSION: &str = "SET client_min_messages = warning; SET tcp_keepalives_idle = 10; \
    SET tcp_keepalives_interval = 2; SET idle_in_transaction_session_timeout = '20s'";

impl From<sqlx::Error> for LineError {
    fn from(error: sqlx::Error) -> Self {
        Self::Away(match error {
            sqlx::Error::Database(error) => error.message().to_owned(),
            sqlx::Error::Io(error) => error.to_string(),
            other => other.to_string(),
        })
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, LineError>>,
) -> Result<T, LineError> {
    let late = |_| Err(LineError::Away(format!("it gave no answer in {limit:?}")));
    timeout(limit, work).await.unwrap_or_else(late)
}

pub(super) async fn connect(settings: &Settings) -> Result<PgConnection, LineError> {
    let options = settings.options().map_err(LineError::Away)?;
    within(CONNECT_TIME, async {
        let mut connection = options.connect().await?;
        sqlx::raw_sql(SESSION).execute(&mut connection).await?;
        // Any other would refuse some caller's words one day, and stop the forwarding for good.
        let query = sqlx::query_scalar::<_, String>("SHOW server_encoding");
        match query.fetch_one(&mut connection).await?.as_str() {
            "UTF8" | "SQL_ASCII" => Ok(connection),
            other => Err(LineError::Away(format!("its encoding is {other}; create it as UTF8"))),
        }
    })
    .await
}

/// Stations that start together take turns, under the migrator's lock.
pub(super) async fn migrate(connection: &mut PgConnection) -> Result<(), LineError> {
    let mut migrator = sqlx::migrate!("./migrations/line");
    // A station that was upgraded sooner may have added to the schema.
    migrator.set_ignore_missing(true);
    migrator.run_direct(None, connection, false).await.map_err(|error| match error {
        MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
        other => LineError::Away(format!("its schema is not one that this server knows: {other}")),
    })
}

impl Settings {
    /// Connects, and changes nothing.
    pub async fn probe(&self) -> Result<(), LineError> {
        Ok(connect(self).await?.close().await?)
    }
}

impl Line {
    /// Does a caller's work on a connection of its own.
    pub(super) async fn query<T>(
        &self,
        work: impl AsyncFnOnce(&mut PgConnection) -> Result<T, LineError>,
    ) -> Result<T, LineError> {
        let mut queries = self.queries();
        let result = queries.run(work).await;
        queries.release().await;
        result
    }

    /// Makes no connection yet.
    pub(super) fn queries(&self) -> Queries {
        Queries { settings: self.settings.clone(), places: self.queries.clone(), held: None }
    }
}

/// One caller's queries. They share a connection, but take turns with other callers.
pub(super) struct Queries {
    settings: Settings,
    places: Arc<Semaphore>,
    held: Option<Held>,
}

struct Held {
    connection: PgConnection,
    since: Instant,
    _place: OwnedSemaphorePermit,
}

impl Queries {
    /// The time limit is for this query alone, with its wait for a connection.
    pub async fn run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut PgConnection) -> Result<T, LineError>,
    ) -> Result<T, LineError> {
        let has_had_its_turn = self.held.as_ref().is_some_and(|held| held.since.elapsed() >= TURN);
        if has_had_its_turn && self.places.available_permits() == 0 {
            self.release().await;
        }
        within(QUERY_TIME, async {
            // It is taken out, so that a query which is cut short takes its connection with it.
            let mut held = match self.held.take() {
                Some(held) => held,
                None => self.connect().await?,
            };
            let result = work(&mut held.connection).await;
            self.held = Some(held);
            result
        })
        .await
    }

    /// Frees the connection for others. The next query makes another.
    pub async fn release(&mut self) {
        if let Some(held) = self.held.take() {
            let _ = timeout(CONNECT_TIME, held.connection.close()).await;
        }
    }

    async fn connect(&self) -> Result<Held, LineError> {
        let place = self.places.clone().acquire_owned().await.expect("it is never closed");
        let connection = connect(&self.settings).await?;
        Ok(Held { connection, since: Instant::now(), _place: place })
    }
}
