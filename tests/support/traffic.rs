//! Random requests by callers of every role. The methods and the fields come from the
//! descriptors, so a new one joins the traffic or fails the tests that use it.

use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use crtbench_client::{Answer, Connector, RunEvent, image_file, map_file, stored_map};
use crtbench_server::access::pki::Pki;
use crtbench_server::chip::{Chip, Field, descriptors};
use futures_util::{StreamExt, stream};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::evidence::{Answers, fingerprint};
use super::{
    Bench, Device, Error, ErrorReason, Folder, Inject, TRIP, code, import, latest, step, v1,
};
use crate::eeprom::fitted;

const MAP: &str = "part = '24c01'\nvalue = [{ chip = 'stv6888', field = 'v_size', at = [0, 99] }]";
const INSTRUMENTS: &str = "meter = [{ name = 'meter', kind = 'sim' }]\n\
    generator = [{ name = 'patterns', kind = 'sim' }]";
const ROLES: [&str; 3] = ["viewer", "operator", "engineer"];
/// They have side effects, but need a line, or touch neither a device nor the log.
const LEFT_OUT: [&str; 9] = [
    "AnswerPrompt",
    "Backup",
    "Inject",
    "ReadMeter",
    "Rejoin",
    "ReleaseMap",
    "ReleaseModel",
    "ReleaseProfile",
    "ZeroInstrument",
];
/// At another code, these keep a Start waiting until it gives up.
const KEPT_AS_THEY_ARE: [&str; 3] = ["res_cut", "dis_cut", "v_sync_auto"];

/// Each method that changes something, and how often it is called.
static METHODS: LazyLock<Vec<(String, u32)>> = LazyLock::new(|| {
    let methods =
        descriptors().services().flat_map(|service| service.methods().collect::<Vec<_>>());
    let changes = methods.filter(|method| !method.options().has_field_by_name("idempotency_level"));
    let mut names: Vec<_> = changes.map(|method| method.name().to_owned()).collect();
    names.retain(|name| !LEFT_OUT.contains(&name.as_str()));
    names.sort();
    names.dedup();
    let weight = |name: &str| match name {
        "Set" => 400,
        "Start" | "Stop" => 12,
        "StopAll" | "Acquire" | "Align" | "AlignWithInstruments" => 1,
        "ImportModel" => 12,
        "StartRun" | "AnswerQuestion" | "AbortRun" => 3,
        _ => 4,
    };
    names.iter().map(|name| (name.clone(), weight(name))).collect()
});

/// A bench with an EEPROM on the STV6888's bus, simulated instruments, and a caller of each role,
/// named after it.
pub fn folder(bus_settings: &str) -> Folder {
    let folder = Folder::new(
        &format!("credentials = 'pki/credentials.toml'\n{INSTRUMENTS}\n{}", fitted("24c01")),
        bus_settings,
    );
    let callers = ROLES.map(|role| format!("{role}:{role}").parse().unwrap());
    Pki::at(folder.path("pki")).create(&[], &callers).unwrap();
    folder
}

pub fn token(folder: &Folder, role: &str) -> String {
    std::fs::read_to_string(&Pki::at(folder.path("pki")).client_files(role)[2]).unwrap()
}

/// One connection for each role.
pub struct Callers([Bench; 3]);

impl Callers {
    pub async fn connect(url: &str, folder: &Folder) -> Self {
        let connect =
            async |role| Connector::new(url).token(token(folder, role)).connect().await.unwrap();
        Self([connect(ROLES[0]).await, connect(ROLES[1]).await, connect(ROLES[2]).await])
    }

    /// For a server with no credentials, which takes everyone for an engineer.
    pub fn anonymous(bench: &Bench) -> Self {
        Self([(); 3].map(|()| bench.clone()))
    }

    pub fn engineer(&self) -> &Bench {
        &self.0[2]
    }

    /// Makes one random request of a random device, and follows the advice of any refusal.
    /// Gives how many requests that took.
    pub async fn request(&self, random: &mut StdRng, answers: &Mutex<Answers>) -> u64 {
        let bench = &self.0[*[0, 1, 2].choose_weighted(random, |role| [1, 20, 10][*role]).unwrap()];
        let chip = Chip::all().choose(random).unwrap();
        let method = &METHODS.choose_weighted(random, |(_, weight)| *weight).unwrap().0;
        let results = call(method, bench, chip, random).await;
        let (count, last) =
            (results.len() as u64, results.last().and_then(|last| last.as_ref().err()));
        let reason = last.and_then(Error::reason);
        results.into_iter().for_each(|result| keep(result, answers));

        let (device, by_engineer) = (bench.device(chip.name), self.engineer().device(chip.name));
        let remedy = match reason {
            Some(ErrorReason::Stale) => device.resync().await,
            Some(ErrorReason::Uninitialized) => device.initialize([]).await,
            Some(ErrorReason::Tripped) if chip.name == "cxa1870s" => device.initialize([]).await,
            Some(ErrorReason::Tripped) => by_engineer.reset_protection("it was injected").await,
            _ => return count.max(1),
        };
        keep(remedy, answers);
        count + 1
    }
}

type Results = Vec<Result<v1::Receipt, Error>>;

async fn procedure(method: &str, bench: &Bench, name: &str) -> Result<v1::ProcedureResult, Error> {
    let time = std::time::Duration::from_millis(300);
    let procedure = match (method, name) {
        ("CentreHVco", _) => bench.stv2162(name).centre_h_vco().await,
        ("TestXRay", "stv6888") => bench.stv6888(name).test_x_ray(time).await,
        ("TestXRay", _) => bench.cxa1870s(name).test_x_ray(time).await,
        (_, "stv2162") => bench.stv2162(name).adjust_g2(Some(time)).await,
        (_, _) => bench.cxa1870s(name).adjust_g2(Some(time)).await,
    }?;
    if method == "EndProcedure" { procedure.end().await } else { procedure.finish().await }
}

async fn call(method: &str, bench: &Bench, chip: &Chip, random: &mut StdRng) -> Results {
    let (name, device) = (chip.name, bench.device(chip.name));
    let unit = bench.unit(format!("SN-{}", random.random_range(0..3)));
    let each = |all: Result<Vec<_>, _>| match all {
        Ok(receipts) => receipts.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error)],
    };
    let no_receipt = |error: Option<Error>| Vec::from_iter(error.map(Err));
    vec![match method {
        "Set" => {
            let count = *[1, 1, 1, 3].choose(random).unwrap();
            device.set((0..count).map(|_| assignment(chip, random)).collect::<Vec<_>>()).await
        }
        "SetStream" => return sweep(&device, chip, random).await,
        "Initialize" => {
            let values = random.random_bool(0.5).then(|| assignment(chip, random));
            device.initialize(values).await
        }
        "Resync" => device.resync().await,
        "Start" => device.start().await,
        "ServiceStart" => device.service_start().await,
        "AdjustG2" | "CentreHVco" | "TestXRay" | "EndProcedure" => {
            return no_receipt(procedure(method, bench, name).await.err());
        }
        "Stop" => {
            // An id that is used again and again must not keep a Stop from the wire.
            let result =
                device.with_request_id(["", "off"][random.random_range(0..2)]).stop().await;
            assert!(!result.as_ref().is_ok_and(|receipt| receipt.repeated));
            result
        }
        "StopAll" => return each(bench.stop_all(Default::default()).await),
        "ResetProtection" | "ResetOverload" | "ResetXRay" => {
            device.reset_protection("in case").await
        }
        "DetectSync" => return no_receipt(bench.stv6888(name).detect_sync().await.err()),
        "ReadStatus" => return no_receipt(device.read_status().await.err()),
        "Acquire" | "Renew" | "Release" => return leased(&device, method, chip, random).await,
        "Break" => device.break_lease("it is in the way").await,
        "Begin" => return each(unit.begin([name]).await),
        "End" => return each(unit.end(v1::Verdict::Pass).await),
        "Measure" => {
            unit.measure([v1::Measurement { name: "width".into(), ..Default::default() }]).await
        }
        "SelectMode" => device.select_mode(*["", "PAL"].choose(random).unwrap()).await,
        "LoadMode" => device.load_mode(*["", "PAL"].choose(random).unwrap()).await,
        "Restore" => device.restore(unit.serial(), None).await,
        "Undo" => {
            let newest =
                v1::ListRecordsRequest { page_size: 20, newest_first: true, ..Default::default() };
            let records = bench.records(newest).await.unwrap_or_default().records;
            device.undo(records.last().map_or(1, |record| record.seq)).await
        }
        "ApplyProfile" => device.apply_profile(latest(name)).await,
        "SaveProfile" => return no_receipt(device.save_profile(name, None).await.err()),
        "ImportProfile" => {
            let output =
                chip.map.controls.iter().find(|each| each.is_settable() && each.map.off.is_some());
            let text =
                output.map(|field| format!("{} = {}", field.name, field.map.off.unwrap() ^ 1));
            return no_receipt(import(bench, name, name, &text.unwrap()).await.err());
        }
        "ImportProfiles" => {
            let field = chip.map.controls.iter().find(|each| each.is_adjustment()).unwrap();
            let table = format!("field,PAL,NTSC\n{},{},1", field.name, random.random_range(0..2));
            let (name, chip, content) = (name.into(), name.into(), table.into());
            let request = v1::ImportProfilesRequest { name, chip, content, ..Default::default() };
            return no_receipt(bench.import_profiles(request).await.err());
        }
        "RetireProfile" => {
            let options = v1::WriteOptions { reason: "a mistake".into(), ..Default::default() };
            let version = Some(random.random_range(1..4));
            return no_receipt(bench.retire_profile(name, version, options).await.err());
        }
        "ReadEeprom" => return no_receipt(read_and_describe(bench).await.err()),
        "WriteEeprom" => {
            let mut image = [0; 128];
            (0..3).for_each(|_| image[random.random_range(0..128)] = random.random());
            bench.eeprom("nvm").write(image_file(image)).await
        }
        "RestoreEeprom" => bench.eeprom("nvm").restore(None).await,
        "ProgramUnit" => unit.program("nvm", stored_map("m", 0)).await,
        "LoadUnit" => unit.load("nvm", stored_map("m", 0), name, None).await,
        "ImportMap" => {
            let (name, content) =
                ("m".into(), format!("# {}\n{MAP}", random.random::<u8>()).into());
            let request = v1::ImportMapRequest { name, content, ..Default::default() };
            return no_receipt(bench.import_map(request).await.err());
        }
        "RetireMap" => {
            let options = v1::WriteOptions { reason: "a mistake".into(), ..Default::default() };
            let map = v1::MapRef { name: "m".into(), version: random.random_range(1..4) };
            return no_receipt(bench.retire_map(map, options).await.err());
        }
        "Align" => {
            let meter = async |_: &v1::MeterAsk| device.simulated_meter().await;
            return no_receipt(device.align("", meter).await.err());
        }
        "AlignWithInstruments" => {
            let result = device.align_with_instruments("", "meter", Some("patterns"), |_| ()).await;
            return no_receipt(result.err());
        }
        // These compete with such an alignment for its instruments.
        "ReadInstrument" => return no_receipt(bench.read_meter("meter", Some(name)).await.err()),
        "ShowPattern" => {
            return no_receipt(bench.show_pattern("patterns", "dots", None).await.err());
        }
        "ImportModel" => return no_receipt(import_model(bench, chip, random).await.err()),
        "RetireModel" => {
            let options = v1::WriteOptions { reason: "a mistake".into(), ..Default::default() };
            let model = v1::ModelRef { name: name.into(), version: random.random_range(1..4) };
            return no_receipt(bench.retire_model(model, options).await.err());
        }
        "StartRun" | "AnswerQuestion" | "AbortRun" => {
            return no_receipt(run(method, bench, name, random).await.err());
        }
        other => panic!("say here how to call {other}, or list it in LEFT_OUT"),
    }]
}

/// As a hex view does. The image comes from the log, while other requests are writing to it.
async fn read_and_describe(bench: &Bench) -> Result<(), Error> {
    let read = bench.eeprom("nvm").read_as(v1::ImageFormat::Binary).await?;
    let source = Some(v1::image::Source::AfterSeq(read.receipt.unwrap().record.unwrap().seq));
    let found = bench.describe_image(v1::Image { source }, Some(map_file(MAP))).await?;
    assert_eq!((found.content, found.entries.len()), (read.file.unwrap().content, 2));
    Ok(())
}

/// A model that is named after its one chip.
async fn import_model(bench: &Bench, chip: &Chip, random: &mut StdRng) -> Result<(), Error> {
    let (name, wait) = (chip.name, random.random_range(1..20));
    let text = format!(
        "name = '{name}'\ndevice = [{{ name = '{name}', chip = '{name}' }}]\n\
         step = [{{ do = 'start' }}, {{ do = 'wait', ms = {wait} }}, {{ do = 'ask', text = 'Look.' }}]"
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    bench.import_model(file.path(), Default::default()).await.map(drop)
}

/// At its question, the run is answered, aborted, or left by its starter.
async fn run(method: &str, bench: &Bench, name: &str, random: &mut StdRng) -> Result<(), Error> {
    // A run takes no device that is running, or that has a unit.
    let device = bench.device(name);
    device.stop().await?;
    let _ = bench.unit(device.get().await?.unit).end(v1::Verdict::Abort).await;
    let model = Some(v1::ModelRef { name: name.into(), version: 0 });
    let (serial, grace) = (format!("R-{}", random.random::<u16>()), Some(Default::default()));
    let mut run =
        bench.start_run(v1::StartRunRequest { model, serial, grace, options: None }).await?;
    while let Some(event) = run.next().await? {
        match (event, method) {
            (RunEvent::Question(asked), "AnswerQuestion") => {
                run.answer(asked.id, Answer::Done).await?
            }
            (RunEvent::Question(_), "AbortRun") => drop(run.abort("a change of mind").await?),
            (RunEvent::Question(_), _) => break,
            _ => {}
        }
    }
    Ok(())
}

/// Any control, but often one that switches an output or is guarded.
fn assignment(chip: &Chip, random: &mut StdRng) -> v1::Assignment {
    let weight = |field: &Field| match field.name.as_str() {
        "b_ref" => 6,
        _ if field.is_settable() && field.map.off.is_some() => 3,
        _ => 1,
    };
    let field = chip.map.controls.choose_weighted(random, weight).unwrap();
    match (field.name.as_str(), random.random_range(0..100)) {
        (name, _) if KEPT_AS_THEY_ARE.contains(&name) => code(name, field.initial()),
        (name, 0) => code(name, 999),
        (name, 1..10) => step(name, random.random_range(-1..=1)),
        (name @ "b_ref", _) => code(name, random.random_range(50..=70)),
        (name, _) => code(name, random.random_range(0..=field.max())),
    }
}

async fn sweep(device: &Device, chip: &Chip, random: &mut StdRng) -> Results {
    let levels: Vec<_> =
        chip.map.controls.iter().filter(|each| each.is_adjustment() && each.max() > 7).collect();
    let field = levels.choose(random).unwrap();
    let mut sets: Vec<_> =
        (0..50).map(|_| vec![code(&field.name, random.random_range(0..8))]).collect();
    sets[random.random_range(25..50)] = vec![assignment(chip, random)];
    match device.set_stream(stream::iter(sets)).await {
        Ok(replies) => replies.collect().await,
        Err(error) => vec![Err(error)],
    }
}

/// Takes a short lease and writes under it. Only `Release` gives it back before it expires.
async fn leased(device: &Device, method: &str, chip: &Chip, random: &mut StdRng) -> Results {
    let held = match device.acquire_lease(Duration::from_millis(100), "").await {
        Ok(lease) => device.with_lease(lease.id),
        Err(error) => return vec![Err(error)],
    };
    let mut results = vec![held.set([assignment(chip, random)]).await];
    if method == "Renew" {
        results.extend(held.renew_lease().await.err().map(Err));
    }
    if method != "Acquire" {
        results.push(held.release_lease().await);
    }
    results
}

fn keep(result: Result<v1::Receipt, Error>, answers: &Mutex<Answers>) {
    // A Stop that would not wait for a slow disk is answered before its record is whole.
    let receipt = result.ok().filter(|receipt| !receipt.note.contains("it will be recorded"));
    if let Some(record) = receipt.and_then(|receipt| receipt.record) {
        answers.lock().unwrap().insert(record.seq, fingerprint(&record));
    }
}

/// Injects a bus fault, a trip or a loss of power.
pub async fn mishap(bench: &Bench, random: &mut StdRng) -> Result<(), Error> {
    let chip = Chip::all().choose(random).unwrap();
    let fault = v1::BusFault {
        count: random.random_range(1..=6),
        after: random.random_range(0..20),
        reads: random.random_ratio(1, 4),
        delay: Duration::from_micros(500).try_into().ok(),
    };
    let events = match random.random_range(0..10) {
        0..4 => vec![Inject::Nack(fault)],
        4..7 => vec![Inject::Timeout(fault)],
        7 if chip.protection().is_some() => vec![TRIP],
        _ => vec![Inject::Power(false), Inject::Power(true)],
    };
    let is_for_eeprom = !events.contains(&TRIP) && random.random_ratio(1, 6);
    for event in events {
        bench.device(if is_for_eeprom { "nvm" } else { chip.name }).inject(event).await?;
    }
    Ok(())
}
