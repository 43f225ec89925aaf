//! Takes versions out of use. Nothing is deleted, since records refer to them.

use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Library, RETIRED, key};
use crate::audit::Document;
use crate::device::{Failure, Receipt};
use crate::profile::Reference;
use crate::runtime::Context;
use crate::versioned::{Kind, Versioned};
use crate::{limits, line, text};

/// The versions that one request retired. It is saved as JSON, so a new field needs a default.
#[derive(Serialize, Deserialize)]
pub(crate) struct Retirement {
    name: String,
    versions: Vec<u32>,
    pub caller: String,
    pub time: Timestamp,
    pub reason: String,
}

type Retired<C> = Result<(Vec<Arc<Versioned<C>>>, Receipt), Failure>;

impl<C: Kind> Library<C> {
    /// Retires one version, or with none named, every version. It runs to its end even if the
    /// caller hangs up.
    pub(crate) async fn retire(self: &Arc<Self>, which: Reference, context: Context) -> Retired<C> {
        let library = self.clone();
        let retiring = tokio::spawn(async move { library.retire_in_turn(which, context).await });
        retiring.await.unwrap_or_else(|_| Err(Failure::shutting_down()))
    }

    pub(crate) fn retirement(&self, stored: &Versioned<C>) -> Option<Arc<Retirement>> {
        self.retired.lock().get(&(stored.name.clone(), stored.version)).cloned()
    }

    pub(super) fn check_in_use(&self, stored: &Versioned<C>) -> Result<(), Failure> {
        let Some(retirement) = self.retirement(stored) else { return Ok(()) };
        let Retirement { name, caller, time, reason, .. } = &*retirement;
        let message = format!(
            "{name}@{} was retired by {caller} on {} ({reason}); {}",
            stored.version,
            time.strftime("%F"),
            self.what_is_left(name)
        );
        Err(Failure::new(ErrorReason::WrongState, message))
    }

    pub(super) fn mark_retired(&self, retirement: Retirement) {
        let (retirement, mut retired) = (Arc::new(retirement), self.retired.lock());
        for &version in &retirement.versions {
            retired.insert((retirement.name.clone(), version), retirement.clone());
        }
    }

    async fn retire_in_turn(&self, which: Reference, context: Context) -> Retired<C> {
        let action = &format!("{}_retire", C::NAME);
        let _turn = self.numbering.lock().await;
        let digest = context.digest(action, &which.to_string(), "");
        let mut receipt = match self.recorder.look_up(&context, &digest).await {
            Some(first) => first?,
            None => {
                let mut intent = self.recorder.intent(None, action, &context);
                intent.add_details([(C::NAME, text::clip(&which.name, limits::NAME_LENGTH))]);
                let versions = match self.to_retire(&which, &context) {
                    Ok(versions) => versions,
                    Err(failure) => return Err(self.recorder.turn_away(intent, failure).await),
                };
                intent.add_details([("versions", text::list(&versions))]);
                let Context { request_id, caller, reason, .. } = context;
                (intent.request_id, intent.digest) = (request_id, digest);
                let (name, time) = (which.name.clone(), intent.time);
                let key = key::<C>(RETIRED, &name, versions[0]);
                let retirement = Retirement { name, versions, caller, time, reason };
                let receipt = self.commit(intent, Some(Document::new(key, &retirement))).await?;
                self.mark_retired(retirement);
                receipt
            }
        };
        receipt.note = self.what_is_left(&which.name);
        if which.name.starts_with(line::PREFIX) {
            receipt.note += ". Only this station has retired it; to correct the whole line, release \
                             the right values";
        }
        let listed = receipt.record.intent.details.get("versions").map_or("", String::as_str);
        let mut chosen = self.versions(&which.name)?;
        chosen.retain(|each| listed.split(", ").any(|number| number.parse() == Ok(each.version)));
        Ok((chosen, receipt))
    }

    /// At least one version.
    fn to_retire(&self, which: &Reference, context: &Context) -> Result<Vec<u32>, Failure> {
        context.check_form(limits::NAME_LENGTH)?;
        if context.reason.trim().is_empty() {
            return Err(Failure::new(ErrorReason::BadRequest, "this needs a reason, for the log"));
        }
        let named = self.find(which)?;
        self.check_in_use(&named)?;
        let mut chosen = self.versions(&which.name)?;
        chosen.retain(|each| which.version.is_none_or(|version| each.version == version));
        chosen.retain(|each| self.retirement(each).is_none());
        Ok(chosen.iter().map(|each| each.version).collect())
    }

    fn what_is_left(&self, name: &str) -> String {
        match self.last_in_use(&self.versions(name).unwrap_or_default()) {
            Some(latest) => format!("the latest version is {name}@{}", latest.version),
            None => format!("{name} has no version in use"),
        }
    }
}
