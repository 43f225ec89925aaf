//! A set's EEPROM, on the STV6888's bus.

mod crash;
mod images;
mod judges;
mod programming;

use std::fs;

use crtbench_client::{image_file, stored_map};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

pub const MAP: &str = "part = '24c04'
serial = { at = 0x20, length = 8 }
checksum = [{ kind = 'sum8', over = [0x00, 0x7E], at = 0x7F }]
value = [
  { chip = 'stv6888', field = 'v_size', at = [0x0F, 0x110], bits = '6-0' },
  { chip = 'stv6888', field = 'b_ref', at = 0x10 },
]";

pub fn fitted(part: &str) -> String {
    format!("eeprom = [{{ name = 'nvm', bus = 'stv6888', part = '{part}' }}]")
}

fn noise(size: usize, seed: u64) -> Vec<u8> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..size).map(|_| random.random()).collect()
}

/// What the part really holds.
pub async fn cells(bench: &Bench) -> Vec<u8> {
    bench.device("nvm").inspect().await.unwrap().registers
}

async fn status(bench: &Bench) -> v1::Eeprom {
    bench.eeproms().await.unwrap().remove(0)
}

pub async fn inject(bench: &Bench, event: Inject) {
    bench.device("nvm").inject(event).await.unwrap();
}

pub async fn write(bench: &Bench, image: &[u8]) -> Result<v1::Record, Error> {
    Ok(bench.eeprom("nvm").write(image_file(image)).await?.record.unwrap())
}

/// Leaves the part half-written with this image, and powered again.
pub async fn tear(bench: &Bench, image: &[u8]) {
    inject(bench, Inject::PowerLossAfter(1)).await;
    assert_has(&refused(write(bench, image).await, ErrorReason::BusFault), "eeprom restore nvm");
    inject(bench, Inject::Power(true)).await;
}

/// Changes a byte while unit A is away, as its own microcontroller could, and reads it once A is back.
pub async fn alter_unseen(bench: &Bench, contents: &[u8], at: usize) {
    let mut image = contents.to_vec();
    image[at] ^= 1;
    bench.unit("A").end(v1::Verdict::Abort).await.unwrap();
    write(bench, &image).await.unwrap();
    bench.unit("A").begin(["stv6888"]).await.unwrap();
    bench.eeprom("nvm").read().await.unwrap();
}

/// Stores a map as `m`, with a golden image of zeros.
pub async fn import_map(bench: &Bench, text: &str) -> Result<v1::Map, Error> {
    let (name, content, golden) = ("m".into(), text.into(), Some(image_file([0; 512])));
    let request = v1::ImportMapRequest { name, content, golden, options: None };
    Ok(bench.import_map(request).await?.map.unwrap())
}

pub async fn program(bench: &Bench, serial: &str) -> Result<v1::Receipt, Error> {
    bench.unit(serial).program("nvm", stored_map("m", 0)).await
}

fn with_id(id: &str) -> v1::WriteOptions {
    v1::WriteOptions { request_id: id.into(), ..Default::default() }
}

#[test]
fn a_part_whose_addresses_overlap_anothers_is_refused() {
    let load = |second: &str| {
        let settings =
            fitted("24c08").replace("}]", &format!("}}, {{ bus = 'stv6888', {second} }}]"));
        let folder = Folder::new(&settings, "");
        let text = fs::read_to_string(folder.path("bench.toml")).unwrap();
        crtbench_server::Config::parse(&text, "bench.toml".as_ref())
            .map(drop)
            .map_err(|it| it.to_string())
    };
    load("name = 'edid', part = '24C02', address = 0x54, page = 8").unwrap();
    for (second, words) in [
        (
            "name = 'edid', part = '24c02', address = 0x53",
            "`edid` and `nvm` are both at address 0x53",
        ),
        ("name = 'edid', part = '24c02', address = 0x46", "7-bit address is one of 0x50"),
        ("name = 'edid', part = '24c03'", "choose from 24c01"),
        ("name = 'edid', part = '24c02', address = 0x54, page = 12", "a power of two"),
        ("name = 'stv6888', part = '24c02', address = 0x54", "already a device named"),
    ] {
        assert_has(&load(second).unwrap_err(), words);
    }
}
