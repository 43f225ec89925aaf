//! The server's layout, as `docs/architecture.md` gives it.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top. A module may import from its own layer and from those below.
const LAYERS: [&[&str]; 8] = [
    &["grpc"],
    &["station"],
    &["workflow"],
    &["line", "instrument"],
    &["runtime"],
    &["audit", "bus"],
    &["device"],
    &[
        "chip",
        "align",
        "eeprom",
        "model",
        "printout",
        "profile",
        "record",
        "results",
        "tube",
        "unit",
        "versioned",
    ],
];
/// The last layers have no clock, no waiting and no I/O.
const PURE: usize = 2;
const IMPURE: [&str; 8] = [
    "tokio",
    "Instant::now",
    "Timestamp::now",
    "elapsed()",
    "std::fs",
    "std::thread",
    "tracing",
    "sqlx",
];

fn files(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|kind| kind != "rs") => Vec::new(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

/// Each file of a module, without its comments and its tests.
fn code(module: &str) -> impl Iterator<Item = (PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../server/src");
    let sources = files(root.join(module)).into_iter().filter(|path| !path.ends_with("tests.rs"));
    sources.map(|path| {
        let text = fs::read_to_string(&path).unwrap();
        let lines = text.lines().take_while(|line| *line != "mod tests {");
        (path, lines.filter(|line| !line.trim_start().starts_with("//")).collect())
    })
}

#[test]
fn imports_run_downwards() {
    for (depth, layer) in LAYERS.iter().enumerate() {
        for (path, code) in layer.iter().flat_map(|module| code(module)) {
            for upper in LAYERS[..depth].concat() {
                assert!(!code.contains(&format!("crate::{upper}")), "{path:?} imports {upper}");
            }
        }
    }
}

#[test]
fn the_lowest_layers_are_pure() {
    for (path, code) in LAYERS[LAYERS.len() - PURE..].concat().into_iter().flat_map(code) {
        assert_eq!(IMPURE.iter().find(|word| code.contains(**word)), None, "in {path:?}");
    }
}
