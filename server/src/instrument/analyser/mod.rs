//! Konica Minolta's CA-410, CA-310 and CA-210 colour analysers.

mod reply;

use std::time::Duration;

use reply::Reply;
use tokio::time::timeout;

use super::error::{Fault, quote};
use super::link::Link;
use super::tty::Framing;
use super::{Sample, colour};
use crate::config::{AnalyserConfig, AnalyserModel, SyncMode};

/// The cd/m² in one foot-lambert.
const FOOT_LAMBERT: f64 = 3.426_259;
/// How long a shutdown waits for the meter to leave remote mode. The Stops have gone by then.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(100);

pub(super) struct Analyser {
    pub link: Link,
    model: AnalyserModel,
    identity: String,
    /// The advice that several errors share.
    how_to_zero: String,
}

impl Analyser {
    pub async fn open(
        name: &str,
        config: &AnalyserConfig,
        silence: Duration,
    ) -> Result<Self, Fault> {
        let AnalyserConfig { model, ref port, sync } = *config;
        let (framing, ending, darken) = match model {
            AnalyserModel::Ca410 { .. } => (Framing::SevenEvenTwoRtsCts, '\r', "cover its probe"),
            AnalyserModel::Ca310 { .. } => {
                (Framing::SevenEvenTwo, '\n', "turn its probe's ring to 0-CAL")
            }
        };
        let mut analyser = Self {
            link: Link::open(port, framing, ending).await?,
            model,
            identity: format!("ca310 on {port}"),
            how_to_zero: format!("{darken}, and run `crtbench meter zero {name}`"),
        };
        let mut settings = vec![sync_command(sync), "MDS,0".to_owned()];
        match model {
            AnalyserModel::Ca410 { channel, is_fast } => {
                let identity = analyser.greet_ca410(silence).await?;
                analyser.identity = format!("{identity}, channel {channel}");
                settings.push(format!("MCH,{channel}"));
                settings.extend(is_fast.map(|is_fast| format!("FSC,{}", u8::from(is_fast))));
            }
            AnalyserModel::Ca310 { .. } => analyser.greet_ca310(silence).await?,
        }
        for setting in settings {
            analyser.set(&setting).await?;
        }
        Ok(analyser)
    }

    /// Replies come in order, so whatever is owed to an earlier connection comes before the
    /// identity, which no other reply looks like.
    async fn greet_ca410(&mut self, silence: Duration) -> Result<String, Fault> {
        self.link.send("COM,1").await?;
        let mut is_remote = Reply::parse(&self.link.line().await?).is_acknowledgement();
        self.link.send("IDO,0,1").await?;
        let identity = loop {
            match Reply::parse(&self.link.line().await?).identity() {
                Some(identity) => break identity,
                None => is_remote = false,
            }
        };
        self.link.drain(silence).await?;
        // A meter that was still busy may have missed it.
        if !is_remote {
            self.set("COM,1").await?;
        }
        Ok(identity)
    }

    /// It has no identity to ask for, but a late reading does not look like an acknowledgement.
    async fn greet_ca310(&mut self, silence: Duration) -> Result<(), Fault> {
        self.link.send("COM,2").await?;
        loop {
            match Reply::parse(&self.link.line().await?) {
                Reply::Error(reply::BAD_COMMAND) => {
                    return Err(self.error("COM,2", reply::BAD_COMMAND));
                }
                reply if reply.is_acknowledgement() => return self.link.drain(silence).await,
                Reply::Ok { .. } | Reply::Error(_) | Reply::Garbled => {}
            }
        }
    }

    /// Sends a command, and gives what `understand` makes of its reply's flags and fields.
    async fn ask<T>(
        &mut self,
        command: &str,
        understand: impl Fn(u32, &str) -> Option<T>,
    ) -> Result<T, Fault> {
        self.link.send(command).await?;
        let line = self.link.line().await?;
        let understood = match Reply::parse(&line) {
            Reply::Ok { flags, fields } => understand(flags, fields),
            Reply::Error(code) => return Err(self.error(command, code)),
            Reply::Garbled => None,
        };
        understood.ok_or_else(|| {
            Fault::Broken(format!(
                "it answered `{command}` with `{}`, which makes no sense; check its kind, its baud \
                 rate and its cable, and try again",
                quote(&line)
            ))
        })
    }

    async fn set(&mut self, command: &str) -> Result<(), Fault> {
        self.ask(command, |_, fields| fields.is_empty().then_some(())).await
    }

    /// One of the CA-410's states, which is a number up to `most`.
    async fn state(&mut self, command: &str, most: u8) -> Result<u8, Fault> {
        self.ask(command, |_, fields| fields.trim().parse().ok().filter(|it| *it <= most)).await
    }

    /// A meter that was switched off and on has lost its settings, so it is always set up afresh.
    fn error(&self, command: &str, code: u32) -> Fault {
        let meaning = reply::explain_error(code, command, &self.how_to_zero);
        Fault::Broken(format!("it answered `{command}` with ER{code:02}: {meaning}"))
    }

    /// A warning, if the CA-410 advises zeroing.
    async fn check_zero(&mut self) -> Result<Option<String>, Fault> {
        match self.state("STR,23", 2).await? {
            0 => Err(Fault::Refused(format!("it has not been zeroed; {}", self.how_to_zero))),
            1 => Ok(Some(format!("the meter advises zeroing; {}", self.how_to_zero))),
            _ => Ok(None),
        }
    }

    /// The CA-410 keeps the unit that any other program left it in, and a reading does not name it.
    async fn select_candelas(&mut self) -> Result<(), Fault> {
        if self.state("STR,6", 1).await? == 1 {
            return Ok(());
        }
        self.set("LUS,1").await?;
        match self.state("STR,6", 1).await? {
            1 => Ok(()),
            _ => {
                Err(Fault::Refused("it stays in fL; set it to cd/m² with its own software".into()))
            }
        }
    }

    pub async fn read(&mut self, wanted: &[String]) -> Result<Sample, Fault> {
        let mut warnings = Vec::new();
        let (flags, [x, y, luminance]) = match self.model {
            AnalyserModel::Ca410 { .. } => {
                warnings.extend(self.check_zero().await?);
                self.select_candelas().await?;
                self.ask("MES,1", |flags, fields| Some((flags, reply::ca410(fields)?))).await?
            }
            AnalyserModel::Ca310 { gives_foot_lamberts } => {
                let (flags, [x, y, luminance]) =
                    self.ask("MES", |flags, fields| Some((flags, reply::ca310(fields)?))).await?;
                (flags, [x, y, luminance * if gives_foot_lamberts { FOOT_LAMBERT } else { 1.0 }])
            }
        };
        warnings.extend(reply::warnings(flags, &self.how_to_zero).map_err(Fault::Refused)?);
        if luminance == reply::NO_VALUE {
            let cause =
                "it gave no value; check that the screen is lit and that the probe is on it";
            return Err(Fault::Refused(cause.into()));
        }
        let sample = colour::sample(x, y, luminance, wanted).map_err(Fault::Refused)?;
        Ok(Sample { identity: self.identity.clone(), warnings, ..sample })
    }

    pub async fn zero(&mut self) -> Result<(), Fault> {
        self.set("ZRC").await
    }

    pub async fn describe(&mut self) -> Result<String, Fault> {
        let advice = match self.model {
            AnalyserModel::Ca410 { .. } => match self.check_zero().await {
                Err(Fault::Refused(advice)) => Some(advice),
                checked => checked?,
            },
            AnalyserModel::Ca310 { .. } => None,
        };
        let identity = self.identity.clone();
        Ok(advice.map(|advice| format!("{identity} ({advice})")).unwrap_or(identity))
    }

    pub async fn leave_remote_mode(mut self) {
        // Nothing can be done for a meter that does not answer now.
        let _ = timeout(SHUTDOWN_GRACE, self.set("COM,0")).await;
    }
}

fn sync_command(sync: SyncMode) -> String {
    match sync {
        SyncMode::Ntsc => "SCS,0".into(),
        SyncMode::Pal => "SCS,1".into(),
        SyncMode::External => "SCS,2".into(),
        SyncMode::Universal => "SCS,3".into(),
        SyncMode::Internal { hertz } => format!("SCS,4,{hertz:.2}"),
    }
}
