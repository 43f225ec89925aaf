//! Lists of units, yield, and reports to print, on one station.

mod by_hand;
mod documents;
mod file;
mod runs;
pub mod script;

use crtbench_client::Named;

use crate::support::*;

pub fn of_model(model: &str) -> v1::ResultFilter {
    v1::ResultFilter { model: model.into(), ..Default::default() }
}

pub fn on_day(day: u8) -> v1::ResultFilter {
    let [since, until] = [day, day + 1].map(|day| prost_types::Timestamp::date(2026, 3, day).ok());
    v1::ResultFilter { since, until, ..Default::default() }
}

/// Each unit's serial, verdict and count of findings, which must be those of its report.
pub async fn agreeing_list(bench: &Bench) -> Vec<String> {
    let mut rows = Vec::new();
    for unit in bench.units(Default::default()).await.unwrap().units {
        let report = bench.unit(&unit.serial).report().await.unwrap();
        assert_eq!(unit.verdict(), report.verdict(), "{}", unit.serial);
        if unit.deciding.as_ref().unwrap().has_ended {
            assert_eq!(unit.findings as usize, report.findings.len(), "{}", unit.serial);
        }
        rows.push(format!("{} {} {}", unit.serial, unit.verdict().name(), unit.findings));
    }
    rows
}

/// Units, passed, new, passed first time, station faults and aborts.
pub fn counts(own: &v1::Yield) -> [u64; 6] {
    [own.units, own.passed, own.new_units, own.passed_first_time, own.station_faults, own.aborts]
}

pub async fn total(bench: &Bench, filter: v1::ResultFilter) -> [u64; 6] {
    counts(&bench.yields(filter).await.unwrap().total.unwrap())
}

async fn with_two_days() -> Rig {
    let folder = Folder::new("", "");
    script::two_days(&folder).await;
    Rig::on(folder).await
}

async fn visit(bench: &Bench, serial: &str, v_size: u32, verdict: v1::Verdict) {
    bench.unit(serial).begin(["stv6888"]).await.unwrap();
    bench.device("stv6888").initialize([code("v_size", v_size)]).await.unwrap();
    bench.unit(serial).end(verdict).await.unwrap();
}
