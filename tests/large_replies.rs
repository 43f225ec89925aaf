//! Answers of more than the 4 MiB that a client accepts, and logs of very large records.

use crtbench_proto::v1::profile_service_client::ProfileServiceClient;
use crtbench_proto::v1::unit_service_client::UnitServiceClient;
use crtbench_server::audit::{self, Filter, Head, IfUnwritable, Intent, Log, Order, Outcome};
use futures_util::TryStreamExt;
use prost::Message;
use tonic::Code;

use crate::support::postgres::Postgres;
use crate::support::*;

/// Each is as large as the write of a whole 24C512, so they come to 27 MB.
const LARGE: usize = 60;

/// The longest that a name can be, in bytes.
fn name(index: usize) -> String {
    format!("{index:幅<64}")
}

#[tokio::test]
async fn large_records_make_short_pages_and_a_large_report_comes_in_parts() {
    let rig = Rig::new().await;
    let unit = rig.unit("SN-1");
    unit.begin(["stv2216"]).await.unwrap();
    for batch in (0..250).chain([0]) {
        let measurement = |index| v1::Measurement { name: name(index), ..Default::default() };
        unit.measure((100 * batch..100 * (batch + 1)).map(measurement)).await.unwrap();
    }

    let mut request = v1::ListRecordsRequest { page_size: 500, ..Default::default() };
    let first = rig.records(request.clone()).await.unwrap();
    request.page_token = first.next_page_token;
    let second = rig.records(request).await.unwrap();
    assert!(second.next_page_token.is_empty() && first.records.len() > second.records.len());
    assert_eq!([first.records, second.records].concat(), whole_log(&rig).await);

    let whole = unit.report().await.unwrap();
    assert!(whole.encoded_len() > 4 << 20);
    assert_eq!((&*whole.serial, whole.visits.len(), whole.caveats.len()), ("SN-1", 1, 0));
    let names = whole.measurements.iter().map(|each| each.measurement.clone().unwrap().name);
    assert!(names.eq((100..25_000).chain(0..100).map(name)));

    let mut client = UnitServiceClient::new(channel(&rig.url()).await);
    let cut =
        client.report(v1::ReportRequest { serial: "SN-1".into() }).await.unwrap().into_inner();
    assert_has(&cut.caveats[0], &format!("its {} oldest", cut.measurements_left_out));
    assert!(cut.encoded_len() > 4_000_000 && cut.visits == whole.visits);
    assert!(cut.measurements == whole.measurements[cut.measurements_left_out as usize..]);
}

#[tokio::test]
async fn a_long_list_of_profiles_comes_in_parts() {
    let rig = Rig::new().await;
    let device = rig.device("stv2216").with_reason("幅".repeat(1000));
    let count = 1300;
    for index in 0..count {
        device.save_profile(format!("p{index:04}"), None).await.unwrap();
    }
    let names = rig.profiles().await.unwrap().into_iter().map(|each| each.name);
    assert!(names.eq((0..count).map(|index| format!("p{index:04}"))));

    let mut client = ProfileServiceClient::new(channel(&rig.url()).await);
    let refusal = client.list_profiles(v1::ListProfilesRequest::default()).await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    assert_has(refusal.message(), "PartsService");
}

/// Writes one visit of SN-1 to a new log, in which every other record is large. Each record's
/// reason is its place in the visit. Gives how many there are.
async fn write_large_visit(folder: &Folder) -> usize {
    let log = Log::open(&folder.path("audit.db")).await.unwrap();
    let (station, count) = (folder.config().station, 2 * LARGE + 1);
    for place in 0..count {
        let (action, size) = match place {
            0 => ("unit_begin", 0),
            _ if place == count - 1 => ("unit_end", 0),
            _ => ("set", place % 2 * 65_536),
        };
        let intent = Intent {
            action: action.into(),
            chip: "stv6888".into(),
            details: [("before".into(), "5a".repeat(size * 5 / 2))].into(),
            device: "stv6888".into(),
            reason: place.to_string(),
            simulated: true,
            station: station.clone(),
            time: audit::now(),
            unit: "SN-1".into(),
            ..Intent::default()
        };
        let outcome = Outcome { registers: vec![place as u8; size.max(24)], ..Outcome::default() };
        log.note(&intent, &outcome, None, IfUnwritable::Drop).await.unwrap();
    }
    log.close().await;
    count
}

fn assert_whole_visit(records: &[v1::Record], count: usize) {
    assert_eq!(records.len(), count);
    for (place, record) in records.iter().enumerate() {
        let size = place % 2 * 65_536;
        assert_eq!(
            (&record.reason, record.details["before"].len()),
            (&place.to_string(), size * 5)
        );
        assert!(record.registers == vec![place as u8; size.max(24)], "record {place}");
    }
}

async fn assert_whole_history(bench: &Bench, count: usize) {
    let unit = bench.unit("SN-1");
    let report = unit.report().await.unwrap();
    assert_eq!((report.visits.len(), report.caveats), (1, vec![]));
    let replies: Vec<_> = unit.history().await.unwrap().try_collect().await.unwrap();
    assert_whole_visit(&Vec::from_iter(replies.into_iter().filter_map(|it| it.record)), count);
}

fn peak_megabytes(server: &Process) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let mut words = status.split_whitespace().skip_while(|&word| word != "VmHWM:");
    words.nth(1).unwrap().parse::<u64>().unwrap() / 1000
}

#[tokio::test]
async fn a_log_of_large_records_is_read_whole_and_never_held_whole() {
    let folder = Folder::new("", "");
    let count = write_large_visit(&folder).await;
    let server = Process::server(&folder);
    let bench = server.connect().await;
    bench.devices().await.unwrap();
    let before = peak_megabytes(&server);

    let all = whole_log(&bench).await;
    assert_whole_visit(&all[..count], count);
    let verdict = bench.verify_log(None).await.unwrap();
    assert_eq!((&*verdict.fault, verdict.records), ("", all.len() as u64));
    assert_whole_history(&bench, count).await;
    let peak = peak_megabytes(&server);
    assert!(peak < before + 20, "it went from {before} to {peak} MB");

    for newest_first in [false, true] {
        let mut request = v1::ListRecordsRequest { newest_first, ..Default::default() };
        let mut listed = Vec::new();
        loop {
            let page = bench.records(request.clone()).await.unwrap();
            assert!(page.encoded_len() > 3_700_000 || page.next_page_token.is_empty());
            listed.extend(page.records);
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break;
            }
        }
        if newest_first {
            listed.reverse();
        }
        assert!(listed == all);
    }
}

#[tokio::test]
async fn the_librarys_reader_gives_as_many_large_records_as_it_is_asked_for() {
    let folder = Folder::new("", "");
    write_large_visit(&folder).await;
    let log = Log::open(&folder.path("audit.db")).await.unwrap();
    let mut reader = log.reader().await.unwrap();
    let page = reader.page(&Filter::default(), 0..=u64::MAX, Order::OldestFirst, 20).await.unwrap();
    assert!(page.iter().map(|each| each.record.seq).eq(1..=20));
    assert_eq!(reader.entries(&Head::default(), 40).await.unwrap().len(), 40);
}

#[tokio::test]
async fn large_records_reach_the_line_and_come_back_whole_and_are_never_held_whole() {
    let Some(line) = Postgres::new().await else { return };
    let settings = format!("line = {{ url = '{}' }}", line.url("admin"));
    let (own, other) = (Folder::new(&settings, ""), Folder::new(&settings, ""));
    other.edit_config("station = 'test'", "station = 'other'");
    let count = write_large_visit(&own).await;

    let servers = [Process::server(&other), Process::server(&own)];
    let mut benches = Vec::new();
    for server in &servers {
        let bench = server.connect().await;
        until("an empty backlog", async || {
            let status = bench.line_status().await.unwrap();
            (status.state(), status.backlog) == (v1::LineState::Online, 0)
        })
        .await;
        benches.push(bench);
    }
    let idle = peak_megabytes(&servers[0]);
    for (server, bench) in servers.iter().zip(&benches) {
        assert_whole_history(bench, count).await;
        let peak = peak_megabytes(server);
        assert!(peak < idle + 25, "it took {peak} MB, and an idle one {idle}");
    }
}
