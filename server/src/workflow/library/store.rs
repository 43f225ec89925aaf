//! Stores new versions: all of one request's, or none.

use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;

use super::{BATCH, Library, describe, document, key};
use crate::audit::{self, Document, Intent};
use crate::device::{Failure, Receipt};
use crate::profile::{self, Content, Reference};
use crate::runtime::Context;
use crate::versioned::{Kind, Versioned};
use crate::{limits, text};

/// A request to store a version, or one for each of several modes.
pub(in crate::workflow) struct Deposit<C = Content> {
    pub action: &'static str,
    pub name: String,
    /// Where the values are to come from, as the caller put it.
    pub source: String,
    /// At least one.
    pub contents: Result<Vec<C>, Failure>,
    /// What else the record should say.
    pub details: Vec<(&'static str, String)>,
    pub context: Context,
}

/// The version that has some content.
pub(crate) struct Version<C = Content> {
    pub stored: Arc<Versioned<C>>,
    /// If not, it was the latest already.
    pub is_new: bool,
}

type Stored<C> = Result<(Vec<Version<C>>, Receipt), Failure>;

impl<C: Kind> Library<C> {
    /// Runs to its end even if the caller hangs up, so that no number is given out twice.
    pub(in crate::workflow) async fn store(self: &Arc<Self>, deposit: Deposit<C>) -> Stored<C> {
        let library = self.clone();
        let storing = tokio::spawn(async move { library.store_in_turn(deposit).await });
        storing.await.unwrap_or_else(|_| Err(Failure::shutting_down()))
    }

    /// As `store`, for one version. A request id that stored several cannot be answered with one.
    pub(in crate::workflow) async fn store_one(
        self: &Arc<Self>,
        deposit: Deposit<C>,
    ) -> Result<(Arc<Versioned<C>>, Receipt), Failure> {
        let (versions, receipt) = self.store(deposit).await?;
        let [version] = <[_; 1]>::try_from(versions).map_err(|_| {
            Failure::new(
                ErrorReason::RequestIdReused,
                "this request id has stored several profiles",
            )
        })?;
        Ok((version.stored, receipt))
    }

    /// The versions that `store` would give now.
    pub(in crate::workflow) fn preview(
        &self,
        deposit: Deposit<C>,
    ) -> Result<Vec<Version<C>>, Failure> {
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

    async fn store_in_turn(&self, deposit: Deposit<C>) -> Stored<C> {
        let _turn = self.numbering.lock().await;
        let Deposit { action, name, source, contents, details, context } = deposit;
        let digest = context.digest(action, &source, &name);
        if let Some(first) = self.recorder.look_up(&context, &digest).await {
            let receipt = first?;
            return Ok((self.stored_by(&name, &receipt.record.intent)?, receipt));
        }

        let mut intent = self.recorder.intent(None, action, &context);
        let asked = [(C::NAME, &name), ("source", &source)];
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
            versions.iter().filter(|each| each.is_new).map(|each| &each.stored).collect();
        let mut receipt = match &versions[..] {
            [only] => {
                let document = only.is_new.then(|| document(&only.stored));
                self.commit(describe(intent, &only.stored), document).await?
            }
            several => self.commit(describe_several(intent, several), batch(&new)).await?,
        };
        new.into_iter().for_each(|stored| self.shelve(stored.clone()));
        if let [Version { stored, is_new: false }] = &versions[..] {
            receipt.note = format!("version {} already has these values", stored.version);
        }
        Ok((versions, receipt))
    }

    fn next_versions(
        &self,
        name: &str,
        contents: Vec<C>,
        intent: &Intent,
    ) -> Result<Vec<Version<C>>, Failure> {
        let bad_request = |cause| Failure::new(ErrorReason::BadRequest, cause);
        let check = |name: &str| text::check_name(C::NAME, name, &['/', '@']).map_err(bad_request);
        check(name)?;
        let (is_several, mut versions) = (contents.len() > 1, Vec::<Version<C>>::new());
        for content in contents {
            let name =
                if is_several { profile::profile_name(name, content.mode()) } else { name.into() };
            check(&name)?;
            if let Some(Version { stored, .. }) =
                versions.iter().find(|each| each.stored.name == name)
            {
                let (one, other) = (stored.content.mode(), content.mode());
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
        content: C,
        intent: &Intent,
    ) -> Result<Version<C>, Failure> {
        let all = self.versions(&name).unwrap_or_default();
        match self.last_in_use(&all) {
            Some(stored) if stored.content == content => {
                return Ok(Version { stored, is_new: false });
            }
            Some(latest) if latest.content.subject() != content.subject() => {
                let message = format!(
                    "{} {name} is for the {}; use another name",
                    C::NAME,
                    latest.content.subject()
                );
                return Err(Failure::new(ErrorReason::WrongChip, message));
            }
            _ => {}
        }
        let version = all.last().map_or(1, |last| last.version + 1);
        let (caller, time, reason) = (intent.caller.clone(), intent.time, intent.reason.clone());
        let stored = Arc::new(Versioned { name, version, content, caller, time, reason });
        Ok(Version { stored, is_new: true })
    }

    /// The versions that an earlier request's record names.
    fn stored_by(&self, name: &str, intent: &Intent) -> Result<Vec<Version<C>>, Failure> {
        let one = intent.details.get("version").map(|version| (name, version.as_str()));
        let several = intent.details.keys().filter_map(|key| key.split_once('@'));
        let find = |(name, version): (&str, &str)| {
            let stored =
                self.get(&Reference { name: name.into(), version: version.parse().ok() })?;
            Ok(Version { is_new: stored.time == intent.time, stored })
        };
        one.into_iter().chain(several).map(find).collect()
    }
}

/// A record has room for one mode's changes, so each version's values go in the details.
fn describe_several<C: Kind>(mut intent: Intent, versions: &[Version<C>]) -> Intent {
    for Version { stored, .. } in versions {
        let Intent { chip, mode, changes, .. } = stored.content.describe(Intent::default());
        let values = text::list(changes.iter().map(|each| format!("{}={}", each.field, each.new)));
        let version = format!("{}@{}", stored.name, stored.version);
        intent.details.insert(version, format!("for {mode}: {values}"));
        intent.chip = chip;
    }
    intent
}

/// One document holds them all, since that is what the log commits together with a record.
fn batch<C: Kind>(chosen: &[&Arc<Versioned<C>>]) -> Option<Document> {
    let Versioned { name, version, .. } = &***chosen.first()?;
    let chosen: Vec<&Versioned<C>> = chosen.iter().map(|stored| stored.as_ref()).collect();
    Some(Document::new(key::<C>(BATCH, name, *version), &chosen))
}
