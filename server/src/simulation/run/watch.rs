//! The rules about a set's outputs, which are held against the chips all through one run.

use std::time::{Duration, Instant};

use crate::bus::sim::Silicon;
use crate::device::{Command, SERVICE_START};
use crate::simulation::world::World;

/// Longer than the run's thread ever takes to hear of something and act on it.
pub(super) const REACTION: Duration = Duration::from_millis(60);

#[derive(Clone, Default)]
struct Chip {
    /// The wire has changed its registers since the run began, and since it last had a new supply.
    is_written: bool,
    last_stop: Option<Instant>,
    last_power_change: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Watch {
    chips: Vec<Chip>,
    /// The first reason to stop the whole set, and when it came.
    must_stop: Option<(&'static str, Instant)>,
    /// The run has been told of a Stop.
    pub knows_of_stop: bool,
    pub has_restarted: bool,
}

impl Watch {
    pub fn new(devices: usize) -> Self {
        Self { chips: vec![Chip::default(); devices], ..Self::default() }
    }

    pub fn first_stopped(&self) -> Option<usize> {
        self.chips.iter().position(|chip| chip.last_stop.is_some())
    }

    pub fn stop_arrives(&mut self, place: usize, now: Instant) {
        self.chips[place].last_stop = Some(now);
    }

    pub fn power_changes(&mut self, place: usize, now: Instant) {
        (self.chips[place].is_written, self.chips[place].last_power_change) = (false, Some(now));
    }

    pub fn set_must_stop(&mut self, why: &'static str, now: Instant) {
        self.must_stop.get_or_insert((why, now));
    }

    pub fn run_asks(&self, command: &Command) {
        let switches_on = matches!(
            command,
            Command::Start | Command::Procedure(SERVICE_START) | Command::Initialize(_)
        );
        assert!(!(switches_on && self.knows_of_stop), "late switch-on: {command:?} after a Stop");
        let only_ends = matches!(command, Command::Stop | Command::ReleaseLease);
        assert!(only_ends || !self.has_restarted, "resumed run: {command:?} after a restart");
    }

    /// A chip that has reset unseen holds other bits than the server thinks, so it is let off.
    pub fn transacted(&mut self, place: usize, before: &Silicon, after: &Silicon) {
        let chip = &mut self.chips[place];
        chip.is_written |= before.registers() != after.registers();
        let is_over = chip.last_stop.is_some() || self.has_restarted;
        let comes_on = !before.outputs_on() && after.outputs_on();
        assert!(
            !(is_over && comes_on) || chip.last_power_change.is_some(),
            "late switch-on: device {place} came on after its Stop, or after a restart"
        );
    }

    /// Whatever the disk and the step in hand are doing, each device is asked at once.
    pub fn check_stops_are_prompt(&self, worlds: &[World]) {
        let Some((why, since)) = self.must_stop else { return };
        if worlds[0].now.instant > since + REACTION && !self.has_restarted {
            let left = self.lit(worlds).find(|&place| self.chips[place].last_stop.is_none());
            assert!(left.is_none(), "set left running: device {left:?} had no Stop after {why}");
        }
    }

    /// The devices that are on, and that the run must answer for. Some chips power up with their
    /// drive on, and no Stop that came before can help that.
    pub fn lit<'a>(&'a self, worlds: &'a [World]) -> impl Iterator<Item = usize> + 'a {
        (0..worlds.len()).filter(|&place| {
            let Chip { is_written, last_stop, last_power_change } = self.chips[place];
            let has_reset_since = last_stop.is_some() && last_power_change >= last_stop;
            worlds[place].chip.outputs_on() && is_written && !has_reset_since
        })
    }
}
