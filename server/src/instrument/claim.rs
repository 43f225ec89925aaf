//! Gives an instrument to one user at a time.

use std::ops::Deref;
use std::sync::Arc;

use crtbench_proto::v1::{self, ErrorReason};
use parking_lot::Mutex;

use crate::device::Failure;
use crate::text;

/// An instrument, and who has it.
pub(super) struct Shared<T> {
    pub name: String,
    pub instrument: T,
    user: Mutex<Option<String>>,
}

impl<T> Shared<T> {
    pub fn new(name: &str, instrument: T) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), instrument, user: Mutex::default() })
    }

    pub fn describe(&self, kind: &str) -> v1::Instrument {
        let user = self.user.lock().clone().unwrap_or_default();
        v1::Instrument { name: self.name.clone(), kind: kind.into(), is_generator: false, user }
    }
}

/// The use of an instrument, until this is dropped.
pub(super) struct Claim<T> {
    shared: Arc<Shared<T>>,
    is_sole: bool,
}

/// With no user, it keeps nobody else out.
pub(super) fn take<T>(
    what: &str,
    all: &[Arc<Shared<T>>],
    name: &str,
    user: Option<&str>,
) -> Result<Claim<T>, Failure> {
    let Some(shared) = all.iter().find(|each| each.name == name) else {
        let mut message = text::unknown(what, name, all.iter().map(|each| each.name.as_str()));
        if all.is_empty() {
            message += &format!(". Add a [[{what}]] to the station's configuration");
        }
        return Err(Failure::new(ErrorReason::NotFound, message));
    };
    let Some(user) = user else { return Ok(Claim { shared: shared.clone(), is_sole: false }) };
    let mut current = shared.user.lock();
    if let Some(other) = &*current {
        let message = format!("{what} `{name}` is in use by {other}; try again when that is done");
        return Err(Failure::new(ErrorReason::Busy, message));
    }
    *current = Some(user.to_owned());
    Ok(Claim { shared: shared.clone(), is_sole: true })
}

impl<T> Deref for Claim<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.shared.instrument
    }
}

impl<T> Drop for Claim<T> {
    fn drop(&mut self) {
        if self.is_sole {
            *self.shared.user.lock() = None;
        }
    }
}
