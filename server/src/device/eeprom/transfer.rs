//! An EEPROM's requests that use the bus: the steps of a read, and of a write.

use crtbench_proto::v1::ErrorReason;

use super::authorize::{authorize, half_written};
use super::plan::{Plan, agreed, check_same_set, plan_program, plan_restore, silent, verify};
use super::programmer::Recorded;
use super::state::Change;
use super::{Io, Order, Pass, Programmer, Work};
use crate::device::Failure;
use crate::eeprom::{TRANSACTION, differing, entry};
use crate::record::{Bytes, Ending, Intent, Outcome, Record};
use crate::{limits, text};

impl Programmer {
    pub(super) async fn transfer(
        &self,
        io: &impl Io,
        order: &Order,
        work: &Work,
        mut intent: Intent,
    ) -> Recorded {
        let Order { context, is_twin, elsewhere, .. } = order;
        context.check_form(limits::NAME_LENGTH)?;
        elsewhere.iter().for_each(|last| self.state.lock().saved.forget(&last.unit));
        let view = self.view(io);
        intent.unit = authorize(&self.spec, &view, order, work, io.now())?;
        intent.add_details(is_twin.then(|| (entry::TWIN, self.spec.name.clone())));
        intent.add_details([
            (entry::ADDRESS, self.spec.geometry.address.to_string()),
            ("read_length", TRANSACTION.to_string()),
        ]);
        let plan = match work {
            Work::Desk(..) | Work::Read | Work::Load { .. } => return self.read(io, intent).await,
            Work::Write(image) => Plan { contents: image.clone(), ..Plan::default() },
            Work::Restore { seq, allow_other_unit } => {
                let none =
                    || Failure::new(ErrorReason::NotFound, "this station has never written it");
                let seq = seq.or(view.backup_seq()).ok_or_else(none)?;
                let source = (seq, io.record(seq).await?);
                plan_restore(&self.spec, source, &intent.unit, *allow_other_unit)?
            }
            Work::Program(_) => Plan::default(),
        };

        let (action, request_id, digest) = (entry::READ.into(), String::new(), String::new());
        let read = self.read(io, Intent { action, request_id, digest, ..intent.clone() }).await?;
        let read = read.map_err(|failure| match failure.reason {
            ErrorReason::InDoubt => Failure::unwritable("its old contents are not recorded yet"),
            _ => Failure { message: format!("nothing was written: {failure}"), ..failure },
        })?;
        let old = entry::after(&read.record).unwrap_or_default();
        let plan = match (work, view.saved.default_backup(&intent.unit)) {
            (Work::Program(program), _) => plan_program(&self.spec, program, old)?,
            (Work::Restore { seq: None, allow_other_unit: false }, Some(backup)) => {
                check_same_set(&self.spec, backup, old).map(|()| plan)?
            }
            _ => plan,
        };
        let check = || {
            let now = self.view(io);
            authorize(&self.spec, &now, order, work, io.now())?;
            if now.unit() != view.unit() {
                return Err(Failure::new(ErrorReason::WrongUnit, "the unit was changed meanwhile"));
            }
            if io.is_closing() { Err(Failure::shutting_down()) } else { Ok(()) }
        };
        let is_plain_restore = matches!(work, Work::Restore { seq: None, .. });
        self.write(io, (intent, plan), &read.record, is_plain_restore, check).await
    }

    async fn read(&self, io: &impl Io, intent: Intent) -> Recorded {
        let begun = self.begin(io, intent, None).await?;
        let pass = || io.run(Pass::new(self.spec.geometry, Vec::new()));
        let (outcome, result) = match pass().await.contents {
            Ok(first) => match agreed(&self.spec, first, &pass().await) {
                Ok(registers) => {
                    let is_torn =
                        self.state.lock().saved.half_written(&begun.intent.unit).is_some();
                    let note = if is_torn { half_written(&self.spec) } else { String::new() };
                    (Outcome { registers, ..Outcome::default() }, Ok(note))
                }
                Err(failure) => (Outcome::default(), Err(failure)),
            },
            Err(error) => (Outcome::default(), Err(silent(&self.spec, &error))),
        };
        Ok(self.finish(io, begun, outcome, result).await)
    }

    async fn write(
        &self,
        io: &impl Io,
        (mut intent, plan): (Intent, Plan),
        read: &Record,
        is_plain_restore: bool,
        check: impl Fn() -> Result<(), Failure>,
    ) -> Recorded {
        let Plan { contents: new, changes, details, mut notes } = plan;
        let (old, unit) = (entry::after(read).unwrap_or_default(), read.intent.unit.as_str());
        check()?;
        let writes = self.spec.geometry.writes(old, &new);
        intent.changes = changes;
        intent.add_details(details);
        intent.add_details([
            (entry::BEFORE, hex::encode(old)),
            ("bytes_changed", differing(old, &new).count().to_string()),
        ]);
        (intent.time, intent.writes) = (io.now().utc, writes.iter().cloned().map(Bytes).collect());

        let before = self.state.lock().saved.clone();
        let mut during = before.clone();
        let change = Change { old, new: &new, page: self.spec.geometry.page };
        during.begin_write(read.seq, unit, &change, is_plain_restore);
        let begun = self.begin(io, intent, Some(&during)).await?;
        let pass = Pass::new(self.spec.geometry, writes);
        if let Err(failure) = check() {
            let outcome =
                Outcome { result: Ending::Refused, writes: pass.attempts, ..Outcome::default() };
            return Ok(self.finish(io, begun, outcome, Err(failure)).await);
        }
        self.state.lock().saved = during;
        let pass = io.run(pass).await;

        let result = verify(&self.spec, old, &new, &pass);
        let registers = pass.contents.unwrap_or_default();
        let mends = result.is_ok() && before.half_written(unit).is_some();
        if registers == old && !mends {
            self.state.lock().saved = before;
        } else if result.is_ok() {
            self.state.lock().saved.finish_write();
        }
        notes.extend((old == new).then(|| "it held these contents already".into()));
        let outcome = Outcome { registers, writes: pass.attempts, ..Outcome::default() };
        Ok(self.finish(io, begun, outcome, result.map(|()| text::clauses(notes))).await)
    }
}
