//! Finds the serial under which a unit's records are kept.
//!
//! That is the serial on its label, unless an older server stored it with a scanner's framing or a
//! hidden letter. The log cannot be rewritten, so such a unit keeps that spelling.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::{ErrorReason, LineState};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use crate::config::Pattern;
use crate::device::Failure;
use crate::line::Line;
use crate::runtime::Runtime;
use crate::text;
use crate::unit::serial;

/// How long a caller waits for the line to say which serials it has.
const LINE_WAIT: Duration = Duration::from_secs(1);
const LINE_RETRY: Duration = Duration::from_secs(60);

/// A unit, as the records know it.
pub(crate) struct Found {
    pub serial: String,
    /// Other spellings of its label that have records too.
    others: Vec<String>,
}

impl Found {
    pub fn caveat(&self) -> Option<String> {
        (!self.others.is_empty()).then(|| {
            format!("more of its records are stored apart, under {}", quoted(&self.others))
        })
    }
}

/// The older spellings. No new one is ever made, so each source is searched once.
#[derive(Default)]
struct Spellings {
    /// By their label, or by themselves if that is unclear.
    by_label: HashMap<String, BTreeSet<String>>,
    has_the_lines: bool,
    line_asked: Option<Instant>,
}

impl Spellings {
    fn add(&mut self, stored: Vec<String>) {
        for stored in stored {
            let label = serial::read(&stored);
            if label.as_ref() != Ok(&stored) {
                self.by_label
                    .entry(label.unwrap_or_else(|_| stored.clone()))
                    .or_default()
                    .insert(stored);
            }
        }
    }
}

pub(crate) struct Serials {
    runtime: Arc<Runtime>,
    line: Option<Arc<Line>>,
    pattern: Option<Pattern>,
    spellings: Arc<Mutex<Spellings>>,
    has_own: OnceCell<()>,
}

impl Serials {
    pub fn new(runtime: Arc<Runtime>, line: Option<Arc<Line>>, pattern: Option<Pattern>) -> Self {
        Self { runtime, line, pattern, spellings: Arc::default(), has_own: OnceCell::new() }
    }

    /// The unit that a text names, whether or not it has any records yet.
    pub async fn find(&self, given: &str) -> Result<Found, Failure> {
        let (exact, label) = (given.trim(), serial::read(given));
        self.has_own.get_or_try_init(|| self.learn_own()).await?;
        self.learn_the_lines().await;
        // A station with an older server may have stored it since.
        if label.as_deref() != Ok(exact) && !exact.contains('\0') {
            let stored = self.on_line(vec![exact.to_owned()]).await;
            self.spellings.lock().add(stored);
        }

        let stored = self.spellings.lock().by_label.get(label.as_deref().unwrap_or(exact)).cloned();
        let mut all = Vec::from_iter(stored.unwrap_or_default());
        match label {
            Ok(label) if all.is_empty() || self.is_known(&label).await? => all.insert(0, label),
            Err(cause) if all.is_empty() => {
                return Err(Failure::new(ErrorReason::BadRequest, cause));
            }
            Ok(_) | Err(_) => {}
        }
        let serial = all.remove(all.iter().position(|each| each == exact).unwrap_or_default());
        Ok(Found { serial, others: all })
    }

    /// As `find`, for a unit that is to be begun.
    pub async fn admit(&self, given: &str) -> Result<Found, Failure> {
        let form = self.pattern.as_ref().map_or(Ok(()), |pattern| pattern.check(given));
        form.map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))?;
        self.find(given).await
    }

    /// A warning if a serial is new, and differs from a known one only in case.
    pub async fn case_note(&self, serial: &str) -> Result<Option<String>, Failure> {
        let (mut alike, others) = (self.own_alike(serial).await?, serial::other_cases(serial));
        let is_known = |alike: &[String]| alike.iter().any(|each| each == serial);
        if !is_known(&alike) && !others.is_empty() {
            alike.extend(self.on_line([others, vec![serial.to_owned()]].concat()).await);
        }
        alike.sort();
        alike.dedup();
        Ok((!alike.is_empty() && !is_known(&alike)).then(|| {
            format!("`{serial}` differs only in case from the known unit {}", quoted(&alike))
        }))
    }

    async fn own_alike(&self, serial: &str) -> Result<Vec<String>, Failure> {
        let (mut reader, _place) = self.runtime.recorder.reader().await?;
        Ok(reader.serials_like(serial).await?)
    }

    async fn is_known(&self, serial: &str) -> Result<bool, Failure> {
        Ok(self.own_alike(serial).await?.iter().any(|each| each == serial)
            || !self.on_line(vec![serial.to_owned()]).await.is_empty())
    }

    /// Those of these serials that the line has. A station works without its line, so an answer
    /// that does not come counts as none.
    async fn on_line(&self, serials: Vec<String>) -> Vec<String> {
        let Some(line) = self.online() else { return Vec::new() };
        let answer = timeout(LINE_WAIT, line.serials_among(serials)).await;
        answer.ok().and_then(Result::ok).unwrap_or_default()
    }

    fn online(&self) -> Option<&Arc<Line>> {
        self.line.as_ref().filter(|line| line.status().state != LineState::Away)
    }

    async fn learn_own(&self) -> Result<(), Failure> {
        let (mut reader, _place) = self.runtime.recorder.reader().await?;
        let stored = reader.unusual_serials().await?;
        self.spellings.lock().add(stored);
        Ok(())
    }

    /// A long search goes on after its caller has stopped waiting.
    async fn learn_the_lines(&self) {
        let Some(line) = self.online().cloned() else { return };
        {
            let mut known = self.spellings.lock();
            if known.has_the_lines || known.line_asked.is_some_and(|at| at.elapsed() < LINE_RETRY) {
                return;
            }
            known.line_asked = Some(Instant::now());
        }
        let spellings = self.spellings.clone();
        let search = tokio::spawn(async move {
            if let Ok(stored) = line.unusual_serials().await {
                let mut known = spellings.lock();
                known.add(stored);
                known.has_the_lines = true;
            }
        });
        let _ = timeout(LINE_WAIT, search).await;
    }
}

fn quoted(serials: &[String]) -> String {
    text::list(serials.iter().take(3).map(|each| format!("`{}`", text::reveal(each))))
}
