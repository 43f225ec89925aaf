//! Whether this server may add to the line's copy of the log that has its name.

use sqlx::{Connection, PgConnection};

use super::{Line, LineError};
use crate::audit::{Head, Reader};

const REJOIN: &str = "if this log is the one to go on with, run `crtbench line rejoin`";

/// The line's copy of a station's log.
#[derive(sqlx::FromRow)]
pub(super) struct Copy {
    pub id: i32,
    link: i64,
    pub seq: i64,
    hash: Vec<u8>,
    pub complete_at: f64,
    instance: String,
    address: String,
    last_contact: f64,
    is_recent: bool,
}

impl Copy {
    pub fn head(&self) -> Head {
        Head::stored(self.link, &self.hash)
    }
}

impl Line {
    /// Takes the name, unless it is in use or its copy is not the start of this log.
    pub(super) async fn claim(
        &self,
        connection: &mut PgConnection,
        reader: &mut Reader,
    ) -> Result<Copy, LineError> {
        let mut first_seen = None;
        loop {
            let copy = self.copy(connection).await?;
            if self.is_held_by_another(&copy) {
                // If it was this station before a crash, it falls silent.
                if *first_seen.get_or_insert(copy.last_contact) != copy.last_contact {
                    return Err(self.twin(&copy));
                }
                tokio::time::sleep(super::forward::TICK).await;
                continue;
            }
            if reader.head_at(copy.head().link).await? != Some(copy.head()) {
                return Err(LineError::Conflict(self.explain(connection, reader, &copy).await?));
            }
            // Only a round that succeeds counts as contact, or one that always fails would look online.
            if copy.instance == self.instance {
                return Ok(copy);
            }
            let taken = sqlx::query(
                "UPDATE logs SET instance = $1, last_contact = now() \
                 WHERE id = $2 AND instance = $3 AND link = $4 AND retired IS NULL",
            );
            let taken = taken.bind(&self.instance).bind(copy.id).bind(&copy.instance);
            if taken.bind(copy.link).execute(&mut *connection).await?.rows_affected() == 1 {
                return Ok(copy);
            }
        }
    }

    /// Retires the line's copy, which stays whole, and begins another. Gives how many entries the
    /// line already has.
    pub async fn rejoin(&self, reason: &str) -> Result<u64, LineError> {
        let mut reader = self.log.reader().await?;
        self.query(async move |connection| {
            let mut transaction = connection.begin().await?;
            let copy = self.copy(&mut transaction).await?;
            if self.is_held_by_another(&copy) {
                return Err(self.twin(&copy));
            }
            if reader.head_at(copy.head().link).await? == Some(copy.head()) {
                let message = "the line's copy is the start of this log, so there is no need";
                return Err(LineError::Refused(message.into()));
            }
            let (shared, seq) = self.shared(&mut transaction, &mut reader).await?;
            let retire = sqlx::query("UPDATE logs SET retired = $2 WHERE id = $1").bind(copy.id);
            retire.bind(reason.replace('\0', "")).execute(&mut *transaction).await?;
            sqlx::query("INSERT INTO logs (station, link, hash, seq) VALUES ($1, $2, $3, $4)")
                .bind(&self.station)
                .bind(shared.link.cast_signed())
                .bind(shared.hash)
                .bind(seq)
                .execute(&mut *transaction)
                .await?;
            transaction.commit().await?;
            Ok(shared.link)
        })
        .await
    }

    /// Tells the other stations why this one is turned away.
    pub(super) async fn report_conflict(
        &self,
        connection: &mut PgConnection,
        address: &str,
        cause: &str,
    ) -> Result<(), LineError> {
        let query = sqlx::query(
            "INSERT INTO conflicts (station, instance, address, cause) VALUES ($1, $2, $3, $4) \
             ON CONFLICT (station, instance) DO UPDATE SET cause = $4, last_seen = now()",
        );
        let query = query.bind(&self.station).bind(&self.instance).bind(address).bind(cause);
        Ok(query.execute(connection).await.map(drop)?)
    }

    async fn copy(&self, connection: &mut PgConnection) -> sqlx::Result<Copy> {
        loop {
            let found = sqlx::query_as(
                "SELECT id, link, seq, hash, date_part('epoch', complete_at) AS complete_at, \
                 instance, address, date_part('epoch', last_contact) AS last_contact, \
                 is_recent(last_contact) FROM logs WHERE station = $1 AND retired IS NULL FOR UPDATE",
            );
            if let Some(copy) = found.bind(&self.station).fetch_optional(&mut *connection).await? {
                return Ok(copy);
            }
            let add = sqlx::query("INSERT INTO logs (station) VALUES ($1) ON CONFLICT DO NOTHING");
            add.bind(&self.station).execute(&mut *connection).await?;
        }
    }

    fn is_held_by_another(&self, copy: &Copy) -> bool {
        copy.is_recent && !copy.instance.is_empty() && copy.instance != self.instance
    }

    fn twin(&self, Copy { address, .. }: &Copy) -> LineError {
        LineError::Conflict(format!(
            "another station named {} is running at {address}; give one of the two another name, and if it is a clone, an empty log too",
            self.station
        ))
    }

    async fn explain(
        &self,
        connection: &mut PgConnection,
        reader: &mut Reader,
        copy: &Copy,
    ) -> Result<String, LineError> {
        let (shared, seq) = self.shared(connection, reader).await?;
        let (station, records) = (&self.station, copy.seq);
        let cause = match shared.link {
            0 => "this log is another one: it was replaced, or two stations have one name".into(),
            _ => format!(
                "this log agrees with them only up to record {seq}: it was cut, rewritten or \
                 restored from a backup, or the station was cloned"
            ),
        };
        Ok(format!("the line has {records} records of {station}, and {cause}; {REJOIN}"))
    }

    /// The longest start of this log that the line has, and its last seq.
    async fn shared(
        &self,
        connection: &mut PgConnection,
        reader: &mut Reader,
    ) -> Result<(Head, i64), LineError> {
        let (mut known, mut beyond) = ((Head::default(), 0), self.log.progress().link + 1);
        while known.0.link + 1 < beyond {
            let link = known.0.link.midpoint(beyond);
            let head = reader.head_at(link).await?.unwrap_or_default();
            let seq = sqlx::query_scalar(
                "SELECT entries.seq FROM logs JOIN entries ON log = id \
                 WHERE station = $1 AND entries.link = $2 AND entries.hash = $3",
            );
            let seq = seq.bind(&self.station).bind(link.cast_signed()).bind(head.hash);
            match seq.fetch_optional(&mut *connection).await? {
                Some(seq) => known = (head, known.1.max(seq)),
                None => beyond = link,
            }
        }
        Ok(known)
    }
}
