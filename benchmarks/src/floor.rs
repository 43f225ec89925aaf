//! What the machine needs for each part of a write, with no server in between.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Context;
use crtbench_server::bus::Bus;
use crtbench_server::bus::sim::{SimBus, SimChip};
use crtbench_server::chip::Address;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, SqliteConnection};

/// A simulated chip, driven directly.
pub struct Wire(SimBus, Address);

impl Wire {
    pub fn new(chip: &str, clock_hz: u32) -> anyhow::Result<Self> {
        let chip = SimChip::new(chip).context("no such chip")?;
        let address = chip.address();
        Ok(Self(SimBus::new(vec![chip], Some(clock_hz), None), address))
    }

    pub fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        Ok(self.0.write(self.1, bytes)?)
    }
}

/// A file of one block.
pub struct Block(File);

impl Block {
    pub fn new(path: &Path) -> anyhow::Result<Self> {
        Ok(Self(File::create(path)?))
    }

    pub fn overwrite(&self) -> anyhow::Result<()> {
        self.0.write_all_at(&[0x55; 4096], 0)?;
        Ok(self.0.sync_data()?)
    }
}

/// The log that a script would keep: one table, and a sync for each row.
pub struct PlainLog(SqliteConnection);

impl PlainLog {
    pub async fn new(path: &Path) -> anyhow::Result<Self> {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full);
        let mut connection = options.connect().await?;
        sqlx::query("CREATE TABLE log (body TEXT)").execute(&mut connection).await?;
        Ok(Self(connection))
    }

    pub async fn add(&mut self, body: &str) -> anyhow::Result<()> {
        sqlx::query("INSERT INTO log VALUES (?)").bind(body).execute(&mut self.0).await?;
        Ok(())
    }
}
