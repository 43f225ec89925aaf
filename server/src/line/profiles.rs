//! The profiles that have been released to the line.

use sqlx::{Connection, PgConnection};

use super::{Line, LineError};
use crate::profile::Profile;

/// What a released profile's name begins with. No station's own can.
pub const PREFIX: &str = "line/";

/// By name, oldest first. One that this server cannot read is passed over.
pub(super) async fn all(connection: &mut PgConnection) -> sqlx::Result<Vec<Profile>> {
    let query = sqlx::query_scalar("SELECT body FROM profiles ORDER BY name, version");
    let bodies: Vec<String> = query.fetch_all(connection).await?;
    Ok(bodies.iter().filter_map(|body| serde_json::from_str(body).ok()).collect())
}

impl Line {
    /// Gives the profile the line's name and next version, unless the latest has its values.
    pub async fn release(&self, mut profile: Profile) -> Result<Profile, LineError> {
        profile.name = [PREFIX, profile.name.trim_start_matches(PREFIX)].concat();
        self.query(async move |connection| {
            let mut transaction = connection.begin().await?;
            sqlx::query("LOCK profiles IN EXCLUSIVE MODE").execute(&mut *transaction).await?;
            let latest =
                all(&mut transaction).await?.into_iter().rfind(|each| each.name == profile.name);
            profile.version = match latest {
                Some(latest) if latest.content == profile.content => return Ok(latest),
                Some(Profile { name, content, .. }) if content.chip != profile.content.chip => {
                    let message = format!("{name} is for the {}; use another name", content.chip);
                    return Err(LineError::Refused(message));
                }
                latest => latest.map_or(1, |latest| latest.version + 1),
            };
            sqlx::query(
                "INSERT INTO profiles (name, version, station, body) VALUES ($1, $2, $3, $4)",
            )
            .bind(&profile.name)
            .bind(profile.version.cast_signed())
            .bind(&self.station)
            .bind(serde_json::json!(profile).to_string())
            .execute(&mut *transaction)
            .await?;
            transaction.commit().await?;
            Ok(profile)
        })
        .await
    }
}
