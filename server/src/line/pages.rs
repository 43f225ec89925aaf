//! Reads a unit's records log by log, holding one page of each. A record that several logs have
//! counts once: as this station's own if it is, and otherwise as the newest log's.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::vec;

use super::LineError;
use super::clock::{Fix, Stamps, Window};
use super::copies::{Copies, Row};
use super::database::Queries;
use super::trail::{OWN, Sighting};
use crate::audit::{Filter, Head, Linked, LogError, Reader, Record};

const GIVEN_PAGE: usize = 200;

/// A unit's records in this station's log.
pub(super) enum Own {
    /// Those in the log up to the link `end`.
    Log { reader: Reader, filter: Box<Filter>, end: u64 },
    /// A caller's list, by ascending seq.
    Given(Vec<Linked>),
}

impl Own {
    /// Takes in what the log has gained so far.
    pub async fn catch_up(&mut self) -> Result<(), LogError> {
        if let Self::Log { reader, end, .. } = self {
            *end = reader.head().await?.link;
        }
        Ok(())
    }

    /// The records among these seqs, which must be those of one call of `heads`.
    async fn records(&mut self, seqs: RangeInclusive<u64>) -> Result<Vec<Record>, LogError> {
        Ok(match self {
            Self::Log { reader, filter, end } => {
                // An outcome that has come since can make them more than a page.
                let (mut seqs, mut records) = (seqs, Vec::new());
                while !seqs.is_empty() {
                    let page = reader.page_as_of(*end, filter, seqs.clone()).await?;
                    let Some(last) = page.last() else { break };
                    seqs = last.record.seq + 1..=*seqs.end();
                    records.extend(page.into_iter().map(|each| each.record));
                }
                records
            }
            Self::Given(all) => first_few(all, seqs).map(|each| each.record.clone()).collect(),
        })
    }

    /// The seq and the intent's place in the chain for the first few records among these seqs.
    async fn heads(&mut self, seqs: RangeInclusive<u64>) -> Result<Vec<(u64, Head)>, LogError> {
        match self {
            Self::Log { reader, filter, end } => reader.heads_as_of(*end, filter, seqs).await,
            Self::Given(all) => Ok(first_few(all, seqs)
                .map(|each| (each.record.seq, each.intent.clone()))
                .collect()),
        }
    }
}

fn first_few(all: &[Linked], seqs: RangeInclusive<u64>) -> impl Iterator<Item = &Linked> {
    let rest = &all[all.partition_point(|each| each.record.seq < *seqs.start())..];
    rest.iter().take_while(move |each| seqs.contains(&each.record.seq)).take(GIVEN_PAGE)
}

/// What places this station's records in time, where the line has no copy of them.
pub(super) struct OwnClock {
    pub stamps: Arc<Stamps>,
    pub fix: Fix,
    pub complete_at: f64,
}

/// How far one log has been read.
#[derive(Default)]
struct Cursor {
    page: vec::IntoIter<Sighting>,
    /// The last seq read of this station's log, or the last link of a copy.
    after: u64,
}

/// The same records at every reading, whatever the unit gains meanwhile.
pub(super) struct Pages {
    pub own: Own,
    pub queries: Queries,
    copies: Copies,
    /// Absent if the line is away.
    clock: Option<OwnClock>,
    /// For each copy, how many of its records were found in this station's log.
    shared: HashMap<i32, u64>,
    cursors: HashMap<i32, Cursor>,
    is_first_reading: bool,
}

impl Pages {
    /// Of this station's records alone.
    pub fn new(own: Own, queries: Queries) -> Self {
        let (copies, shared, cursors) = Default::default();
        Self { own, queries, copies, clock: None, shared, cursors, is_first_reading: true }
    }

    /// Of the line's copies alone, this station's among them.
    pub fn of_copies(copies: Copies, queries: Queries) -> Self {
        Self { copies, ..Self::new(Own::Given(Vec::new()), queries) }
    }

    /// Starts afresh, with the line's copies or without.
    pub fn restart(&mut self, line: Option<(Copies, OwnClock)>) {
        let (copies, clock) = line.unzip();
        (self.copies, self.clock) = (copies.unwrap_or_default(), clock);
        (self.shared, self.cursors, self.is_first_reading) = (HashMap::new(), HashMap::new(), true);
    }

    /// Goes back to the start of every log, after each has been read once.
    pub fn rewind(&mut self) {
        (self.cursors, self.is_first_reading) = (HashMap::new(), false);
    }

    /// The copies that have records which this station's log lacks. `OWN` must have been read.
    pub fn other_logs(&self) -> Vec<i32> {
        let counts = self.copies.counts().into_iter();
        counts.filter(|(log, all)| self.shared.get(log) != Some(all)).map(|(log, _)| log).collect()
    }

    /// A log's next record.
    pub async fn next(&mut self, log: i32) -> Result<Option<Sighting>, LineError> {
        loop {
            let cursor = self.cursors.entry(log).or_default();
            if let Some(sighting) = cursor.page.next() {
                return Ok(Some(sighting));
            }
            let after = std::mem::take(cursor).after;
            let next = match log {
                OWN => self.own_page(after).await?,
                _ => self.copied_page(log, after).await?,
            };
            let Some(next) = next else {
                self.cursors.entry(log).or_default().after = after;
                return Ok(None);
            };
            self.cursors.insert(log, next);
        }
    }

    async fn own_page(&mut self, after: u64) -> Result<Option<Cursor>, LineError> {
        let heads = self.own.heads(after + 1..=u64::MAX).await?;
        let Some(&(last, _)) = heads.last() else { return Ok(None) };
        let keys = heads.iter().map(|(_, head)| (head.link.cast_signed(), &head.hash[..]));
        let mut copies = HashMap::new();
        for mut row in self.repeats_after(OWN, keys.collect()).await? {
            *self.shared.entry(row.log).or_default() += u64::from(self.is_first_reading);
            copies.insert(std::mem::take(&mut row.hash), row);
        }
        let copy = |(_, head): &(u64, Head)| copies.remove(&head.hash[..]).and_then(Row::parse);
        let copies: Vec<_> = heads.iter().map(copy).collect();

        // The line's copy is the anchored one, so the log is read only for what that lacks.
        let is_whole = |copy: &Sighting| copy.record.outcome.is_some();
        let page: Vec<_> = if copies.iter().all(|copy| copy.as_ref().is_some_and(is_whole)) {
            copies.into_iter().flatten().collect()
        } else {
            let own = self.own.records(after + 1..=last).await?;
            own.into_iter().zip(copies).map(|(own, copy)| self.merge(own, copy)).collect()
        };
        Ok(Some(Cursor { page: page.into_iter(), after: last }))
    }

    /// The copy may have an outcome that a backup lacks, or lack one that has not been forwarded.
    fn merge(&self, own: Record, copy: Option<Sighting>) -> Sighting {
        match copy {
            Some(Sighting { record, window }) => {
                let outcome = record.outcome.or(own.outcome);
                Sighting { record: Record { outcome, ..record }, window }
            }
            None => Sighting { window: self.own_window(&own), record: own },
        }
    }

    fn own_window(&self, record: &Record) -> Window {
        match &self.clock {
            Some(clock) => clock.stamps.window(&record.intent, &clock.fix, clock.complete_at),
            None => Window { earliest: 0.0, latest: 0.0 },
        }
    }

    async fn copied_page(&mut self, log: i32, after: u64) -> Result<Option<Cursor>, LineError> {
        let Some(links) = self.copies.page_after(log, after.cast_signed()) else { return Ok(None) };
        let (end, copies) = (*links.end(), &self.copies);
        let mut rows =
            self.queries.run(async |line| Ok(copies.page(line, log, links).await?)).await?;
        let after = rows.last().map_or(end, |row| row.link).cast_unsigned();

        let keys = rows.iter().map(|row| (row.link, &row.hash[..])).collect();
        let repeats = self.repeats_after(log, keys).await?;
        let mut elsewhere: HashSet<_> = repeats.into_iter().map(|row| row.hash).collect();
        if self.shared.contains_key(&log) {
            elsewhere.extend(self.own_hashes(&rows).await?);
        }
        rows.retain(|row| !elsewhere.contains(&row.hash));
        let page: Vec<_> = rows.into_iter().filter_map(Row::parse).collect();
        Ok(Some(Cursor { page: page.into_iter(), after }))
    }

    /// The records with these links and hashes that are also in a log newer than this one.
    async fn repeats_after(
        &mut self,
        log: i32,
        keys: Vec<(i64, &[u8])>,
    ) -> Result<Vec<Row>, LineError> {
        let (links, hashes): (Vec<_>, Vec<_>) = keys.into_iter().unzip();
        let (logs, copies) = (self.copies.logs_after(log, &links), &self.copies);
        if logs.is_empty() {
            return Ok(Vec::new());
        }
        self.queries
            .run(async |line| Ok(copies.matching(line, &logs, &links, &hashes).await?))
            .await
    }

    /// The hashes of this station's records, from the first of these rows' seqs to the last.
    async fn own_hashes(&mut self, rows: &[Row]) -> Result<Vec<Vec<u8>>, LogError> {
        let (Some(first), Some(last)) = (rows.first(), rows.last()) else { return Ok(Vec::new()) };
        let (mut from, mut hashes) = (first.seq.cast_unsigned(), Vec::new());
        loop {
            let heads = self.own.heads(from..=last.seq.cast_unsigned()).await?;
            let Some((end, _)) = heads.last() else { return Ok(hashes) };
            from = end + 1;
            hashes.extend(heads.iter().map(|(_, head)| head.hash.to_vec()));
        }
    }
}
