//! How many readings an alignment takes, and how often its verdict is wrong. Nothing here is timed.

use crtbench_server::align::Recipe;
use crtbench_server::chip::Chip;

use crate::samples::{judge, percentile, show};
use crate::strangers::stranger;
use crate::trial::{Family, Fault, History, MeasuredTubes, Tally, Trial, simulator};

const FAULTS: [(Fault, &str); 4] = [
    (Fault::CarryOver, "20 % carry-over"),
    (Fault::Late, "a late meter"),
    (Fault::Drift, "a settling drift"),
    (Fault::Noisy, "three times the noise"),
];
const WHITE: [(&str, &str); 4] =
    [("stv2162", "white"), ("stv2216", "white"), ("an5163k", "white"), ("cxa1870s", "white")];

pub fn run(units: u64) -> anyhow::Result<()> {
    let names = |chip: &'static Chip| {
        Recipe::all_built_in(chip.name).iter().map(|(name, _)| (chip.name, *name))
    };
    let all: Vec<_> = Chip::all().iter().flat_map(names).collect();
    family("the simulator's tubes", &simulator, &all, Some(3.0), units)?;
    match MeasuredTubes::find(0.04)?.zip(MeasuredTubes::find(0.01)?) {
        Some((usual, dark)) => {
            family(
                "measured tubes",
                &|chip, seed| usual.unit(chip, seed),
                &WHITE,
                Some(4.0),
                units,
            )?;
            let family: Family = &|chip, seed| dark.unit(chip, seed);
            let tally =
                Trial::new("stv2162", "white", family)?.run(Fault::None, History::Kept, units);
            println!(
                "stv2162 white with the dim field at 1 %: {} sets are good",
                tally.readings.len()
            );
            show("  an honest meter", words(&tally));
        }
        None => println!("measured tubes: skipped, since CRTBENCH_TUBES names no folder of curves"),
    }
    family(
        "other tubes",
        &stranger,
        &[&WHITE[..], &[("stv6888", "geometry")]].concat(),
        None,
        units,
    )
}

fn family(
    name: &str,
    family: Family,
    recipes: &[(&str, &str)],
    median: Option<f64>,
    units: u64,
) -> anyhow::Result<()> {
    let mut honest = Vec::new();
    for &(chip, recipe) in recipes {
        let trial = Trial::new(chip, recipe, family)?;
        let later = trial.run(Fault::None, History::Kept, units);
        println!("{chip} {recipe} on {name}: {} of {units} sets are good", later.readings.len());
        let is_default = Recipe::all_built_in(chip)[0].0 == recipe;
        if is_default {
            honest.extend(later.readings.iter().copied());
            show("  one step at a time", spread(&trial.by_hand(units)));
        }
        show("  a first unit", words(&trial.run(Fault::None, History::None, units)));
        show("  an honest meter", words(&later));
        let mut tallies = Vec::new();
        for (fault, what) in FAULTS {
            let tally = trial.run(fault, History::Kept, units);
            show(&format!("  {what}"), words(&tally));
            show(
                "    on a new station's first unit",
                words(&trial.run(fault, History::None, units)),
            );
            show(
                "    on the unit where it begins",
                words(&trial.run(fault, History::Betrayed, units)),
            );
            tallies.push(tally);
        }
        if let Some(most) = median.filter(|_| is_default) {
            judge("  median readings, honest", percentile(&later.readings, 50) as f64, ..=most);
        }
        tallies.push(later);
        let false_passes: usize = tallies.iter().map(|each| each.false_passes).sum();
        let failed = |each: &Tally| 100.0 * each.failed as f64 / each.readings.len() as f64;
        judge("  false passes", false_passes as f64, ..=0.0);
        judge(
            "  % of good sets failed, worst meter",
            tallies.iter().map(failed).fold(0.0, f64::max),
            ..1.0,
        );
    }
    show(&format!("default recipes on {name}, honest"), spread(&honest));
    Ok(())
}

fn spread(readings: &[usize]) -> String {
    format!("median {}, p95 {}", percentile(readings, 50), percentile(readings, 95))
}

fn words(Tally { readings, failed, not_steady, false_passes }: &Tally) -> String {
    format!(
        "{}; {failed} failed ({not_steady} as not steady), {false_passes} passed falsely",
        spread(readings)
    )
}
