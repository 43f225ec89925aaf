//! How many readings an alignment takes. Nothing here is timed.

use crate::samples::{judge, percentile, show};
use crate::strangers::stranger;
use crate::trial::{Family, Tally, Trial, simulator, trial};

const CHIPS: [&str; 5] = ["stv2162", "stv2216", "an5163k", "cxa1870s", "stv6888"];

pub fn run(units: u64) -> anyhow::Result<()> {
    for (name, family) in
        [("the simulator's tubes", simulator as Family), ("other tubes", stranger)]
    {
        for chip in CHIPS {
            let Trial { controls, first, later, manual } = trial(chip, family, 0..units)?;
            println!("{chip} on {name}: {} of {units} units are reachable", first.readings.len());
            for (method, tally) in
                [("one step at a time", &manual), ("a first unit", &first), ("later units", &later)]
            {
                let [median, p95] = [50, 95].map(|percent| percentile(&tally.readings, percent));
                let Tally { passed, false_passes, .. } = tally;
                show(
                    &format!("  {method}"),
                    format!("median {median}, p95 {p95}; {passed} pass, {false_passes} falsely"),
                );
            }
            let spare = percentile(&first.readings, 95) as f64 - controls as f64;
            judge("  first unit's p95, less the controls", spare, ..=4.0);
            judge("  later units' p95", percentile(&later.readings, 95) as f64, ..=5.0);
            let share = first.passed.min(later.passed) as f64 / first.readings.len() as f64;
            judge("  % of reachable units that pass", 100.0 * share, 99.0..);
        }
    }
    Ok(())
}
