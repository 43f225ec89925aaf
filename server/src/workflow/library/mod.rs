//! Every version of every profile that the station has.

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

use crate::audit::{
    Document, FieldChange, IfUnwritable, Intent, LogError, Outcome, Reader, Record,
};
use crate::device::{Failure, Receipt};
use crate::profile::{Content, Profile, Reference};
use crate::runtime::{Context, Recorder};
use crate::{line, text};

const DISPUTED_KEY: &str = "line/disputed";
/// The keys of the documents that hold one version, several that were stored together, and a
/// retirement.
const PROFILE_PREFIX: &str = "profile";
const BATCH_PREFIX: &str = "profile_batch";
const RETIRED_PREFIX: &str = "profile_retired";

/// The profiles. They are few and small, so all are kept in memory.
pub struct Library {
    recorder: Arc<Recorder>,
    /// By name, oldest first.
    shelves: Mutex<BTreeMap<String, Vec<Arc<Profile>>>>,
    /// Released versions for which the line has other values than this station. None is used.
    disputed: Mutex<BTreeSet<(String, u32)>>,
    retired: Mutex<BTreeMap<(String, u32), Arc<Retirement>>>,
    /// Held from choosing a version's number until it is on the shelf, and while one is retired.
    numbering: tokio::sync::Mutex<()>,
}

impl Library {
    pub(crate) async fn open(recorder: Arc<Recorder>) -> Result<Self, LogError> {
        let mut reader = recorder.log.reader().await?;
        let disputed = Mutex::new(reader.document(DISPUTED_KEY).await?.unwrap_or_default());
        let (shelves, retired, numbering) = Default::default();
        let library = Self { recorder, shelves, disputed, retired, numbering };
        let single: Vec<Profile> = documents(&mut reader, PROFILE_PREFIX).await?;
        let batches: Vec<Vec<Profile>> = documents(&mut reader, BATCH_PREFIX).await?;
        for profile in single.into_iter().chain(batches.into_iter().flatten()) {
            library.shelve(Arc::new(profile));
        }
        for retirement in documents(&mut reader, RETIRED_PREFIX).await? {
            library.mark_retired(retirement);
        }
        Ok(library)
    }

    /// The latest version of each. One that is retired is never the latest.
    pub fn latest(&self) -> Vec<Arc<Profile>> {
        self.shelves.lock().values().filter_map(|versions| self.last_in_use(versions)).collect()
    }

    /// Every version of one, oldest first.
    pub fn versions(&self, name: &str) -> Result<Vec<Arc<Profile>>, Failure> {
        let shelves = self.shelves.lock();
        shelves.get(name).cloned().ok_or_else(|| {
            let released = [line::PREFIX, name].concat();
            let is_likely =
                |known: &&String| **known == released || !shelves.contains_key(&released);
            let message = text::unknown(
                "profile",
                name,
                shelves.keys().filter(is_likely).map(String::as_str),
            );
            Failure::new(ErrorReason::NotFound, message)
        })
    }

    /// One version. A retired one is given only if it is asked for by its number.
    pub fn get(&self, reference: &Reference) -> Result<Arc<Profile>, Failure> {
        let profile = self.find(reference)?;
        if self.disputed.lock().contains(&(profile.name.clone(), profile.version)) {
            return Err(dispute(&profile));
        }
        if reference.version.is_none() {
            self.check_in_use(&profile)?;
        }
        Ok(profile)
    }

    /// A version that may be applied or released.
    pub(super) fn usable(&self, reference: &Reference) -> Result<Arc<Profile>, Failure> {
        let profile = self.get(reference)?;
        self.check_in_use(&profile).map(|()| profile)
    }

    /// This station's copies of released versions.
    pub(super) fn released(&self) -> Vec<Profile> {
        let shelves = self.shelves.lock();
        let copies = shelves.values().flatten().filter(|each| each.name.starts_with(line::PREFIX));
        copies.map(|each| Profile::clone(each)).collect()
    }

    fn find(&self, Reference { name, version }: &Reference) -> Result<Arc<Profile>, Failure> {
        let versions = self.versions(name)?;
        let found = match version {
            Some(wanted) => versions.iter().find(|each| each.version == *wanted).cloned(),
            None => self.last_in_use(&versions).or_else(|| versions.last().cloned()),
        };
        found.ok_or_else(|| {
            let known = text::list(versions.iter().map(|each| each.version));
            let message = format!("profile {name} has no such version; choose from {known}");
            Failure::new(ErrorReason::NotFound, message)
        })
    }

    fn last_in_use(&self, versions: &[Arc<Profile>]) -> Option<Arc<Profile>> {
        versions.iter().rfind(|each| self.retirement(each).is_none()).cloned()
    }

    /// Keeps a copy of a version that was released to the line.
    pub(super) async fn receive(&self, profile: Profile) -> Result<(), Failure> {
        let _turn = self.numbering.lock().await;
        let reference = Reference { name: profile.name.clone(), version: Some(profile.version) };
        if !profile.name.starts_with(line::PREFIX) {
            let message = format!(
                "the line's {reference} was not taken, since its name does not begin with `{}`",
                line::PREFIX
            );
            return Err(Failure::new(ErrorReason::WrongState, message));
        }
        if let Ok(own) = self.find(&reference) {
            let differs = own.content != profile.content;
            self.set_disputed(&own, differs);
            return if differs { Err(dispute(&own)) } else { Ok(()) };
        }
        let context = Context::server(format!("{} released it to the line", profile.caller));
        let mut intent =
            describe(self.recorder.intent(None, "profile_receive", &context), &profile);
        intent.add_details([("profile", profile.name.clone())]);
        self.commit(intent, Some(document(&profile))).await?;
        self.shelve(Arc::new(profile));
        Ok(())
    }

    /// Records a change together with the document that keeps it.
    async fn commit(&self, intent: Intent, document: Option<Document>) -> Result<Receipt, Failure> {
        let outcome = Outcome::default();
        let commit = self.recorder.log.note(&intent, &outcome, document, IfUnwritable::Drop);
        let seq = commit.await.map_err(Failure::unwritable)?;
        Ok(Arc::new(Record { seq, intent, outcome: Some(outcome) }).into())
    }

    fn set_disputed(&self, profile: &Profile, is_disputed: bool) {
        let (mut disputed, key) = (self.disputed.lock(), (profile.name.clone(), profile.version));
        let has_changed = if is_disputed { disputed.insert(key) } else { disputed.remove(&key) };
        if has_changed {
            self.recorder.log.remember(Document::new(DISPUTED_KEY.into(), &*disputed));
        }
    }

    fn shelve(&self, profile: Arc<Profile>) {
        let mut shelves = self.shelves.lock();
        let versions = shelves.entry(profile.name.clone()).or_default();
        versions.insert(versions.partition_point(|each| each.version < profile.version), profile);
    }
}

fn dispute(Profile { name, version, .. }: &Profile) -> Failure {
    let message = format!(
        "the line's {name}@{version} is not the one that this station has, so this station uses \
         neither; release the right values from this station, which gives them a new version"
    );
    Failure::new(ErrorReason::WrongState, message)
}

/// The intent, with a version's number and values.
fn describe(mut intent: Intent, profile: &Profile) -> Intent {
    let Content { chip, mode, settings } = profile.content.clone();
    let change = |(field, new)| FieldChange { field, new, old: None };
    intent.add_details([("version", profile.version.to_string())]);
    Intent { chip, mode, changes: settings.into_iter().map(change).collect(), ..intent }
}

fn document(profile: &Profile) -> Document {
    Document::new(key(PROFILE_PREFIX, &profile.name, profile.version), profile)
}

/// The keys sort by name and then by version: no name has a tab, or anything below it.
fn key(prefix: &str, name: &str, version: u32) -> String {
    format!("{prefix}/{name}\t{version:010}")
}

async fn documents<T: DeserializeOwned>(
    reader: &mut Reader,
    prefix: &str,
) -> Result<Vec<T>, LogError> {
    // `0` is the letter after `/`.
    reader.documents(&*format!("{prefix}/")..=&format!("{prefix}0")).await
}
