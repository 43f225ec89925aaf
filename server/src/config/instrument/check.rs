//! Turns a `[[meter]]` or a `[[generator]]` into its configuration, or finds its first mistake.

use std::path::Path;
use std::time::Duration;

use toml::Spanned;

use super::{
    AnalyserConfig, AnalyserModel, Entry, GeneratorConfig, GeneratorKind, MeterConfig, MeterKind,
    Port, ScpiConfig, ShellCommand, SyncMode,
};
use crate::config::Config;
use crate::text;
use crate::toml_file::{Fault, within};

const METER_KINDS: [&str; 7] = ["ca410", "ca310", "spotread", "scpi", "command", "manual", "sim"];
const GENERATOR_KINDS: [&str; 4] = ["command", "page", "manual", "sim"];
/// An analyser can take 30 s over a dark field, after it has finished a reading that was given up.
const METER_MS: u32 = 70_000;
const SCPI_MS: u32 = 15_000;
const GENERATOR_MS: u32 = 15_000;
const PERSON_MS: u32 = 15 * 60_000;
const SETTLE_MS: u32 = 500;

pub(in crate::config) fn meter(
    entry: &Entry,
    config: &Config,
    folder: &Path,
) -> Result<MeterConfig, Fault> {
    let name = unique_name(entry, config)?;
    let analyser = |model| {
        let (port, sync) = (port(entry, 38_400, config, folder)?, sync(entry, model)?);
        Ok::<_, Fault>(MeterKind::Analyser(AnalyserConfig { model, port, sync }))
    };
    let (kind, usual_ms) = match entry.kind.get_ref().as_str() {
        "ca410" => {
            takes_only(entry, &["port", "baud", "sync", "channel", "speed", "timeout_ms"])?;
            let channel = within("channel", &entry.channel, 0..=99)?.unwrap_or(0);
            let is_fast = either("speed", &entry.speed, "slow", "fast")?;
            (analyser(AnalyserModel::Ca410 { channel, is_fast })?, METER_MS)
        }
        "ca310" => {
            takes_only(entry, &["port", "baud", "sync", "unit", "timeout_ms"])?;
            let gives_foot_lamberts = either("unit", &entry.unit, "cd/m2", "fL")? == Some(true);
            (analyser(AnalyserModel::Ca310 { gives_foot_lamberts })?, METER_MS)
        }
        "spotread" => {
            takes_only(entry, &["command", "flags", "timeout_ms"])?;
            let flags = entry.flags.clone().map(Spanned::into_inner).unwrap_or_default();
            let command = command(entry, Some("spotread"), folder)?;
            (MeterKind::Spotread { command, flags }, METER_MS)
        }
        "scpi" => {
            let keys = ["port", "baud", "setup", "query", "quantity", "unit", "timeout_ms"];
            takes_only(entry, &keys)?;
            (MeterKind::Scpi(scpi(entry, port(entry, 9600, config, folder)?)?), SCPI_MS)
        }
        "command" => {
            takes_only(entry, &["command", "timeout_ms"])?;
            (MeterKind::Command(command(entry, None, folder)?), METER_MS)
        }
        "manual" => {
            takes_only(entry, &["unit", "timeout_ms"])?;
            (MeterKind::Manual { unit: label("unit", &entry.unit)? }, PERSON_MS)
        }
        "sim" => {
            takes_only(entry, &[])?;
            (MeterKind::Sim, METER_MS)
        }
        other => {
            return Err(Fault::at(&entry.kind, text::unknown("kind of meter", other, METER_KINDS)));
        }
    };
    Ok(MeterConfig { name, kind, timeout: timeout(entry, usual_ms)? })
}

pub(in crate::config) fn generator(
    entry: &Entry,
    config: &Config,
    folder: &Path,
) -> Result<GeneratorConfig, Fault> {
    let name = unique_name(entry, config)?;
    let (kind, usual_ms, settle_ms) = match entry.kind.get_ref().as_str() {
        "command" => {
            takes_only(entry, &["command", "timeout_ms", "settle_ms"])?;
            (GeneratorKind::Command(command(entry, None, folder)?), GENERATOR_MS, SETTLE_MS)
        }
        "page" => {
            takes_only(entry, &["timeout_ms", "settle_ms"])?;
            (GeneratorKind::Page, GENERATOR_MS, SETTLE_MS)
        }
        "manual" => {
            takes_only(entry, &["timeout_ms", "settle_ms"])?;
            (GeneratorKind::Manual, PERSON_MS, SETTLE_MS)
        }
        "sim" => {
            takes_only(entry, &["settle_ms"])?;
            (GeneratorKind::Sim, GENERATOR_MS, 0)
        }
        other => {
            let cause = text::unknown("kind of generator", other, GENERATOR_KINDS);
            return Err(Fault::at(&entry.kind, cause));
        }
    };
    let settle_ms = within("settle_ms", &entry.settle_ms, 0..=600_000)?.unwrap_or(settle_ms);
    let settle = Duration::from_millis(settle_ms.into());
    Ok(GeneratorConfig { name, kind, timeout: timeout(entry, usual_ms)?, settle })
}

/// A prompt names a meter or a generator by the same word.
fn unique_name(entry: &Entry, config: &Config) -> Result<String, Fault> {
    let meters = config.meters.iter().map(|meter| &meter.name);
    let taken = meters.chain(config.generators.iter().map(|generator| &generator.name));
    crate::config::check::unique_name("meter or generator", &entry.name, taken)
}

fn takes_only(entry: &Entry, keys: &[&str]) -> Result<(), Fault> {
    let Some((key, offset)) = entry.given_keys().find(|(key, _)| !keys.contains(key)) else {
        return Ok(());
    };
    let known = text::list(["name", "kind"].iter().chain(keys));
    let cause = format!("kind `{}` takes no `{key}`; its keys are {known}", entry.kind);
    Err(Fault { offset, cause })
}

fn timeout(entry: &Entry, usual_ms: u32) -> Result<Duration, Fault> {
    let given = within("timeout_ms", &entry.timeout_ms, 100..=3_600_000)?;
    Ok(Duration::from_millis(given.unwrap_or(usual_ms).into()))
}

/// Whether the key has the second of its two values.
fn either(
    key: &str,
    given: &Option<Spanned<String>>,
    first: &str,
    second: &str,
) -> Result<Option<bool>, Fault> {
    let Some(given) = given else { return Ok(None) };
    let word = given.get_ref().replace('²', "2");
    if ![first, second].iter().any(|known| known.eq_ignore_ascii_case(&word)) {
        return Err(Fault::at(given, format!("{key} takes \"{first}\" or \"{second}\"")));
    }
    Ok(Some(second.eq_ignore_ascii_case(&word)))
}

fn label(key: &str, given: &Option<Spanned<String>>) -> Result<Option<String>, Fault> {
    let check = |given| {
        crate::config::check::name(given)
            .map_err(|fault| Fault { cause: format!("{key}: {}", fault.cause), ..fault })
    };
    given.as_ref().map(check).transpose()
}

fn command(entry: &Entry, usual: Option<&str>, folder: &Path) -> Result<ShellCommand, Fault> {
    let line = entry.command.as_ref().map(|line| line.get_ref().trim()).or(usual);
    let Some(line) = line.filter(|line| !line.is_empty()) else {
        let cause = format!("`{}` needs a `command`, such as \"./measure\"", entry.name);
        return Err(Fault::at(entry.command.as_ref().unwrap_or(&entry.name), cause));
    };
    // The folder of a file that was named without one is empty, and no process can start in that.
    Ok(ShellCommand { line: line.to_owned(), folder: folder.join(".") })
}

/// A port is not looked up here, so that the file can be simulated on another machine.
fn port(entry: &Entry, usual_baud: u32, config: &Config, folder: &Path) -> Result<Port, Fault> {
    const FORMS: &str = "a path such as \"/dev/ttyUSB0\", or \"tcp://HOST:PORT\"";
    let Some(given) = &entry.port else {
        return Err(Fault::at(&entry.name, format!("`{}` needs a `port`: {FORMS}", entry.name)));
    };
    let text = given.get_ref();
    let is_path = text.starts_with(['/', '.']) || !(text.is_empty() || text.contains(':'));
    let port = match (text.strip_prefix("tcp://").filter(|rest| is_address(rest)), &entry.baud) {
        (Some(address), None) => Port::Tcp(address.to_ascii_lowercase()),
        (Some(_), Some(baud)) => {
            return Err(Fault::at(baud, "over TCP, the baud rate is set in the serial server"));
        }
        (None, baud) if is_path => {
            let baud = within("baud", baud, 300..=921_600)?.unwrap_or(usual_baud);
            Port::Tty { path: folder.join(text).components().collect(), baud }
        }
        (None, _) => return Err(Fault::at(given, format!("port takes {FORMS}"))),
    };
    let is_same = |other: &Port| other.to_string() == port.to_string();
    match config.meters.iter().find(|meter| meter.port().is_some_and(is_same)) {
        Some(twin) => Err(Fault::at(given, format!("{port} is already meter `{}`", twin.name))),
        None => Ok(port),
    }
}

fn is_address(text: &str) -> bool {
    text.rsplit_once(':').is_some_and(|(host, port)| {
        let is_host = !host.is_empty() && !host.contains(['/', '@', ' ']);
        is_host && port.parse::<u16>().is_ok_and(|port| port != 0)
    })
}

fn sync(entry: &Entry, model: AnalyserModel) -> Result<SyncMode, Fault> {
    let Some(given) = &entry.sync else { return Ok(SyncMode::Universal) };
    let value = given.get_ref();
    let word = value.as_str().map(str::to_ascii_lowercase);
    let hertz = value.as_float().or(value.as_integer().map(|whole| whole as f64));
    let takes_rate = matches!(model, AnalyserModel::Ca410 { .. });
    match (word.as_deref(), hertz) {
        (Some("ntsc"), _) => Ok(SyncMode::Ntsc),
        (Some("pal"), _) => Ok(SyncMode::Pal),
        (Some("external"), _) => Ok(SyncMode::External),
        (Some("universal"), _) => Ok(SyncMode::Universal),
        (_, Some(hertz)) if takes_rate && (0.5..=240.0).contains(&hertz) => {
            Ok(SyncMode::Internal { hertz })
        }
        _ => {
            let rate = if takes_rate { ", or the field rate from 0.5 to 240 Hz" } else { "" };
            let words = "\"universal\", \"ntsc\", \"pal\" or \"external\"";
            Err(Fault::at(given, format!("sync takes {words}{rate}")))
        }
    }
}

fn scpi(entry: &Entry, port: Port) -> Result<ScpiConfig, Fault> {
    // A further question would leave a reply behind, to be taken for the next reading.
    let line = |given: &Spanned<String>, questions: usize, rule: &str| {
        let text = given.get_ref().trim();
        let is_line = !text.is_empty() && text.is_ascii() && !text.contains(char::is_control);
        let is_right = is_line && text.matches('?').count() == questions;
        is_right.then(|| text.to_owned()).ok_or_else(|| Fault::at(given, rule))
    };
    let setup = entry.setup.iter().flat_map(Spanned::get_ref);
    let setup = setup.map(|each| line(each, 0, "a setup command is one line of ASCII with no `?`"));
    let query = entry.query.as_ref();
    let query = query.map(|query| line(query, 1, "a query is one line of ASCII with one `?`"));
    let usual_unit = query.is_none().then(|| "V".to_owned());
    Ok(ScpiConfig {
        port,
        setup: setup.collect::<Result<_, _>>()?,
        query: query.transpose()?.unwrap_or_else(|| "MEAS:VOLT:DC?".into()),
        quantity: label("quantity", &entry.quantity)?.unwrap_or_else(|| "value".into()),
        unit: label("unit", &entry.unit)?.or(usual_unit),
    })
}
