//! Connections, each with a limit on how long it may take.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sqlx::{Connection, PgConnection};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::{Line, LineError, Settings, schema, tunnel};

/// A caller's own deadline is 10 s by default, and it should hear the cause before that.
pub(super) const QUERY_TIME: Duration = Duration::from_secs(7);
const CONNECT_TIME: Duration = Duration::from_secs(3);
/// How long a caller with many queries keeps its connection while none is free.
const TURN: Duration = Duration::from_millis(500);

/// The keepalives free the locks of a station that has lost its power.
const SESSION: &str = "SET client_min_messages = warning; SET tcp_keepalives_idle = 10; \
    SET tcp_keepalives_interval = 2; SET idle_in_transaction_session_timeout = '20s'; \
    SET extra_float_digits = 2";

pub(super) const NO_PRIVILEGE: &str = "42501";
/// A prepared statement that is unknown, or known already: the session is not this client's alone.
const SHARED_SESSION: [&str; 2] = ["26000", "42P05"];

/// The SQLSTATE, if the database gave one.
pub(super) fn code(error: &sqlx::Error) -> Option<Cow<'_, str>> {
    error.as_database_error()?.code()
}

impl From<sqlx::Error> for LineError {
    fn from(error: sqlx::Error) -> Self {
        let remedy = match code(&error).as_deref() {
            Some(NO_PRIVILEGE) => "; an administrator must grant that to this station's role",
            Some(code) if SHARED_SESSION.contains(&code) => {
                "; if PgBouncer is in between, set its `pool_mode = session`"
            }
            _ => "",
        };
        Self::Away(match error {
            sqlx::Error::Database(error) => [error.message(), remedy].concat(),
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

/// Gives this end's address too, if it has one.
pub(super) async fn connect(
    settings: &Settings,
) -> Result<(PgConnection, Option<SocketAddr>), LineError> {
    within(CONNECT_TIME, async {
        let (mut connection, own_address) = tunnel::open(settings).await?;
        sqlx::raw_sql(SESSION).execute(&mut connection).await?;
        // Any other would refuse some caller's words one day, and stop the forwarding for good.
        let query = sqlx::query_scalar::<_, String>("SHOW server_encoding");
        match query.fetch_one(&mut connection).await?.as_str() {
            "UTF8" | "SQL_ASCII" => Ok((connection, own_address)),
            other => Err(LineError::Away(format!("its encoding is {other}; create it as UTF8"))),
        }
    })
    .await
}

impl Settings {
    /// Finds out whether a station could forward to the database, and changes nothing.
    pub async fn probe(&self) -> Result<(), LineError> {
        // A pooler that shares sessions gives itself away at the second connection.
        connect(self).await?.0.close().await?;
        let (mut connection, _) = connect(self).await?;
        let obstacle = within(QUERY_TIME, schema::obstacle(&mut connection)).await?;
        connection.close().await?;
        obstacle.map_or(Ok(()), |cause| Err(LineError::Away(cause)))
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
    /// Hands its connection, if it has one, to a new owner.
    pub fn take(&mut self) -> Self {
        Self {
            settings: self.settings.clone(),
            places: self.places.clone(),
            held: self.held.take(),
        }
    }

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
        let (connection, _) = connect(&self.settings).await?;
        Ok(Held { connection, since: Instant::now(), _place: place })
    }
}
