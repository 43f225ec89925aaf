//! Answers of more than the 4 MiB that a client accepts.

use crtbench_proto::v1::profile_service_client::ProfileServiceClient;
use crtbench_proto::v1::unit_service_client::UnitServiceClient;
use prost::Message;
use tonic::Code;

use crate::support::*;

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
