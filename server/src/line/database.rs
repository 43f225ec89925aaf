//! Connections, each with a limit on how long it may take.

use std::time::Duration;

use sqlx::migrate::MigrateError;
use sqlx::{ConnectOptions, Connection, PgConnection};
use tokio::time::timeout;

use super::{Line, LineError, Settings};

/// A caller's own deadline is 10 s by default, and it should hear the cause before that.
pub(super) const QUERY_TIME: Duration = Duration::from_secs(7);
const CONNECT_TIME: Duration = Duration::from_secs(3);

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
        within(QUERY_TIME, async {
            let _turn = self.queries.acquire().await;
            let mut connection = connect(&self.settings).await?;
            let result = work(&mut connection).await;
            let _ = connection.close().await;
            result
        })
        .await
    }
}
