//! The models that `--sim` has.

use crtbench_server::{Config, Server};

use super::*;

#[tokio::test]
async fn the_monitor_and_the_television_pass_side_by_side_and_hold_their_values() {
    let (folder, mut config) = (tempfile::tempdir().unwrap(), Config::simulated());
    (config.database, config.listen) =
        (folder.path().join("log.db"), "127.0.0.1:0".parse().unwrap());
    let server = Server::start(&config).await.unwrap();
    let url = format!("http://{}", server.address());
    let (api, bench) = (Api::at(&url).await, Bench::connect(&url).await.unwrap());

    let monitor = api.start("monitor", "SN-1042").await.unwrap();
    let television = api.start("television", "TV-1").await.unwrap();
    let under_way = api.runs().list_runs(v1::ListRunsRequest {}).await.unwrap().into_inner().runs;
    assert_eq!(under_way.iter().map(|run| &run.serial).collect::<Vec<_>>(), ["SN-1042", "TV-1"]);
    for ended in [monitor.end().await.passed(), television.end().await.passed()] {
        assert_eq!(ended.result.findings, []);
        assert_eq!(ended.result.stored[0].state(), v1::StoredState::Current);
    }

    let report = bench.unit("SN-1042").report().await.unwrap();
    assert_eq!((report.runs[0].model.as_str(), report.runs[0].version), ("monitor", 1));
    let cells = crate::eeprom::cells(&bench).await;
    for (mode, at) in [("640x480", 0x10), ("800x600", 0x20), ("1024x768", 0x30)] {
        let own = report.values.iter().find(|it| it.chip == "stv6888" && it.mode == mode).unwrap();
        assert_eq!(u32::from(cells[at]), own.settings["h_size"]);
        assert_eq!(u32::from(cells[0x200]), own.settings["b_ref"]);
    }
    let geometry =
        report.measurements.iter().filter(|it| it.measurement.as_ref().unwrap().name == "width");
    assert_eq!(geometry.map(|it| it.outdated).collect::<Vec<_>>(), [false; 3]);
}
