//! Seeded property tests.

use std::collections::BTreeMap;

use crtbench_server::chip::{Assignment, Chassis, Chip, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::support::*;

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(knob("CRTBENCH_SEED", 1)),
        failure_persistence: None,
        max_shrink_time: 20_000,
        ..Default::default()
    }
}

/// A field's code, read bit by bit, with none of the server's code.
pub fn decode(field: &v1::Field, registers: &[u8]) -> u32 {
    let mut code = 0;
    for part in field.map.as_ref().unwrap().bits.split('+') {
        let (register, bits) = part.split_once(':').unwrap();
        let (high, low) = bits.split_once('-').unwrap_or((bits, bits));
        let byte = registers[usize::from_str_radix(register, 16).unwrap()];
        for bit in (low.parse::<u8>().unwrap()..=high.parse().unwrap()).rev() {
            code = code * 2 + u32::from(byte >> bit & 1);
        }
    }
    code
}

type Picks = Vec<(Index, u32)>;

fn picks() -> impl Strategy<Value = Picks> {
    vec((any::<Index>(), any::<u32>()), 1..6)
}

/// Codes that the chip's fields can hold.
fn codes(chip: &'static Chip, picks: &Picks) -> BTreeMap<&'static str, u32> {
    let fields: Vec<_> = chip
        .map
        .controls
        .iter()
        .filter(|field| field.is_settable() && !chip.is_wiring(field))
        .collect();
    let codes = picks
        .iter()
        .map(|(index, code)| (*index.get(&fields), code % (index.get(&fields).max() + 1)));
    codes
        .filter(|(field, code)| !field.map.forbidden.contains(code))
        .map(|(field, code)| (field.name.as_str(), code))
        .collect()
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_set_alters_no_other_field_and_no_spare_bit(chip in 0..5usize, sets in vec(picks(), 1..20)) {
        let chip = &Chip::all()[chip];
        let mut chassis = Chassis::new(chip);
        for field in chip.map.controls.iter().filter(|field| field.is_settable() && !chip.is_wiring(field)) {
            chassis.limit(&field.name, 0, field.max().into()).unwrap();
        }
        let mut shadow = chassis.blank_shadow();
        for picks in sets {
            let (codes, before) = (codes(chip, &picks), shadow.sent.clone());
            let assignment = |(field, code): (&&str, &u32)| Assignment { field: field.to_string(), value: Value::Code((*code).into()) };
            let plan = chassis.plan_set(&shadow, &codes.iter().map(assignment).collect::<Vec<_>>()).unwrap();
            plan.writes().for_each(|write| shadow.sent.latch(&chip.map, &write.bytes));

            let mut ones = 0;
            for field in &chip.map.controls {
                let expected = codes.get(field.name.as_str()).copied().unwrap_or(before.get(field));
                prop_assert_eq!(shadow.sent.get(field), expected, "{}", field.name);
                ones += expected.count_ones();
            }
            prop_assert_eq!(shadow.sent.bytes().iter().map(|byte| byte.count_ones()).sum::<u32>(), ones);
        }
    }
}

proptest! {
    #![proptest_config(seeded(10))]

    #[test]
    fn the_chip_the_shadow_and_a_replay_of_the_log_agree(runs in vec(vec((0..24u8, picks()), 1..25), 5)) {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let rig = Rig::new().await;
            let runs = Chip::all().iter().zip(&runs).map(|(chip, run)| run_and_compare(&rig, chip, run));
            futures_util::future::join_all(runs).await;
        });
    }
}

async fn run_and_compare(rig: &Rig, chip: &'static Chip, run: &[(u8, Picks)]) {
    let device = rig.device(chip.name);
    device.inject(warm_up(0)).await.unwrap();
    for (kind, picks) in run {
        // These would keep a Start waiting.
        let codes = codes(chip, picks)
            .into_iter()
            .filter(|(field, _)| !["res_cut", "dis_cut", "v_sync_auto"].contains(field));
        let result = match kind {
            0 => device.start().await,
            1 => device.stop().await,
            2 => device.resync().await,
            3 => device.initialize(codes.map(|(field, value)| code(field, value))).await,
            4..10 => {
                device.set(codes.map(|(field, value)| step(field, value as i32 % 5 - 2))).await
            }
            _ => device.set(codes.map(|(field, value)| code(field, value))).await,
        };
        if let Err(Error::Rejected(rejection)) = result {
            assert_eq!(
                rig.log().await[rejection.seq.unwrap() as usize - 1].result(),
                RequestResult::Refused
            );
        }
    }

    let (held, shadow) = (device.inspect().await.unwrap(), device.get().await.unwrap().settings);
    let (mut by_bytes, mut by_changes) = (vec![0; held.registers.len()], BTreeMap::new());
    for record in rig.log().await.into_iter().filter(|record| record.device == chip.name) {
        for v1::BusWrite { bytes, .. } in record.writes {
            by_bytes[bytes[0].into()..][..bytes.len() - 1].copy_from_slice(&bytes[1..]);
        }
        for change in record.changes {
            assert_eq!(by_changes.insert(change.field, change.new), change.old);
        }
    }
    assert_eq!(by_bytes, held.registers);
    for field in device.describe().await.unwrap().controls {
        let code = decode(&field, &held.registers);
        assert_eq!(
            (shadow[&field.name], *by_changes.get(&field.name).unwrap_or(&0)),
            (code, code),
            "{}",
            field.name
        );
    }
}
