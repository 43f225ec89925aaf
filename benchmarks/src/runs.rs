//! What the server adds to a run's own waits, readings and time on the wire.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use crtbench_client::v1;
use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::run_service_client::RunServiceClient;
use crtbench_server::chip::{Chassis, Chip, Plan, Shadow, Step};
use futures_util::TryStreamExt;

use crate::eeprom::{WRITE_CYCLE, wire_time};
use crate::process::Place;
use crate::samples::{judge, show};

const BENCH: &str = include_str!("../../server/src/config/sim.toml");
const UNITS: usize = 20;
/// The usual wait before each of the example monitor's readings, in seconds. Its meter takes no time.
const SETTLE: f64 = 0.1;
const EEPROM_SIZE: usize = 1024;

pub async fn run(place: &Place) -> anyhow::Result<()> {
    let buses = BENCH.find("bus = [").context("the simulated bench has no buses")?;
    let server = place.start("runs", &BENCH[buses..]).await?;
    let mut client = RunServiceClient::new(
        tonic::transport::Endpoint::new(server.url.clone())?.connect().await?,
    );
    let (mut taken, mut floor) = (0.0, 0.0);
    for unit in 0..UNITS {
        let serial = format!("SN-{unit}");
        let model = Some(v1::ModelRef { name: "monitor".into(), version: 0 });
        let request = v1::StartRunRequest { model, serial: serial.clone(), ..Default::default() };
        let began = Instant::now();
        let replies: Vec<_> = client.start_run(request).await?.into_inner().try_collect().await?;
        taken += began.elapsed().as_secs_f64();
        let last = replies.into_iter().next_back().and_then(|reply| reply.event?.event);
        let has_passed =
            matches!(&last, Some(Event::Result(it)) if it.verdict() == v1::Verdict::Pass);
        ensure!(has_passed, "{serial} did not pass: {last:?}");

        let filter = v1::RecordFilter { unit: serial, ..Default::default() };
        let records: Vec<_> = server.bench.export(filter).await?.try_collect().await?;
        floor += own_time(&records)?;
    }
    let each = |seconds: f64| format!("{:.3} s, the mean of {UNITS} units", seconds / UNITS as f64);
    show("a run of the example monitor", each(taken));
    show("  its own waits, readings and wire time", each(floor));
    judge("  what the server adds, in per cent", 100.0 * (taken / floor - 1.0), ..5.0);
    Ok(())
}

/// In seconds. It leaves out status reads, and waits for a chip's flags, which so count against the server.
fn own_time(records: &[v1::Record]) -> anyhow::Result<f64> {
    let (mut total, mut longest_stop, mut shadows) = (0.0, 0.0_f64, HashMap::new());
    let read = wire_time(3, 3 + EEPROM_SIZE);
    for record in records {
        // A chip's bytes lack its address. An EEPROM's have it.
        let address = usize::from(record.action != "unit_program");
        let sent = record.writes.iter().map(|write| wire_time(2, address + write.bytes.len()));
        let sent: f64 = sent.sum();
        let before = || shadows.get(&record.device).context("a chip was never initialized");
        total += match record.action.as_str() {
            "align_reading" | "measure" => match record.details.get("waited_ms") {
                Some(millis) => millis.parse::<f64>()? / 1e3,
                None => SETTLE,
            },
            "start" => {
                before().map(|(own, shadow)| sent + pauses(Chassis::plan_start(own, shadow)))?
            }
            // The chips are stopped at the same time.
            "stop" => {
                let plan = before().map(|(own, shadow)| Chassis::plan_stop(own, shadow, true))?;
                longest_stop = longest_stop.max(sent + pauses(plan));
                0.0
            }
            // It is read twice before a write, and once after.
            "eeprom_read" => 2.0 * read,
            "unit_program" => sent + record.writes.len() as f64 * WRITE_CYCLE + read,
            _ => sent,
        };
        if let Ok(chip) = Chip::named(&record.chip)
            && let Some(shadow) = Shadow::from_bytes(&chip.map, &record.registers, &record.held)
        {
            shadows.insert(&record.device, (Chassis::new(chip), shadow));
        }
    }
    Ok(total + longest_stop)
}

fn pauses(plan: Plan) -> f64 {
    let pause = |step: &Step| if let Step::Pause(time) = step { *time } else { Duration::ZERO };
    plan.steps.iter().map(pause).sum::<Duration>().as_secs_f64()
}
