//! Every version of every profile that the station has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use parking_lot::Mutex;

use crate::audit::{Document, FieldChange, IfUnwritable, Intent, LogError, Outcome, Record};
use crate::device::{Failure, Receipt};
use crate::profile::{Content, Profile, Reference};
use crate::runtime::{Context, Recorder};
use crate::{limits, line, text};

const DISPUTED_KEY: &str = "line/disputed";

/// A request to store a version.
pub(super) struct Deposit {
    pub action: &'static str,
    pub name: String,
    /// Where the values are to come from, as the caller put it.
    pub source: String,
    pub content: Result<Content, Failure>,
    pub context: Context,
}

/// The profiles. They are few and small, so all are kept in memory.
pub struct Library {
    recorder: Arc<Recorder>,
    /// By name, oldest first.
    shelves: Mutex<BTreeMap<String, Vec<Arc<Profile>>>>,
    /// Released versions for which the line has other values than this station. None is used.
    disputed: Mutex<BTreeSet<(String, u32)>>,
    /// Held from choosing a version's number until it is on the shelf.
    numbering: tokio::sync::Mutex<()>,
}

impl Library {
    pub(crate) async fn open(recorder: Arc<Recorder>) -> Result<Self, LogError> {
        let mut reader = recorder.log.reader().await?;
        let disputed = Mutex::new(reader.document(DISPUTED_KEY).await?.unwrap_or_default());
        let library =
            Self { recorder, shelves: Mutex::default(), disputed, numbering: Default::default() };
        for profile in reader.documents("profile/"..="profile0").await? {
            library.shelve(Arc::new(profile));
        }
        Ok(library)
    }

    /// The latest version of each.
    pub fn latest(&self) -> Vec<Arc<Profile>> {
        self.shelves.lock().values().filter_map(|versions| versions.last().cloned()).collect()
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

    /// One version.
    pub fn get(&self, reference: &Reference) -> Result<Arc<Profile>, Failure> {
        let profile = self.find(reference)?;
        if self.disputed.lock().contains(&(profile.name.clone(), profile.version)) {
            return Err(dispute(&profile));
        }
        Ok(profile)
    }

    /// This station's copies of released versions.
    pub(super) fn released(&self) -> Vec<Profile> {
        let shelves = self.shelves.lock();
        let copies = shelves.values().flatten().filter(|each| each.name.starts_with(line::PREFIX));
        copies.map(|each| Profile::clone(each)).collect()
    }

    fn find(&self, Reference { name, version }: &Reference) -> Result<Arc<Profile>, Failure> {
        let versions = self.versions(name)?;
        let found =
            versions.iter().rfind(|each| version.is_none_or(|wanted| each.version == wanted));
        found.cloned().ok_or_else(|| {
            let known = text::list(versions.iter().map(|each| each.version));
            let message = format!("profile {name} has no such version; choose from {known}");
            Failure::new(ErrorReason::NotFound, message)
        })
    }

    /// Runs to its end even if the caller hangs up, so that no number is given out twice.
    pub(super) async fn store(
        self: &Arc<Self>,
        deposit: Deposit,
    ) -> Result<(Arc<Profile>, Receipt), Failure> {
        let library = self.clone();
        let storing = tokio::spawn(async move { library.store_in_turn(deposit).await });
        storing.await.unwrap_or_else(|_| Err(Failure::shutting_down()))
    }

    async fn store_in_turn(&self, deposit: Deposit) -> Result<(Arc<Profile>, Receipt), Failure> {
        let _turn = self.numbering.lock().await;
        let Deposit { action, name, source, content, context } = deposit;
        let digest = context.digest(action, &source, &name);
        if let Some(first) = self.recorder.look_up(&context, &digest).await {
            let receipt = first?;
            let version = receipt.record.intent.details.get("version");
            let version = version.and_then(|version| version.parse().ok());
            return Ok((self.get(&Reference { name, version })?, receipt));
        }

        let mut intent = self.recorder.intent(None, action, &context);
        let asked = [("profile", &name), ("source", &source)];
        intent.details = asked.map(|(key, text)| (key.into(), text::clip(text, 200))).into();
        let drafted = context.check_form(limits::NAME_LENGTH).and_then(|()| {
            (intent.request_id, intent.digest) = (context.request_id, digest);
            self.next_version(name, content?, &intent)
        });
        let (profile, is_new) = match drafted {
            Ok(drafted) => drafted,
            Err(failure) => return Err(self.recorder.turn_away(intent, failure).await),
        };

        let intent = describe(intent, &profile);
        let (outcome, document) = (Outcome::default(), is_new.then(|| document(&profile)));
        let commit = self.recorder.log.note(&intent, &outcome, document, IfUnwritable::Drop);
        let seq = commit.await.map_err(Failure::unwritable)?;
        let mut receipt = Receipt::from(Arc::new(Record { seq, intent, outcome: Some(outcome) }));
        if is_new {
            self.shelve(profile.clone());
        } else {
            receipt.note = format!("version {} already has these values", profile.version);
        }
        Ok((profile, receipt))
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
        let (outcome, document) = (Outcome::default(), Some(document(&profile)));
        let commit = self.recorder.log.note(&intent, &outcome, document, IfUnwritable::Drop);
        commit.await.map_err(Failure::unwritable)?;
        self.shelve(Arc::new(profile));
        Ok(())
    }

    /// The version that has this content, and whether it is a new one.
    fn next_version(
        &self,
        name: String,
        content: Content,
        intent: &Intent,
    ) -> Result<(Arc<Profile>, bool), Failure> {
        text::check_name("profile", &name, &['/', '@'])
            .map_err(|cause| Failure::new(ErrorReason::BadRequest, cause))?;
        let version = match self.versions(&name).unwrap_or_default().pop() {
            Some(latest) if latest.content == content => return Ok((latest, false)),
            Some(latest) if latest.content.chip != content.chip => {
                let message =
                    format!("profile {name} is for the {}; use another name", latest.content.chip);
                return Err(Failure::new(ErrorReason::WrongChip, message));
            }
            latest => latest.map_or(1, |latest| latest.version + 1),
        };
        let (caller, time, reason) = (intent.caller.clone(), intent.time, intent.reason.clone());
        Ok((Arc::new(Profile { name, version, content, caller, time, reason }), true))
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

/// The keys sort by name and then by version: no name has a tab, or anything below it.
fn document(profile: &Profile) -> Document {
    Document::new(format!("profile/{}\t{:010}", profile.name, profile.version), profile)
}
