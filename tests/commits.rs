//! What a commit writes, and the tail of entries that the index and the documents have yet to take in.

use std::fs;

use crtbench_server::audit::{
    Document, Filter, IfUnwritable, Intent, Log, LogError, Order, Outcome, Verification,
};
use crtbench_server::limits::SWEEP_WINDOW;
use futures_util::{StreamExt, TryStreamExt, stream};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const CHIP: &str = "stv2216";

/// A server with one of the C libraries in `support`.
fn server_with(library: &str, folder: &Folder) -> Process {
    let mut command = Process::command(folder);
    command.env("LD_PRELOAD", folder.compile(library)).env("DISK_TRACE", folder.path("trace"));
    command.env("FAILING_FILE", "").env("FIRST_FAILURE", "0").env("LAST_FAILURE", "0");
    Process::try_server(&mut command).unwrap()
}

#[tokio::test]
async fn a_set_writes_its_two_entries_and_no_page_of_an_index_or_of_the_saved_state() {
    let folder = Folder::new("", "");
    let server = server_with("traced_disk", &folder);
    let device = server.connect().await.device(CHIP);
    device.initialize([]).await.unwrap();
    for count in 0..200 {
        device.set([code("hue", count % 64)]).await.unwrap();
    }
    let trace = fs::read_to_string(folder.path("trace")).unwrap();
    // A frame is two writes: its header, and its page.
    let frames = |between: &str| between.matches("write audit.db-wal ").count() / 2;
    let mut sets: Vec<_> = trace.rsplit("wire stv2216").skip(1).take(199).map(frames).collect();
    sets.sort_unstable();
    // A page for each commit, and two more if the table grows by a page.
    assert!((2..=4).contains(&sets[sets.len() / 2]), "{sets:?}");
}

#[tokio::test]
async fn on_a_slow_disk_a_streams_window_grows_up_to_its_limit() {
    let folder = Folder::new("", "");
    let server = server_with("slow_sync", &folder);
    let device = server.connect().await.device(CHIP);
    device.initialize([]).await.unwrap();
    let sets = stream::iter(0..2000).map(|count| vec![code("hue", count % 64)]);
    let receipts: Vec<_> = device.set_stream(sets).await.unwrap().try_collect().await.unwrap();
    assert_eq!(receipts.len(), 2000);

    let sql = "SELECT max(open) FROM \
        (SELECT sum(iif(kind = 'intent', 1, -1)) OVER (ORDER BY link) AS open FROM entries)";
    let mut database = crate::audit::open_database(&folder).await;
    let most: i64 = sqlx::query_scalar(sql).fetch_one(&mut database).await.unwrap();
    assert!((SWEEP_WINDOW + 1..=3 * SWEEP_WINDOW).contains(&(most as usize)), "{most} in doubt");
}

#[tokio::test]
async fn after_a_kill_the_values_and_the_request_ids_in_the_tail_are_known() {
    let folder = Folder::new("", "");
    let mut server = Process::server(&folder);
    server.run("init stv2216").unwrap();
    for hue in [7, 23, 41] {
        let device = server.connect().await.device(CHIP);
        device.set([code("hue", 1)]).await.unwrap();
        let once = device.clone().with_request_id(format!("to-{hue}"));
        let first = once.set([code("hue", hue)]).await.unwrap();
        drop(server);

        server = Process::server(&folder);
        let device = server.connect().await.device(CHIP);
        assert_eq!(setting(&device, "hue").await, hue);
        device.resync().await.unwrap();
        let once = device.with_request_id(format!("to-{hue}"));
        let again = once.set([code("hue", hue)]).await.unwrap();
        assert_eq!((again.repeated, again.record), (true, first.record));
    }
}

#[tokio::test]
async fn a_closed_logs_file_is_whole_without_its_wal_though_a_reader_is_open() {
    let folder = Folder::new("", "");
    let log = Log::open(&folder.path("audit.db")).await.unwrap();
    let mut reader = log.reader().await.unwrap();
    log.begin(&intent(1), None, IfUnwritable::Drop).1.await.unwrap();
    assert_eq!(reader.last_seq().await.unwrap(), 1);
    log.close().await;
    fs::copy(folder.path("audit.db"), folder.path("copy.db")).unwrap();
    let copy = Log::open(&folder.path("copy.db")).await.unwrap();
    assert_eq!(copy.reader().await.unwrap().last_seq().await.unwrap(), 1);
}

/// What the log should hold.
#[derive(Default)]
struct Expected {
    /// For each record, whether it has its outcome.
    records: Vec<bool>,
    documents: [Option<String>; 3],
}

impl Expected {
    /// Mostly a small change to one of the documents.
    fn change(&mut self, random: &mut StdRng) -> Option<Document> {
        let index = random.random_range(0..=self.documents.len());
        let length = if random.random_bool(0.9) { 3 } else { 200 };
        let text = (0..length).map(|_| ['a', 'é', 'è', '"'][random.random_range(0..4)]).collect();
        let text = self.documents.get_mut(index)?.insert(text);
        Some(Document::new(key(index), text))
    }

    async fn check(&self, log: &Log) {
        let mut reader = log.reader().await.unwrap();
        for (index, text) in self.documents.iter().enumerate() {
            assert_eq!(reader.document::<String>(&key(index)).await.unwrap(), *text);
        }
        let by_device = Filter { device: "d".into(), ..Filter::default() };
        for (filter, order) in
            [(Filter::default(), Order::OldestFirst), (by_device, Order::NewestFirst)]
        {
            let mut page = reader.page(&filter, 0..=u64::MAX, order, 9999).await.unwrap();
            if order == Order::NewestFirst {
                page.reverse();
            }
            let found = page.into_iter().map(|each| each.record);
            let found = found.map(|each| (each.seq, each.outcome.map(|outcome| outcome.state)));
            let wanted = (1..).zip(&self.records);
            let wanted = wanted.map(|(seq, is_done)| (seq, is_done.then(|| seq.to_string())));
            assert_eq!(Vec::from_iter(found), Vec::from_iter(wanted));
        }
        let last = self.records.len() as u64;
        assert_eq!(reader.last_seq().await.unwrap(), last);
        for seq in [1, last / 2 + 1, last].into_iter().filter(|_| last > 0) {
            assert_eq!(reader.request(&seq.to_string()).await.unwrap().unwrap().seq, seq);
            let again = log.begin(&intent(seq), None, IfUnwritable::Drop).1.await;
            assert!(matches!(again, Err(LogError::RepeatedId)), "{again:?}");
        }
        let mut walk = Verification::new(None);
        while !walk.finished {
            walk.advance(&mut reader).await;
        }
        assert_eq!((walk.records, walk.flaw.map(|flaw| flaw.message)), (last, None));
        reader.close().await;
    }
}

fn key(index: usize) -> String {
    ["device/a", "simulated/a", "profile/a"][index].into()
}

fn intent(seq: u64) -> Intent {
    Intent { device: "d".into(), request_id: seq.to_string(), ..Intent::default() }
}

#[tokio::test]
async fn a_reader_finds_the_same_wherever_the_tail_begins() {
    let (folder, mut random) = (Folder::new("", ""), StdRng::seed_from_u64(1));
    let mut log = Log::open(&folder.path("audit.db")).await.unwrap();
    let (mut expected, mut open) = (Expected::default(), Vec::new());
    for _ in 0..800 {
        match random.random_range(0..100) {
            0..42 => {
                expected.records.push(false);
                let (seq, document) = (expected.records.len() as u64, expected.change(&mut random));
                let (ticket, commit) = log.begin(&intent(seq), document, IfUnwritable::Drop);
                assert_eq!(commit.await.unwrap(), seq);
                open.push((seq, ticket));
            }
            42..84 if !open.is_empty() => {
                let (seq, ticket) = open.swap_remove(random.random_range(0..open.len()));
                let outcome = Outcome { state: seq.to_string(), ..Outcome::default() };
                log.finish(&ticket, &outcome, expected.change(&mut random)).await.unwrap();
                expected.records[seq as usize - 1] = true;
            }
            84..87 => {
                expected.change(&mut random).into_iter().for_each(|each| log.remember(each));
                log.sync().await;
            }
            87 => {
                log.close().await;
                open.clear();
                log = Log::open(&folder.path("audit.db")).await.unwrap();
            }
            _ => expected.check(&log).await,
        }
    }
}
