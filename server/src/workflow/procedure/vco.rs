//! Centres the line oscillator among the codes at which it locks.

use std::ops::RangeInclusive;

use crtbench_proto::v1::{ErrorReason, ProcedureEnding};

use super::run::{Halt, Run};
use super::{Conclusion, Progress};
use crate::chip::{Chassis, Code, VcoMethod, lock_range};
use crate::device::Failure;
use crate::text;

pub(super) fn codes_to_try(
    chassis: &Chassis,
    VcoMethod { field: name, .. }: &VcoMethod,
) -> Result<RangeInclusive<Code>, Failure> {
    let limits = chassis.chip.map.control(name).and_then(|field| chassis.limits(field));
    limits.filter(|codes| codes.start() < codes.end()).ok_or_else(|| {
        let message = format!(
            "{name} is guarded, and fixed until the server's configuration gives it limits to be \
             swept within"
        );
        Failure { field: (*name).into(), ..Failure::new(ErrorReason::OutsideLimits, message) }
    })
}

pub(super) async fn centre(
    run: &Run,
    method: &VcoMethod,
    codes: RangeInclusive<Code>,
) -> Conclusion {
    sweep(run, method, codes).await.unwrap_or_else(Conclusion::from)
}

async fn sweep(
    run: &Run,
    method: &VcoMethod,
    codes: RangeInclusive<Code>,
) -> Result<Conclusion, Halt> {
    let (name, mut locked) = (method.field, Vec::new());
    let failed = |summary: String| Ok(Conclusion::new(ProcedureEnding::Failed, summary));
    for code in codes.clone() {
        locked.extend(locks_at(run, method, code).await?.then_some(code));
    }
    let Some(range) = lock_range(&locked) else {
        return failed(match text::list(&locked) {
            none if none.is_empty() => format!(
                "the line loop locked at no {name} from {} to {}; check that the set has a signal",
                codes.start(),
                codes.end()
            ),
            list => format!("the line loop locked at {list} but not between; check the signal"),
        });
    };
    let (lowest, highest) = (*range.start(), *range.end());
    let middle = lowest.midpoint(highest);
    if !locks_at(run, method, middle).await? {
        return failed(format!("the line loop did not lock again at {middle}; check the signal"));
    }
    run.keep(&[(name, middle)]).await?;
    let mut summary = format!("{name}={middle}: the line loop locks from {lowest} to {highest}");
    if lowest == *codes.start() || highest == *codes.end() {
        summary += ", which reaches a limit, so the true middle may lie further that way";
    }
    Ok(Conclusion { h_vco: Some(middle), ..Conclusion::new(ProcedureEnding::Passed, summary) })
}

async fn locks_at(run: &Run, method: &VcoMethod, code: Code) -> Result<bool, Halt> {
    run.borrow(&[(method.field, code)]).await?;
    let (reading, _) = run.look_after(method.dwell).await?;
    let locked = method.flags.iter().all(|flag| run.chassis().chip.map.flag(flag, &reading));
    run.tell(Progress::Trial { code, locked });
    Ok(locked)
}
