//! Stores new versions: all of one request's, or none.

use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;

use super::{BATCH_PREFIX, Library, describe, document, key};
use crate::audit::{self, Document, Intent};
use crate::device::{Failure, Receipt};
use crate::profile::{self, Content, Profile, Reference};
use crate::runtime::Context;
use crate::{limits, text};

/// A request to store a version, or one for each of several modes.
pub(in crate::workflow) struct Deposit {
    pub action: &'static str,
    pub name: String,
    /// Where the values are to come from, as the caller put it.
    pub source: String,
    /// At least one.
    pub contents: Result<Vec<Content>, Failure>,
    /// What else the record should say.
    pub details: Vec<(&'static str, String)>,
    pub context: Context,
}

/// The version that has some content.
pub(crate) struct Version {
    pub profile: Arc<Profile>,
    /// If not, it was the latest already.
    pub is_new: bool,
}

type Stored = Result<(Vec<Version>, Receipt), Failure>;

impl Library {
    /// Runs to its end even if the caller hangs up, so that no number is given out twice.
    pub(in crate::workflow) async fn store(self: &Arc<Self>, deposit: Deposit) -> Stored {
        let library = self.clone();
        let storing = tokio::spawn(async move { library.store_in_turn(deposit).await });
        storing.await.unwrap_or_else(|_| Err(Failure::shutting_down()))
    }

    /// The versions that `store` would give now.
    pub(in crate::workflow) fn preview(&self, deposit: Deposit) -> Result<Vec<Version>, Failure> {
        let Deposit { name, contents, context, .. } = deposit;
        context.check_form(limits::NAME_LENGTH)?;
        let intent = Intent {
            caller: context.caller,
            reason: context.reason,
            time: audit::now(),
            ..Intent::default()
        };
        self.next_versions(&name, contents?, &intent)
    }

    async fn store_in_turn(&self, deposit: Deposit) -> Stored {
        let _turn = self.numbering.lock().await;
        let Deposit { action, name, source, contents, details, context } = deposit;
        let digest = context.digest(action, &source, &name);
        if let Some(first) = self.recorder.look_up(&context, &digest).await {
            let receipt = first?;
            return Ok((self.stored_by(&name, &receipt.record.intent)?, receipt));
        }

        let mut intent = self.recorder.intent(None, action, &context);
        let asked = [("profile", &name), ("source", &source)];
        intent.details = asked.map(|(key, text)| (key.into(), text::clip(text, 200))).into();
        let drafted = context.check_form(limits::NAME_LENGTH).and_then(|()| {
            (intent.request_id, intent.digest) = (context.request_id, digest);
            self.next_versions(&name, contents?, &intent)
        });
        let versions = match drafted {
            Ok(versions) => versions,
            Err(failure) => return Err(self.recorder.turn_away(intent, failure).await),
        };

        intent.add_details(details);
        let new: Vec<_> =
            versions.iter().filter(|each| each.is_new).map(|each| &each.profile).collect();
        let mut receipt = match &versions[..] {
            [only] => {
                let document = only.is_new.then(|| document(&only.profile));
                self.commit(describe(intent, &only.profile), document).await?
            }
            several => self.commit(describe_several(intent, several), batch(&new)).await?,
        };
        new.into_iter().for_each(|profile| self.shelve(profile.clone()));
        if let [Version { profile, is_new: false }] = &versions[..] {
            receipt.note = format!("version {} already has these values", profile.version);
        }
        Ok((versions, receipt))
    }

    fn next_versions(
        &self,
        name: &str,
        contents: Vec<Content>,
        intent: &Intent,
    ) -> Result<Vec<Version>, Failure> {
        let bad_request = |cause| Failure::new(ErrorReason::BadRequest, cause);
        let check =
            |name: &str| text::check_name("profile", name, &['/', '@']).map_err(bad_request);
        check(name)?;
        let (is_several, mut versions) = (contents.len() > 1, Vec::<Version>::new());
        for content in contents {
            let name =
                if is_several { profile::profile_name(name, &content.mode) } else { name.into() };
            check(&name)?;
            if let Some(Version { profile, .. }) =
                versions.iter().find(|each| each.profile.name == name)
            {
                let (one, other) = (&profile.content.mode, &content.mode);
                return Err(bad_request(format!(
                    "the modes `{one}` and `{other}` would both be stored as {name}; rename one"
                )));
            }
            versions.push(self.next_version(name, content, intent)?);
        }
        Ok(versions)
    }

    fn next_version(
        &self,
        name: String,
        content: Content,
        intent: &Intent,
    ) -> Result<Version, Failure> {
        let all = self.versions(&name).unwrap_or_default();
        match self.last_in_use(&all) {
            Some(profile) if profile.content == content => {
                return Ok(Version { profile, is_new: false });
            }
            Some(latest) if latest.content.chip != content.chip => {
                let message =
                    format!("profile {name} is for the {}; use another name", latest.content.chip);
                return Err(Failure::new(ErrorReason::WrongChip, message));
            }
            _ => {}
        }
        let version = all.last().map_or(1, |last| last.version + 1);
        let (caller, time, reason) = (intent.caller.clone(), intent.time, intent.reason.clone());
        let profile = Arc::new(Profile { name, version, content, caller, time, reason });
        Ok(Version { profile, is_new: true })
    }

    /// The versions that an earlier request's record names.
    fn stored_by(&self, name: &str, intent: &Intent) -> Result<Vec<Version>, Failure> {
        let one = intent.details.get("version").map(|version| (name, version.as_str()));
        let several = intent.details.keys().filter_map(|key| key.split_once('@'));
        let find = |(name, version): (&str, &str)| {
            let profile =
                self.get(&Reference { name: name.into(), version: version.parse().ok() })?;
            Ok(Version { is_new: profile.time == intent.time, profile })
        };
        one.into_iter().chain(several).map(find).collect()
    }
}

/// A record has room for one mode's changes, so each version's values go in the details.
fn describe_several(mut intent: Intent, versions: &[Version]) -> Intent {
    for Version { profile, .. } in versions {
        let Content { chip, mode, settings } = &profile.content;
        let values = text::list(settings.iter().map(|(field, code)| format!("{field}={code}")));
        let version = format!("{}@{}", profile.name, profile.version);
        intent.details.insert(version, format!("for {mode}: {values}"));
        intent.chip.clone_from(chip);
    }
    intent
}

/// One document holds them all, since that is what the log commits together with a record.
fn batch(profiles: &[&Arc<Profile>]) -> Option<Document> {
    let Profile { name, version, .. } = &***profiles.first()?;
    let profiles: Vec<&Profile> = profiles.iter().map(|profile| profile.as_ref()).collect();
    Some(Document::new(key(BATCH_PREFIX, name, *version), &profiles))
}
