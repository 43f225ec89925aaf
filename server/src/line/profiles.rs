//! The profiles, maps and models that have been released to the line.
//!
//! A database that fails over or is restored can lose versions that stations already have. So each
//! station gives back what is missing whenever it connects, and no number is given out until all
//! have done so.

use std::time::{Duration, Instant};

use sqlx::{Connection, PgConnection};

use super::holdings::{LineId, Origin};
use super::release::{Releasable, Release, only};
use super::{Line, LineError};
use crate::audit::Document;
use crate::profile::Profile;
use crate::text;
use crate::versioned::Versioned;

/// What a released profile's name begins with. No station's own can.
pub const PREFIX: &str = "line/";

/// Long enough for every running station to connect again.
const RETURN_TIME: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);

const INSERT: &str = "INSERT INTO profiles (name, version, station, body) VALUES ($1, $2, $3, $4) \
    ON CONFLICT DO NOTHING";

const NOTE_RETURN: &str = "
WITH holder AS (INSERT INTO profile_holders VALUES ($1) ON CONFLICT DO NOTHING)
INSERT INTO profile_returns VALUES ($1, pg_postmaster_start_time(), 'profiles'::regclass)
ON CONFLICT (station) DO UPDATE
SET server_started = excluded.server_started, profiles_oid = excluded.profiles_oid";

/// The stations that may have a version which the database has lost. A clean restart loses nothing,
/// but a copy of the stopped database looks the same, so it counts for a station that was running.
const AWAITED: &str = "
SELECT station FROM profile_holders AS holder WHERE NOT EXISTS (
    SELECT FROM profile_returns
    WHERE station = holder.station AND profiles_oid = 'profiles'::regclass AND (
        server_started = pg_postmaster_start_time() OR NOT EXISTS (
            SELECT FROM logs WHERE station = holder.station AND retired IS NULL AND instance <> ''
        )
    )
) ORDER BY station";

impl Line {
    /// Tells it of the station's own copies. It must have them before it starts.
    pub(crate) fn hold<C: Releasable>(&self, copies: Vec<Versioned<C>>) {
        self.holdings.lock().add(copies.into_iter().map(Release::of));
    }

    /// Gives back the versions that the line has lost, and fetches those that it has.
    pub(super) async fn exchange_profiles(
        &self,
        connection: &mut PgConnection,
    ) -> sqlx::Result<()> {
        let present = self.give_back(connection).await?;
        self.holdings.lock().add(present.iter().cloned());
        self.released.send_replace(only(&present));
        self.released_maps.send_replace(only(&present));
        self.released_models.send_replace(only(&present));
        Ok(())
    }

    /// Gives the profile the line's name and next version, unless the latest has its values.
    pub async fn release(&self, profile: Profile) -> Result<Profile, LineError> {
        self.release_past(profile, |_| false).await
    }

    /// As `release`, but a latest version that this station has retired is never given again.
    pub(crate) async fn release_past<C: Releasable>(
        &self,
        own: Versioned<C>,
        is_retired: impl Fn(&Versioned<C>) -> bool + Send + Sync,
    ) -> Result<Versioned<C>, LineError> {
        let as_own =
            |release: Release| release.convert(C::from_released).expect("its key has its kind");
        self.number(Release::of(own), |latest| is_retired(&as_own(latest.clone())))
            .await
            .map(as_own)
    }

    async fn number(
        &self,
        mut release: Release,
        is_retired: impl Fn(&Release) -> bool + Send + Sync,
    ) -> Result<Release, LineError> {
        release.name = [PREFIX, release.name.trim_start_matches(PREFIX)].concat();
        self.query(async move |connection| {
            self.give_back(connection).await?;
            await_returns(connection).await?;
            let mut transaction = connection.begin().await?;
            sqlx::query("LOCK profiles IN EXCLUSIVE MODE").execute(&mut *transaction).await?;
            let latest =
                all(&mut transaction).await?.into_iter().rfind(|each| each.key() == release.key());
            // Not the latest's: this server may be unable to read the last one.
            let last = sqlx::query_scalar("SELECT max(version) FROM profiles WHERE name = $1");
            let last: Option<i32> = last.bind(release.key()).fetch_one(&mut *transaction).await?;
            let last = last.unwrap_or_default().cast_unsigned();
            let last = last.max(self.holdings.lock().last_version(&release.key()));
            let stands = |latest: &Release| {
                latest.version == last
                    && !is_retired(latest)
                    && !self.holdings.lock().contradicts(latest)
            };
            release.version = match latest {
                Some(latest) if latest.content == release.content && stands(&latest) => {
                    return Ok(latest);
                }
                Some(Release { name, content, .. })
                    if content.subject() != release.content.subject() =>
                {
                    let message =
                        format!("{name} is for the {}; use another name", content.subject());
                    return Err(LineError::Refused(message));
                }
                _ => last + 1,
            };
            self.insert(&mut transaction, &release).await?;
            transaction.commit().await?;
            self.holdings.lock().add([release.clone()]);
            Ok(release)
        })
        .await
    }

    /// Gives every version that the line then has.
    async fn give_back(&self, connection: &mut PgConnection) -> sqlx::Result<Vec<Release>> {
        let founded = sqlx::query_scalar(
            "SELECT (installed_on AT TIME ZONE 'UTC')::text FROM _sqlx_migrations WHERE version = 1",
        );
        let founded = founded.fetch_one(&mut *connection).await?;
        let mut present = all(connection).await?;
        let lost = self.lost_by(LineId { founded, database: self.settings.to_string() }, &present);
        for release in &lost {
            if self.insert(connection, release).await? {
                let Release { name, version, .. } = release;
                tracing::warn!(name, version, "giving back a version that the line has lost");
            }
        }
        if !lost.is_empty() {
            present = all(connection).await?;
        }
        // Last, since it lets other stations release.
        sqlx::query(NOTE_RETURN).bind(&self.station).execute(connection).await?;
        Ok(present)
    }

    fn lost_by(&self, line: LineId, present: &[Release]) -> Vec<Release> {
        let mut holdings = self.holdings.lock();
        let before = holdings.origin.clone();
        let lost = holdings.lost_by(line, present);
        if holdings.origin != before {
            self.log.remember(Document::new(Origin::KEY.into(), &holdings.origin));
        }
        lost
    }

    /// Gives whether its number was free.
    async fn insert(&self, connection: &mut PgConnection, release: &Release) -> sqlx::Result<bool> {
        let query = sqlx::query(INSERT).bind(release.key()).bind(release.version.cast_signed());
        let query = query.bind(&self.station).bind(serde_json::json!(release).to_string());
        Ok(query.execute(connection).await?.rows_affected() == 1)
    }
}

/// By name, oldest first. One that this server cannot read is passed over.
async fn all(connection: &mut PgConnection) -> sqlx::Result<Vec<Release>> {
    let query = sqlx::query_scalar("SELECT body FROM profiles ORDER BY name, version");
    let bodies: Vec<String> = query.fetch_all(connection).await?;
    Ok(bodies.iter().filter_map(|body| serde_json::from_str(body).ok()).collect())
}

async fn await_returns(connection: &mut PgConnection) -> Result<(), LineError> {
    let began = Instant::now();
    loop {
        let awaited: Vec<String> = sqlx::query_scalar(AWAITED).fetch_all(&mut *connection).await?;
        if awaited.is_empty() {
            return Ok(());
        }
        if began.elapsed() >= RETURN_TIME {
            let quoted = awaited.iter().map(|name| format!("'{}'", name.replace('\'', "''")));
            return Err(LineError::Refused(format!(
                "the line database has restarted or failed over, and may have lost a version that \
                 only {} still has, so nothing was released. Start each such station. If they are \
                 gone for good, run `DELETE FROM profile_holders WHERE station IN ({})` there",
                text::list(&awaited),
                text::list(quoted)
            )));
        }
        tokio::time::sleep(POLL).await;
    }
}
