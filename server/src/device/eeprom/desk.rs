//! An EEPROM's requests that use no bus: those about its lease and its unit.

use std::time::Instant;

use super::order::not_for_an_eeprom;
use super::programmer::Recorded;
use super::{Io, Programmer, Saved};
use crate::device::visit::{check_takes_unit, end_details, not_on_bench};
use crate::device::{
    Background, Command, Context, Failure, Held, Lease, Now, State, check_pass, lease,
};
use crate::record::{Intent, Outcome};

impl Programmer {
    /// Starts a lease's time again, whatever is under way.
    pub fn renew(&self, id: u64, caller: &str, now: Now) -> Result<(Lease, Instant), Failure> {
        let mut state = self.state.lock();
        lease::check(state.lease(), (caller, Some(id)), true, now)?;
        let lease = state.saved.lease.clone().expect("the check found it");
        state.lease_ends = now.instant + lease.duration;
        Ok((lease, state.lease_ends))
    }

    /// Ends a lease whose time is up. It takes a turn, as a request does.
    pub fn expire_lease(&self, io: &impl Io) {
        let mut state = self.state.lock();
        let has_ended = state.lease_ends <= io.now().instant;
        let Some(lease) = state.saved.lease.take_if(|_| has_ended) else { return };
        let saved = state.saved.clone();
        drop(state);
        io.notice(&self.intent(io, "lease_expire", &Context::server(lease.expiry())), &saved);
    }

    pub(super) async fn serve(
        &self,
        io: &impl Io,
        command: &Command,
        background: &Background,
        context: &Context,
        mut intent: Intent,
    ) -> Recorded {
        let (view, policy, now) = (self.view(io), self.spec.policy, io.now());
        let check_lease = || {
            lease::check(view.lease(), (&context.caller, context.lease), policy.lease_required, now)
        };
        let (mut after, mut note) = (view.saved.clone(), "");
        match command {
            Command::AcquireLease { duration, label } => {
                view.lease().map_or(Ok(()), |held: Held| Err(held.refusal(now)))?;
                let (caller, label, duration) = (context.caller.clone(), label.clone(), *duration);
                intent.add_details(Lease::terms(duration, &label));
                after.lease = Some(Lease { id: 0, caller, label, duration });
            }
            Command::ReleaseLease | Command::BreakLease => {
                if matches!(command, Command::ReleaseLease) {
                    lease::require_id(context.lease).and_then(|()| check_lease())?;
                }
                match after.lease.take() {
                    Some(lease) => intent.add_details(lease.details()),
                    None => note = lease::NOT_HELD,
                }
            }
            Command::BeginUnit(serial) => {
                check_lease()?;
                check_takes_unit(&State::Stopped, &after.unit, serial)?;
                (intent.unit, after.unit) = (serial.clone(), serial.clone());
            }
            Command::EndUnit(serial, _) | Command::Measure(serial, _) if *serial != after.unit => {
                return Err(not_on_bench(serial));
            }
            Command::EndUnit(_, verdict) => {
                let review = background.review.clone().unwrap_or_default();
                if !background.ends_run() {
                    check_lease()?;
                }
                check_pass(policy, &review, *verdict, context)?;
                intent.add_details(end_details(policy, &review, *verdict, &context.caller));
                intent.unit = std::mem::take(&mut after.unit);
            }
            Command::Measure(serial, measurements) => {
                (intent.unit, intent.measurements) = (serial.clone(), measurements.clone());
            }
            other => return Err(not_for_an_eeprom(other.action())),
        }
        let begun = self.begin(io, intent, None).await?;
        self.adopt(after, begun.seq, io.now());
        Ok(self.finish(io, begun, Outcome::default(), Ok(note.into())).await)
    }

    /// A new lease is known by the seq of the record that grants it.
    fn adopt(&self, mut saved: Saved, seq: u64, now: Now) {
        let mut state = self.state.lock();
        if let Some(lease) = saved.lease.as_mut().filter(|lease| lease.id == 0) {
            (lease.id, state.lease_ends) = (seq, now.instant + lease.duration);
        }
        state.saved = saved;
    }
}
