//! Two muxes on one bus. The kernel selects a channel of one without deselecting the other's, so
//! a write can reach a chip behind each.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::Adapter;
use super::sysfs::{attribute, entries};

/// The `idle_state` of a PCA954x that disconnects.
const DISCONNECT: &str = "-2";

/// Refuses a channel whose traffic shares a bus with another mux's. The configured addresses
/// cannot excuse that: a set has chips that no file lists, and a second server has its own file.
pub(crate) fn check_muxes(adapter: &Adapter) -> Result<(), String> {
    for &above in &adapter.lineage()[1..] {
        let muxes: BTreeSet<PathBuf> = entries(&adapter.folder(above))
            .filter_map(|channel| fs::canonicalize(channel.join("mux_device")).ok())
            .collect();
        let connected: Vec<_> = muxes.iter().filter(|mux| !disconnects(mux)).collect();
        if muxes.len() > 1 && !connected.is_empty() {
            return Err(format!(
                "/dev/i2c-{above} has {} muxes, and a write can reach a chip behind each unless \
                 all disconnect when idle; {}",
                muxes.len(),
                remedy(&connected)
            ));
        }
    }
    Ok(())
}

fn disconnects(mux: &Path) -> bool {
    match attribute(mux, "idle_state") {
        Some(state) => state == DISCONNECT,
        None => mux.join("of_node/i2c-mux-idle-disconnect").exists(),
    }
}

fn remedy(connected: &[&PathBuf]) -> String {
    if let Some(mux) = connected.iter().find(|mux| !mux.join("idle_state").exists()) {
        return format!(
            "{} has no `idle_state` to set, so give it a bus of its own",
            mux.display()
        );
    }
    let files: Vec<_> =
        connected.iter().map(|mux| format!("{}/idle_state", mux.display())).collect();
    format!(
        "on a Pi, add `disconnect_on_idle` to each `dtoverlay=i2c-mux` line in config.txt and \
         reboot. Until the next boot, this does the same: `echo {DISCONNECT} | sudo tee {}`",
        files.join(" ")
    )
}
