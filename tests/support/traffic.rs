//! Random requests.

use std::sync::Mutex;

use futures_util::{StreamExt, stream};
use rand::RngExt;
use rand::rngs::StdRng;

use super::evidence::{Answers, fingerprint};
use super::{Bench, CHIPS, Device, Error, ErrorReason, code, step, v1};

/// For each chip, levels that share a register with an enable or a guarded field if any does.
const FIELDS: [[&str; 3]; 5] = [
    ["s_correction", "g_drive", "v_start"],
    ["v_size", "pcc", "keyst"],
    ["color", "r_cutoff", "h_center"],
    ["h_phase", "pre_over", "picture"],
    ["v_position", "brightness", "hue"],
];

/// Makes one random request of a random device, and follows the advice of any refusal.
/// Gives how many requests that took.
pub async fn request(bench: &Bench, random: &mut StdRng, answers: &Mutex<Answers>) -> u64 {
    let index = random.random_range(0..CHIPS.len());
    let device = bench.device(CHIPS[index]);
    let [first, second, third] = FIELDS[index];
    let result = match random.random_range(0..1000) {
        0..4 => device.start().await,
        4..10 => device.stop().await,
        10..12 => device.resync().await,
        12..13 => device.initialize([]).await,
        13..16 => device.set([code(first, 999)]).await,
        16..26 => {
            let sets = (0..50).map(|_| vec![code(first, random.random_range(0..8))]).collect();
            return sweep(&device, sets, answers).await;
        }
        26..100 => device.set([step(first, random.random_range(-1..=1))]).await,
        100..300 => {
            device
                .set([first, second, third].map(|field| code(field, random.random_range(0..8))))
                .await
        }
        _ => device.set([code(second, random.random_range(0..8))]).await,
    };
    let reason = result.as_ref().err().and_then(Error::reason);
    keep(result, answers);
    match recover(&device, reason).await {
        Some(result) => {
            keep(result, answers);
            2
        }
        None => 1,
    }
}

async fn sweep(device: &Device, sets: Vec<Vec<v1::Assignment>>, answers: &Mutex<Answers>) -> u64 {
    let Ok(replies) = device.set_stream(stream::iter(sets)).await else { return 1 };
    replies.map(|reply| keep(reply, answers)).count().await as u64
}

async fn recover(
    device: &Device,
    reason: Option<ErrorReason>,
) -> Option<Result<v1::Receipt, Error>> {
    Some(match reason? {
        ErrorReason::Stale => device.resync().await,
        ErrorReason::Uninitialized => device.initialize([]).await,
        ErrorReason::Tripped if device.name() == "cxa1870s" => device.initialize([]).await,
        ErrorReason::Tripped => device.reset_protection("the fault was injected").await,
        _ => return None,
    })
}

fn keep(result: Result<v1::Receipt, Error>, answers: &Mutex<Answers>) {
    // A Stop that would not wait for a slow disk has no seq yet.
    if let Some(record) =
        result.ok().and_then(|receipt| receipt.record).filter(|record| record.seq != 0)
    {
        answers.lock().unwrap().insert(record.seq, fingerprint(&record));
    }
}
