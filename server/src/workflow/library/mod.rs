//! Every version of every profile that the station has, or of every map, or of every model.

mod retire;
mod store;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use parking_lot::Mutex;
use retire::Retirement;
use serde::de::DeserializeOwned;
pub(super) use store::Deposit;
pub(crate) use store::Version;

use crate::audit::{Document, IfUnwritable, Intent, LogError, Outcome, Reader, Record};
use crate::device::{Failure, Receipt};
use crate::profile::{Content, Reference};
use crate::runtime::{Context, Recorder};
use crate::versioned::{Kind, Versioned};
use crate::{line, text};

/// What follows the kind's name in the keys of the documents that hold one version, several that
/// were stored together, and a retirement.
const ONE: &str = "";
const BATCH: &str = "_batch";
const RETIRED: &str = "_retired";

/// The profiles, the maps or the models. They are few and small, so all are kept in memory.
pub struct Library<C = Content> {
    recorder: Arc<Recorder>,
    /// By name, oldest first.
    shelves: Mutex<BTreeMap<String, Vec<Arc<Versioned<C>>>>>,
    /// Released versions for which the line has other values than this station. None is used.
    disputed: Mutex<BTreeSet<(String, u32)>>,
    retired: Mutex<BTreeMap<(String, u32), Arc<Retirement>>>,
    /// Held from choosing a version's number until it is on the shelf, and while one is retired.
    numbering: tokio::sync::Mutex<()>,
}

impl<C: Kind> Library<C> {
    pub(crate) async fn open(recorder: Arc<Recorder>) -> Result<Self, LogError> {
        let mut reader = recorder.log.reader().await?;
        let disputed = Mutex::new(reader.document(&disputed_key::<C>()).await?.unwrap_or_default());
        let (shelves, retired, numbering) = Default::default();
        let library = Self { recorder, shelves, disputed, retired, numbering };
        let single: Vec<Versioned<C>> = documents::<C, _>(&mut reader, ONE).await?;
        let batches: Vec<Vec<Versioned<C>>> = documents::<C, _>(&mut reader, BATCH).await?;
        for stored in single.into_iter().chain(batches.into_iter().flatten()) {
            library.shelve(Arc::new(stored));
        }
        for retirement in documents::<C, _>(&mut reader, RETIRED).await? {
            library.mark_retired(retirement);
        }
        Ok(library)
    }

    /// The latest version of each. One that is retired is never the latest.
    pub fn latest(&self) -> Vec<Arc<Versioned<C>>> {
        self.shelves.lock().values().filter_map(|versions| self.last_in_use(versions)).collect()
    }

    /// Every version of one, oldest first.
    pub fn versions(&self, name: &str) -> Result<Vec<Arc<Versioned<C>>>, Failure> {
        let shelves = self.shelves.lock();
        shelves.get(name).cloned().ok_or_else(|| {
            let released = [line::PREFIX, name].concat();
            let is_likely =
                |known: &&String| **known == released || !shelves.contains_key(&released);
            let message =
                text::unknown(C::NAME, name, shelves.keys().filter(is_likely).map(String::as_str));
            Failure::new(ErrorReason::NotFound, message)
        })
    }

    /// One version. A retired one is given only if it is asked for by its number.
    pub fn get(&self, reference: &Reference) -> Result<Arc<Versioned<C>>, Failure> {
        let stored = self.find(reference)?;
        if self.disputed.lock().contains(&(stored.name.clone(), stored.version)) {
            return Err(dispute(&stored));
        }
        if reference.version.is_none() {
            self.check_in_use(&stored)?;
        }
        Ok(stored)
    }

    /// A version that may be applied or released.
    pub(super) fn usable(&self, reference: &Reference) -> Result<Arc<Versioned<C>>, Failure> {
        let stored = self.get(reference)?;
        self.check_in_use(&stored).map(|()| stored)
    }

    /// This station's copies of released versions.
    pub(super) fn released(&self) -> Vec<Versioned<C>> {
        let shelves = self.shelves.lock();
        let copies = shelves.values().flatten().filter(|each| each.name.starts_with(line::PREFIX));
        copies.map(|each| Versioned::clone(each)).collect()
    }

    fn find(&self, Reference { name, version }: &Reference) -> Result<Arc<Versioned<C>>, Failure> {
        let versions = self.versions(name)?;
        let found = match version {
            Some(wanted) => versions.iter().find(|each| each.version == *wanted).cloned(),
            None => self.last_in_use(&versions).or_else(|| versions.last().cloned()),
        };
        found.ok_or_else(|| {
            let known = text::list(versions.iter().map(|each| each.version));
            let message = format!("{} {name} has no such version; choose from {known}", C::NAME);
            Failure::new(ErrorReason::NotFound, message)
        })
    }

    fn last_in_use(&self, versions: &[Arc<Versioned<C>>]) -> Option<Arc<Versioned<C>>> {
        versions.iter().rfind(|each| self.retirement(each).is_none()).cloned()
    }

    /// Keeps a copy of a version that was released to the line.
    pub(super) async fn receive(&self, stored: Versioned<C>) -> Result<(), Failure> {
        let _turn = self.numbering.lock().await;
        let reference = Reference { name: stored.name.clone(), version: Some(stored.version) };
        if !stored.name.starts_with(line::PREFIX) {
            let message = format!(
                "the line's {reference} was not taken, since its name does not begin with `{}`",
                line::PREFIX
            );
            return Err(Failure::new(ErrorReason::WrongState, message));
        }
        if let Ok(own) = self.find(&reference) {
            let differs = own.content != stored.content;
            self.set_disputed(&own, differs);
            return if differs { Err(dispute(&own)) } else { Ok(()) };
        }
        let context = Context::server(format!("{} released it to the line", stored.caller));
        let mut intent = describe(
            self.recorder.intent(None, &format!("{}_receive", C::NAME), &context),
            &stored,
        );
        intent.add_details([(C::NAME, stored.name.clone())]);
        self.commit(intent, Some(document(&stored))).await?;
        self.shelve(Arc::new(stored));
        Ok(())
    }

    /// Gives a name a first version that is in no record, unless it has one.
    pub(super) fn add_built_in(&self, name: &str, content: C) {
        let (name, caller, (time, reason)) =
            (name.to_owned(), "built in".into(), Default::default());
        if self.find(&Reference { name: name.clone(), version: Some(1) }).is_err() {
            self.shelve(Arc::new(Versioned { name, version: 1, content, caller, time, reason }));
        }
    }

    /// Records a change together with the document that keeps it.
    async fn commit(&self, intent: Intent, document: Option<Document>) -> Result<Receipt, Failure> {
        let outcome = Outcome::default();
        let commit = self.recorder.log.note(&intent, &outcome, document, IfUnwritable::Drop);
        let seq = commit.await.map_err(Failure::unwritable)?;
        Ok(Arc::new(Record { seq, intent, outcome: Some(outcome) }).into())
    }

    fn set_disputed(&self, stored: &Versioned<C>, is_disputed: bool) {
        let (mut disputed, key) = (self.disputed.lock(), (stored.name.clone(), stored.version));
        let has_changed = if is_disputed { disputed.insert(key) } else { disputed.remove(&key) };
        if has_changed {
            self.recorder.log.remember(Document::new(disputed_key::<C>(), &*disputed));
        }
    }

    fn shelve(&self, stored: Arc<Versioned<C>>) {
        let mut shelves = self.shelves.lock();
        let versions = shelves.entry(stored.name.clone()).or_default();
        versions.insert(versions.partition_point(|each| each.version < stored.version), stored);
    }
}

fn disputed_key<C: Kind>() -> String {
    if C::NAME == Content::NAME {
        "line/disputed".into()
    } else {
        format!("line/disputed_{}", C::NAME)
    }
}

fn dispute<C>(Versioned { name, version, .. }: &Versioned<C>) -> Failure {
    let message = format!(
        "the line's {name}@{version} is not the one that this station has, so this station uses \
         neither; release the right values from this station, which gives them a new version"
    );
    Failure::new(ErrorReason::WrongState, message)
}

/// The intent, with a version's number and values.
fn describe<C: Kind>(mut intent: Intent, stored: &Versioned<C>) -> Intent {
    intent.add_details([("version", stored.version.to_string())]);
    stored.content.describe(intent)
}

fn document<C: Kind>(stored: &Versioned<C>) -> Document {
    Document::new(key::<C>(ONE, &stored.name, stored.version), stored)
}

/// The keys sort by name and then by version: no name has a tab, or anything below it.
fn key<C: Kind>(form: &str, name: &str, version: u32) -> String {
    format!("{}{form}/{name}\t{version:010}", C::NAME)
}

async fn documents<C: Kind, T: DeserializeOwned>(
    reader: &mut Reader,
    form: &str,
) -> Result<Vec<T>, LogError> {
    let prefix = [C::NAME, form].concat();
    // `0` is the letter after `/`.
    reader.documents(&*format!("{prefix}/")..=&format!("{prefix}0")).await
}
