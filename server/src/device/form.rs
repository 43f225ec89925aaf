//! The checks on a request that need no device.

use crtbench_proto::v1::ErrorReason;

use super::{Command, Context, Failure, Request};
use crate::record::{Measurement, Number};
use crate::{limits, text, unit};

impl<Time> Context<Time> {
    pub(crate) fn check_form(&self, longest_id: usize) -> Result<(), Failure> {
        check_length("reason", &self.reason, limits::REASON_LENGTH)?;
        check_length("request id", &self.request_id, longest_id)
    }
}

impl Request {
    /// A Stop always passes: its texts are clipped instead.
    pub(super) fn check_form(&self) -> Result<(), Failure> {
        let bad = |message: &str| Err(Failure::new(ErrorReason::BadRequest, message));
        match &self.command {
            Command::Stop => return Ok(()),
            Command::Set(assignments) if assignments.is_empty() => {
                return bad("a Set must name at least one field");
            }
            Command::ResetProtection | Command::BreakLease
                if self.context.reason.trim().is_empty() =>
            {
                return bad("this needs a reason, for the log");
            }
            Command::AcquireLease { duration, .. } if !limits::LEASE_TIME.contains(duration) => {
                let (min, max) = limits::LEASE_TIME.into_inner();
                return bad(&format!("a lease lasts from {min:?} to {max:?}, not {duration:?}"));
            }
            Command::AcquireLease { label, .. } => {
                check_length("label", label, limits::NAME_LENGTH)?
            }
            Command::SelectMode(mode) => unit::check_mode(mode).or_else(|cause| bad(&cause))?,
            Command::Measure(_, measurements) => check_measurements(measurements)?,
            _ => {}
        }
        let is_part = matches!(
            self.command,
            Command::BeginUnit(_) | Command::EndUnit(..) | Command::Measure(..)
        );
        self.context.check_form(if is_part { 2 * limits::NAME_LENGTH } else { limits::NAME_LENGTH })
    }
}

fn check_measurements(measurements: &[Measurement]) -> Result<(), Failure> {
    let bad = |message| Err(Failure::new(ErrorReason::BadRequest, message));
    if !(1..=limits::MEASUREMENTS).contains(&measurements.len()) {
        return bad(format!("give from 1 to {} measurements at a time", limits::MEASUREMENTS));
    }
    for Measurement { name, unit, value, low, high } in measurements {
        text::check_name("measurement", name, &[]).or_else(bad)?;
        check_length("unit of a measurement", unit, limits::NAME_LENGTH)?;
        if [Some(*value), *low, *high].iter().flatten().any(|Number(each)| !each.is_finite()) {
            return bad(format!("{name} and its limits must be finite numbers"));
        }
        // It would pass a limit on one side.
        if value.is_overload() {
            return bad(format!(
                "{name} is {:e}, which is how an instrument says that it is overloaded or has no \
                 reading",
                value.0
            ));
        }
        if high.is_some() && low > high {
            return bad(format!("the low limit of {name} is above its high limit"));
        }
    }
    Ok(())
}

fn check_length(what: &str, text: &str, limit: usize) -> Result<(), Failure> {
    match text.chars().count() {
        length if length > limit => Err(Failure::new(
            ErrorReason::BadRequest,
            format!("the {what} has {length} characters; the most allowed is {limit}"),
        )),
        _ => Ok(()),
    }
}
