//! A power cut at every sync of the real binary, with and without a sync that fails.
//!
//! A run leaves a trace of what it did to the disk and the wire, among which the test notes what it
//! was promised. Each point of the trace then gives a disk, whose log must keep those promises.
//! `CRTBENCH_EVERY_FAILURE=1` makes each sync in turn the one that fails.

use std::fs::{self, File};
use std::io::Write;

use crtbench_server::audit::{Filter, Log, Order, Record, Verification};
use futures_util::{StreamExt, stream};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::Value;
use sqlx::Connection;

use crate::audit::open_database;
use crate::service::is_healthy;
use crate::support::disk::{Cut, Disk};
use crate::support::*;

/// A chip that is sent no Stop, so each of its writes must have an intent.
const CHIP: &str = "stv2216";
const DATABASE: &str = "audit.db";
const WAL: &str = "audit.db-wal";
const EVERY_CUT: [Cut; 3] = [Cut::LosesAll, Cut::KeepsAll, Cut::Tears];
/// Enough records for a checkpoint.
const STREAM: u32 = 260;

/// A file, and the first and the last of its syncs that fail.
type Failures = (&'static str, usize, usize);
const NEVER: Failures = ("", 0, 0);

/// A server on a traced disk.
struct Run {
    folder: Folder,
    server: Option<Process>,
    /// The last Set that was answered.
    last: u64,
}

impl Run {
    fn new(library: &std::path::Path) -> Self {
        let folder = Folder::new("", "");
        fs::copy(library, folder.path("traced_disk.so")).unwrap();
        Self { folder, server: None, last: 0 }
    }

    /// Kills any server before it. One whose start-up fails is started again, as systemd would.
    fn start(&mut self, (file, first, last): Failures) {
        self.server = None;
        let mut command = Process::command(&self.folder);
        command.env("LD_PRELOAD", self.folder.path("traced_disk.so"));
        command.env("DISK_TRACE", self.folder.path("trace")).env("FAILING_FILE", file);
        command.env("FIRST_FAILURE", first.to_string()).env("LAST_FAILURE", last.to_string());
        match Process::try_server(&mut command) {
            Ok(server) => self.server = Some(server),
            Err(complaint) => {
                assert!(first > 0 && complaint.contains("check the disk"), "{complaint}");
                self.start(NEVER);
            }
        }
    }

    fn promised(&self, what: &str, seq: u64) {
        let mut trace = File::options().append(true).open(self.folder.path("trace")).unwrap();
        trace.write_all(format!("promised {what} {seq} \n").as_bytes()).unwrap();
    }

    fn url(&self) -> &str {
        &self.server.as_ref().unwrap().url
    }

    /// Makes a write, and again after a fault of the log. Someone impatient restarts the server first.
    async fn write(&mut self, is_impatient: bool) {
        loop {
            let device = Bench::connect(self.url()).await.unwrap().device(CHIP);
            let error = match device.initialize([]).await {
                Ok(receipt) => {
                    // Its sync covers every outcome and notice before it.
                    self.promised("outcome", self.last);
                    self.last = receipt.record.unwrap().seq;
                    return self.promised("intent", self.last);
                }
                Err(error) => error,
            };
            let reasons = [ErrorReason::LogUnavailable, ErrorReason::InDoubt].map(Some);
            assert!(reasons.contains(&error.reason()), "{error}");
            if is_impatient {
                self.start(NEVER);
            }
            until("health", async || is_healthy(self.url()).await).await;
        }
    }

    async fn stream(&mut self) {
        let device = Bench::connect(self.url()).await.unwrap().device(CHIP);
        let sets = stream::iter(0..STREAM).map(|count| vec![code("hue", count % 64)]);
        let mut replies = device.set_stream(sets).await.unwrap();
        while let Some(Ok(receipt)) = replies.next().await {
            self.last = receipt.record.unwrap().seq;
            self.promised("intent", self.last);
        }
    }

    /// Writes, a trip, a checkpoint that a reader holds back, a whole one, a kill and a shutdown.
    async fn work(mut self, failures: Failures, is_impatient: bool) -> String {
        self.start(failures);
        self.write(is_impatient).await;
        self.write(is_impatient).await;
        let device = Bench::connect(self.url()).await.unwrap().device("stv6888");
        device.inject(TRIP).await.unwrap();
        until_state(&device, DeviceState::Tripped).await;
        self.write(false).await;
        self.promised("trip", 1);

        self.write(is_impatient).await;
        let mut reader = open_database(&self.folder).await;
        sqlx::raw_sql("BEGIN; SELECT count(*) FROM entries").execute(&mut reader).await.unwrap();
        self.stream().await;
        reader.close().await.unwrap();
        self.write(is_impatient).await;
        self.stream().await;
        self.write(is_impatient).await;
        self.write(is_impatient).await;

        self.start(NEVER);
        self.write(false).await;
        assert!(self.server.take().unwrap().terminate().success());
        self.promised("outcome", self.last);
        fs::read_to_string(self.folder.path("trace")).unwrap()
    }
}

/// What must be in the log, whatever happens next.
#[derive(Debug, Default)]
struct Promises {
    intent: usize,
    outcome: usize,
    trip: usize,
    writes_on_the_wire: usize,
}

impl Promises {
    fn check(&self, log: &[Record]) -> Result<(), &str> {
        let own = log.iter().filter(|record| record.intent.device == CHIP);
        let writes: usize = own.map(|record| record.intent.writes.len()).sum();
        let trips = log.iter().filter(|record| record.intent.action == "trip").count();
        match () {
            () if writes < self.writes_on_the_wire => Err("a byte is unrecorded"),
            () if log.len() < self.intent => Err("an answered write is lost"),
            () if trips < self.trip => Err("the trip is lost"),
            () if self.outcome > 0 && log[self.outcome - 1].outcome.is_none() => {
                Err("a synced outcome is lost")
            }
            () => Ok(()),
        }
    }
}

async fn read_whole(path: &std::path::Path) -> Result<Vec<Record>, String> {
    let log = Log::open(path).await.map_err(|error| error.to_string())?;
    let (mut reader, mut walk) = (log.reader().await.unwrap(), Verification::new(None));
    while !walk.finished {
        walk.advance(&mut reader).await;
    }
    let records = reader.page(&Filter::default(), 0..=u64::MAX, Order::OldestFirst, 9999).await;
    let saved: Option<Value> = reader.document(&format!("simulated/{CHIP}")).await.unwrap();
    reader.close().await;
    log.close().await;
    walk.flaw.map_or(Ok(()), |flaw| Err(flaw.message))?;
    let records = records.map_err(|error| error.to_string())?.into_iter().map(|each| each.record);
    let records: Vec<_> = records.collect();

    // These are the values that a Resync would send.
    let own = records.iter().filter(|record| record.intent.device == CHIP);
    let mut sent = own.filter_map(|record| Some(&record.outcome.as_ref()?.registers));
    let last = sent.rfind(|registers| !registers.is_empty()).map(hex::encode);
    let saved = saved.as_ref().map(|saved| &saved["shadow"]["sent"]);
    match last {
        Some(last) if saved != Some(&last.clone().into()) => {
            Err(format!("the saved registers are {saved:?}, and the last outcome's are {last}"))
        }
        _ => Ok(records),
    }
}

/// Cuts the power during each sync, once one has failed if any does, and at the end. Gives how
/// many disks that made.
async fn cut_at_every_sync(trace: &str, cuts: &[Cut]) -> usize {
    let (mut disk, mut promises, mut disks) = (Disk::default(), Promises::default(), 0);
    let (mut random, mut is_new) = (StdRng::seed_from_u64(1), !trace.contains("\nfail "));
    for (place, line) in trace.lines().chain(["sync audit.db 0 "]).enumerate() {
        let [verb, name, number, bytes] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("the trace has `{line}`")
        };
        let number = number.parse().unwrap();
        is_new |= verb == "fail";
        for &cut in cuts.iter().filter(|_| is_new && matches!(verb, "sync" | "fail")) {
            let folder = tempfile::tempdir().unwrap();
            disk.cut_power(cut, &mut random, folder.path());
            let log = read_whole(&folder.path().join("audit.db")).await;
            let verdict = log.and_then(|log| promises.check(&log).map_err(Into::into));
            assert_eq!(verdict, Ok(()), "{cut:?} at line {place}, `{line}`, with {promises:?}");
            disks += 1;
        }
        match (verb, name) {
            ("promised", "intent") => promises.intent = number,
            ("promised", "outcome") => promises.outcome = number,
            ("promised", _) => promises.trip = number,
            ("wire", _) => promises.writes_on_the_wire += usize::from(name.starts_with(CHIP)),
            _ => disk.take(verb, name, number, bytes),
        }
    }
    assert!(promises.writes_on_the_wire > 0 && promises.trip == 1, "{promises:?}");
    disks
}

#[tokio::test]
async fn no_power_cut_loses_a_synced_record() {
    let build = Folder::new("", "");
    let trace = Run::new(&build.compile("traced_disk")).work(NEVER, false).await;
    let disks = cut_at_every_sync(&trace, &EVERY_CUT).await;
    println!("{disks} disks, with no failed sync");
}

#[tokio::test]
async fn no_power_cut_loses_a_synced_record_after_a_sync_has_failed() {
    let (build, is_thorough) = (Folder::new("", ""), knob("CRTBENCH_EVERY_FAILURE", 0) == 1);
    let library = build.compile("traced_disk");
    let sound = Run::new(&library).work(NEVER, false).await;
    let syncs = |trace: &str, file| trace.matches(&format!("sync {file} ")).count();
    // Only a sync that covers an earlier commit can leave a hole, and the first write makes one.
    let start_up = sound.split("promised").next().unwrap();
    let (wal, database) = (syncs(start_up, WAL) + 1, syncs(start_up, DATABASE) + 1);
    let mut cases = vec![
        ((WAL, wal, wal), false),
        ((WAL, wal, wal + 1000), true),
        ((DATABASE, database, database), false),
    ];
    if is_thorough {
        let each_of = |file| (1..=syncs(&sound, file)).map(move |sync| (file, sync));
        let kinds = |(file, sync)| {
            [(sync, false), (sync + 2, false), (sync, true)]
                .map(|(last, is_impatient)| ((file, sync, last), is_impatient))
        };
        cases = each_of(WAL).chain(each_of(DATABASE)).flat_map(kinds).collect();
    }
    let (mut runs, mut disks) = (0, 0);
    for (failures, is_impatient) in cases {
        let trace = Run::new(&library).work(failures, is_impatient).await;
        // A stream's syncs differ in number from run to run.
        if is_thorough && !trace.contains("\nfail ") {
            continue;
        }
        assert!(trace.contains("\nfail "), "{failures:?}");
        println!("{failures:?}, {}", if is_impatient { "and a restart" } else { "and no restart" });
        disks += cut_at_every_sync(&trace, &EVERY_CUT[..if is_thorough { 3 } else { 1 }]).await;
        runs += 1;
    }
    println!("{disks} disks, from {runs} runs");
}
