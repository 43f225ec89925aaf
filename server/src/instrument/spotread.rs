//! ArgyllCMS's `spotread`, kept running between readings.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{ChildStdin, ChildStdout};
use tokio::task::spawn_blocking;

use super::error::{Fault, last_lines, quote};
use super::process::{self, Group};
use super::{Sample, colour};
use crate::config::ShellCommand;
use crate::text;

/// Bytes that it may print between two prompts. Its usage takes a few thousand.
const OUTPUT_SIZE: usize = 64 * 1024;
const EXCLUDED_PORTS: &str = "ARGYLL_EXCLUDE_SERIAL_SCAN";
/// Most letters mean something to it.
const ANY_KEY: &str = "0\n";
const CALIBRATE_KEY: &str = "k\n";

/// What it is waiting for.
#[derive(Clone, Copy, PartialEq)]
enum Wait {
    Reading,
    /// After a failure. The other choice is to give up, which exits with 0.
    Retry,
    Calibration,
}

pub(super) struct Spotread {
    group: Group,
    keys: ChildStdin,
    output: ChildStdout,
    name: String,
    identity: String,
    wait: Wait,
    /// What it printed between the last key and its prompt.
    said: String,
    /// Whether a person has been told what the calibration needs.
    is_calibration_explained: bool,
}

impl Spotread {
    pub async fn start(
        name: &str,
        command: &ShellCommand,
        flags: &[String],
        ttys: &[PathBuf],
    ) -> Result<Self, Fault> {
        let (checked, ttys) = (command.clone(), ttys.to_vec());
        let excluded = spawn_blocking(move || {
            check_usb(&checked, Path::new("/dev/bus/usb")).map(|()| excluded_ports(&ttys))
        });
        let excluded = excluded.await.unwrap_or_else(|error| Err(error.to_string()));
        let line = format!("exec 2>&1; {} \"$@\"", command.line);
        let mut shell = process::shell(&ShellCommand { line, ..command.clone() });
        // It names the meter only with -v. The -e is for a screen, which gives off its own light.
        shell.args(["sh", "-v", "-e", "-x"]).args(flags);
        shell.env("ARGYLL_NOT_INTERACTIVE", "1");
        shell.env(EXCLUDED_PORTS, excluded.map_err(Fault::Broken)?);
        shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut group = Group::start(&mut shell).map_err(Fault::Broken)?;
        let mut spotread = Self {
            keys: group.leader.stdin.take().expect("it is piped"),
            output: group.leader.stdout.take().expect("it is piped"),
            group,
            name: name.to_owned(),
            identity: String::new(),
            wait: Wait::Reading,
            said: String::new(),
            is_calibration_explained: false,
        };
        spotread.until_prompt().await?;
        let facts = ["Instrument Type:", "Model:", "Serial Number:", "Serial number:"];
        let facts = facts.iter().filter_map(|label| spotread.said_after(label));
        let facts = facts.map(|fact| quote(fact.trim().trim_matches('\'')));
        let program = [command.line.clone()].into_iter().chain(flags.iter().cloned());
        let program = quote(&program.collect::<Vec<_>>().join(" "));
        spotread.identity = text::list(facts.chain([program]));
        Ok(spotread)
    }

    /// The rest of the last line that has this label.
    fn said_after(&self, label: &str) -> Option<&str> {
        self.said.rsplit_once(label)?.1.lines().next()
    }

    async fn until_prompt(&mut self) -> Result<(), Fault> {
        let mut printed = Vec::with_capacity(1024);
        loop {
            let is_open = self.output.read_buf(&mut printed).await.is_ok_and(|count| count > 0);
            let text = String::from_utf8_lossy(&printed);
            if !is_open || printed.len() > OUTPUT_SIZE {
                // Its usage follows the line that says what is wrong.
                let cause = text.lines().find(|line| line.contains("Diagnostic:"));
                return Err(Fault::Broken(format!(
                    "spotread ended without a reading; check that ArgyllCMS is installed, that \
                     the meter is plugged in, and `flags`. It said: {}",
                    last_lines(cause.unwrap_or(&text))
                )));
            }
            let (said, prompt) = text.trim_end().rsplit_once('\n').unwrap_or(("", text.trim_end()));
            if let Some(wait) = waits_for(prompt) {
                (self.wait, self.said) = (wait, said.to_owned());
                self.is_calibration_explained = false;
                return Ok(());
            }
        }
    }

    async fn press(&mut self, key: &str) -> Result<(), Fault> {
        // If it has gone, its output says why.
        let _ = self.keys.write_all(key.as_bytes()).await;
        self.until_prompt().await
    }

    /// Whether it is still running, and has not moved on by itself, as the meter's button makes it.
    pub fn is_quiet(&mut self) -> bool {
        matches!(self.group.leader.try_wait(), Ok(None))
            && process::waiting_bytes(&self.output).is_ok_and(|it| it.trim_ascii().is_empty())
    }

    pub async fn read(&mut self, wanted: &[String]) -> Result<Sample, Fault> {
        if self.wait == Wait::Retry {
            self.press(ANY_KEY).await?;
        }
        self.check_ready()?;
        self.press(ANY_KEY).await?;
        self.check_ready()?;
        let Some([x, y, z]) = self.said_after("Result is XYZ:").and_then(tristimulus) else {
            let said = self.said_after("Spot read failed").unwrap_or(&self.said);
            let said = last_lines(said);
            return Err(Fault::Broken(format!(
                "spotread gave no XYZ; check `flags`. It said: {said}"
            )));
        };
        let sum = x + y + z;
        let sample = colour::sample(x / sum, y / sum, y, wanted).map_err(Fault::Refused)?;
        Ok(Sample { identity: self.identity.clone(), ..sample })
    }

    fn check_ready(&mut self) -> Result<(), Fault> {
        match self.wait {
            Wait::Reading => Ok(()),
            Wait::Retry => {
                let cause = format!(
                    "spotread says: {}; check the meter's cable, and that it is flat on a lit screen",
                    last_lines(&self.said)
                );
                // Only a new spotread finds a meter that has been plugged in again.
                let is_misread = self.said.contains("misread");
                Err(if is_misread { Fault::Refused(cause) } else { Fault::Broken(cause) })
            }
            Wait::Calibration => {
                self.is_calibration_explained = true;
                Err(Fault::Refused(self.calibration_advice()))
            }
        }
    }

    fn calibration_advice(&self) -> String {
        let (said, name) = (last_lines(&self.said), &self.name);
        format!(
            "it needs a calibration. Do as spotread says, then run `crtbench meter zero {name}`: {said}"
        )
    }

    /// Whoever zeroes a meter has covered it. A calibration that needs anything else, such as a
    /// white tile, goes ahead only once they have been told so.
    pub async fn calibrate(&mut self) -> Result<(), Fault> {
        if self.wait == Wait::Retry {
            self.press(ANY_KEY).await?;
        }
        if self.wait == Wait::Reading {
            self.press(CALIBRATE_KEY).await?;
        }
        let needs_dark = ["Place cap", "dark surface"].iter().any(|it| self.said.contains(it));
        if self.wait == Wait::Calibration && (needs_dark || self.is_calibration_explained) {
            self.press(ANY_KEY).await?;
        }
        self.check_ready()
    }

    pub fn describe(&self) -> String {
        match self.wait {
            Wait::Reading | Wait::Retry => self.identity.clone(),
            Wait::Calibration => format!("{} ({})", self.identity, self.calibration_advice()),
        }
    }
}

fn waits_for(prompt: &str) -> Option<Wait> {
    let known =
        [("take a reading", Wait::Reading), ("give up", Wait::Retry), ("abort", Wait::Calibration)];
    let found = known.into_iter().find(|(words, _)| prompt.contains(words));
    found.filter(|_| prompt.ends_with(':')).map(|(_, wait)| wait)
}

/// The numbers before the comma in ` 95.046875 100.000000 108.882812, Yxy: …`.
fn tristimulus(result: &str) -> Option<[f64; 3]> {
    let numbers = result.split(',').next()?.split_whitespace().map(|number| number.parse().ok());
    numbers.collect::<Option<Vec<f64>>>()?.try_into().ok()
}

/// It would otherwise send its own probes to the station's other meters.
fn excluded_ports(ttys: &[PathBuf]) -> String {
    let real = ttys.iter().map(|path| path.canonicalize().unwrap_or_else(|_| path.clone()));
    let real = real.map(|path| path.display().to_string());
    std::env::var(EXCLUDED_PORTS).into_iter().chain(real).collect::<Vec<_>>().join(";")
}

/// Where there is no USB bus, spotread opens and reads every device in /dev, which includes the
/// I2C buses and any watchdog. A script in its place answers for itself, since it may run
/// spotread on another machine.
fn check_usb(command: &ShellCommand, buses: &Path) -> Result<(), String> {
    let has_usb = fs::read_dir(buses).is_ok_and(|mut buses| buses.next().is_some());
    if has_usb || !runs_spotread_itself(command) {
        return Ok(());
    }
    Err(format!(
        "spotread was not started, because {} has no USB bus, and it would then open every device \
         in /dev. Use a machine with USB",
        buses.display()
    ))
}

fn runs_spotread_itself(ShellCommand { line, folder }: &ShellCommand) -> bool {
    let search_path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin".into());
    let words = line.split_whitespace().map(|word| word.trim_matches(['"', '\'']));
    words.filter(|word| Path::new(word).ends_with("spotread")).any(|word| {
        let places = match word.contains('/') {
            true => vec![folder.clone()],
            false => std::env::split_paths(&search_path).map(|it| folder.join(it)).collect(),
        };
        let mut start = [0; 2];
        let program = places.iter().find_map(|place| File::open(place.join(word)).ok());
        program.is_some_and(|mut file| file.read_exact(&mut start).is_ok() && start != *b"#!")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_program_itself_is_refused_where_there_is_no_usb_bus() {
        let folder = tempfile::tempdir().unwrap();
        let (program, buses) = (folder.path().join("spotread"), folder.path().join("usb"));
        let command = ShellCommand { line: "nice ./spotread".into(), folder: folder.path().into() };
        fs::write(&program, "#!/bin/sh").unwrap();
        assert_eq!(check_usb(&command, &buses), Ok(()));
        fs::write(&program, "\x7fELF").unwrap();
        assert!(check_usb(&command, &buses).unwrap_err().contains("has no USB bus"));
        fs::create_dir(&buses).unwrap();
        assert!(check_usb(&command, &buses).is_err());
        fs::create_dir(buses.join("001")).unwrap();
        assert_eq!(check_usb(&command, &buses), Ok(()));
    }
}
