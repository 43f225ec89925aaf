//! Random models. Each is written as TOML and read by the real parser, and comes with its own list
//! of what a run must do, for the checker.

use std::collections::BTreeMap;

use crtbench_proto::v1::{FieldClass, FieldKind};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::chip::{Chassis, Chip, Field};
use crate::model::{Model, ModelContent};
use crate::text;

/// The upper limit of everything that is measured. The lower one is 0.
pub(super) const LIMIT: f64 = 10.0;

/// What was written, as opposed to what the parser made of it.
#[derive(Default)]
pub(super) struct Outline {
    pub text: String,
    pub modes: Vec<&'static str>,
    pub devices: Vec<Device>,
    pub steps: Vec<Step>,
}

pub(super) struct Device {
    pub name: String,
    pub chip: &'static Chip,
    /// The few that the model uses, so that its steps often meet on one.
    fields: Vec<&'static Field>,
    pub per_mode: Vec<&'static str>,
}

pub(super) struct Step {
    /// What it measures has this name too.
    pub name: String,
    /// Those in which it must run. It is empty if any will do.
    pub modes: Vec<&'static str>,
    pub retries: u32,
    pub is_optional: bool,
    /// It is a question that passes on a no.
    pub wants_no: bool,
}

/// Which modes a step may name.
#[derive(Clone, Copy, PartialEq)]
enum Modes {
    None,
    One,
    OneOrEach,
}

struct Writer<'a> {
    random: &'a mut StdRng,
    outline: Outline,
    files: BTreeMap<String, Vec<u8>>,
}

pub(super) fn generate(random: &mut StdRng) -> (Outline, Model) {
    let mut writer = Writer { random, outline: Outline::default(), files: BTreeMap::new() };
    writer.head();
    writer.steps();
    let Writer { mut outline, mut files, .. } = writer;
    files.insert("map.toml".into(), map(&outline).into());
    files.retain(|name, _| outline.text.contains(&format!("'{name}'")));
    outline.text.push('\n');
    match ModelContent::read(outline.text.as_bytes(), files) {
        Ok((_, model, _)) => (outline, model),
        Err(fault) => panic!("{fault}\n{}", outline.text),
    }
}

impl Writer<'_> {
    fn head(&mut self) {
        let modes = ["a", "b", "c"][..*[0, 1, 2, 2, 3].choose(self.random).unwrap()].to_vec();
        self.outline.text = format!("name = 'm'\ngenerator = 'patterns'\nmodes = {modes:?}");
        self.outline.modes = modes;
        for place in 0..self.random.random_range(1..=3) {
            self.device(format!("chip{place}"));
        }
    }

    fn device(&mut self, name: String) {
        let chip = Chip::all().choose(self.random).unwrap();
        let levels = chip.map.controls.iter().filter(|field| is_level(field));
        let (held, free): (Vec<_>, Vec<_>) = levels.partition(|field| field.map.off.is_some());
        let mut fields: Vec<_> = free.sample(self.random, 3).copied().collect();
        fields.extend(held.choose(self.random));
        let count = if self.outline.modes.is_empty() { 0 } else { self.random.random_range(1..=2) };
        let per_mode: Vec<_> = fields[..count].iter().map(|field| field.name.as_str()).collect();
        let mut values = vec![self.code(fields[0]), self.code(fields[fields.len() - 1])];
        if let Some(mode) = self.outline.modes.get(1).copied() {
            values.push(format!("{mode} = {{ {} }}", self.code(fields[0])));
        }
        self.outline.text += &format!(
            "\n\n[[device]]\nname = '{name}'\nchip = '{}'\nper_mode = {per_mode:?}\nvalues = {{ {} }}",
            chip.name,
            text::list(values)
        );
        self.outline.devices.push(Device { name, chip, fields, per_mode });
    }

    fn steps(&mut self) {
        const STORAGE: &str = "eeprom = 'nvm'\nmap = 'map.toml'";
        match self.random.random_range(0..8) {
            0 | 1 => self.step("restore", "", Modes::None, 0.9),
            2 => self.step("load", STORAGE, Modes::None, 0.9),
            _ => {}
        }
        if self.random.random_ratio(1, 6) {
            self.step("start", "service = true", Modes::None, 0.0);
        }
        self.step("start", "", Modes::None, 0.0);
        for _ in 0..self.random.random_range(1..=5) {
            self.middle_step();
        }
        let testable = self.outline.devices.iter().find(|device| device.chip.reports_x_ray());
        let tested = testable.map(|it| it.name.clone()).filter(|_| self.random.random_ratio(1, 4));
        if let Some(name) = &tested {
            let keys = format!("device = '{name}'\nprocedure = 'x_ray_test'\ntimeout_ms = 300");
            self.step("procedure", &keys, Modes::One, 0.0);
        }
        if self.random.random_ratio(2, 3) {
            self.step("program", STORAGE, Modes::None, 0.0);
            match self.random.random_range(0..4) {
                0 => self.step("wait", "ms = 100", Modes::None, 0.0),
                1 if tested.is_none() => self.measure(1.0),
                _ => {}
            }
        }
    }

    fn middle_step(&mut self) {
        let device = self.outline.devices.choose(self.random).unwrap();
        let (on, chip) = (format!("device = '{}'", device.name), device.chip);
        let (fields, name) = (device.fields.clone(), self.next_name());
        let procedures = [
            chip.g2_method().map(|_| "g2"),
            Chassis::new(chip).vco_method().map(|_| "centre_h_vco"),
        ];
        match self.random.random_range(0..12) {
            0..3 => {
                let field = fields.choose(self.random).unwrap();
                let keys = format!("{on}\nvalues = {{ {} }}", self.code(field));
                self.step("set", &keys, Modes::OneOrEach, 0.1);
            }
            3..6 => {
                let (controls, target) =
                    ([0, 2].map(|it| &fields[it].name), "value = 5, tolerance = 5");
                let recipe = format!(
                    "name = '{name}'\ncontrols = {controls:?}\n[targets]\nx = {{ {target} }}\ny = {{ {target} }}"
                );
                self.files.insert(format!("{name}.toml"), recipe.into());
                let keys = format!("{on}\nrecipe = '{name}.toml'\ninstrument = 'meter'");
                self.step("align", &keys, Modes::OneOrEach, 0.3);
            }
            6 => {
                let keys = format!("ms = {}", self.random.random_range(1..400));
                self.step("wait", &keys, Modes::None, 0.0);
            }
            7 | 8 => {
                let number = format!("'number'\nlow = 0\nhigh = {LIMIT}");
                let answer = *["'done'", "'yes'", "'no'", &number].choose(self.random).unwrap();
                let keys = format!("text = 'Well?'\ntimeout_ms = 400\nanswer = {answer}");
                self.step("ask", &keys, Modes::None, 0.3);
            }
            9 | 10 if let Some(Some(which)) = procedures.choose(self.random) => {
                self.step("procedure", &format!("{on}\nprocedure = '{which}'"), Modes::One, 0.3);
            }
            _ => self.measure(0.4),
        }
    }

    fn measure(&mut self, chance_of_optional: f64) {
        let name = self.next_name();
        let device = &self.outline.devices.choose(self.random).unwrap().name;
        let keys = format!(
            "device = '{device}'\ninstrument = 'meter'\nlimits.{name} = {{ low = 0, high = {LIMIT} }}"
        );
        self.step("measure", &keys, Modes::OneOrEach, chance_of_optional);
    }

    fn step(&mut self, kind: &str, keys: &str, may_name: Modes, chance_of_optional: f64) {
        let (name, all) = (self.next_name(), &self.outline.modes);
        let is_optional = self.random.random_bool(chance_of_optional);
        let retries =
            *[0, 0, 1, 2].choose(self.random).unwrap() * u32::from(!keys.contains("x_ray"));
        let (modes, key) = match all.choose(self.random) {
            Some(_) if may_name == Modes::OneOrEach && self.random.random() => {
                (all.clone(), "each_mode = true".into())
            }
            Some(&mode) if may_name != Modes::None => (vec![mode], format!("mode = '{mode}'")),
            _ => Default::default(),
        };
        self.outline.text += &format!(
            "\n\n[[step]]\ndo = '{kind}'\nname = '{name}'\nretries = {retries}\n\
             optional = {is_optional}\n{keys}\n{key}"
        );
        let wants_no = keys.ends_with("'no'");
        self.outline.steps.push(Step { name, modes, retries, is_optional, wants_no });
    }

    fn next_name(&self) -> String {
        format!("s{}", self.outline.steps.len() + 1)
    }

    fn code(&mut self, field: &Field) -> String {
        format!("{} = {}", field.name, self.random.random_range(1..=field.max()))
    }
}

/// It has a place for most fields, in each mode that a step before the programming runs in.
fn map(outline: &Outline) -> String {
    let early = outline.text.split("do = 'program'").next().unwrap().matches("[[step]]").count();
    let is_used = |mode: &&str| {
        *mode == "a" || outline.steps[..early].iter().any(|step| step.modes.contains(mode))
    };
    let (used, mut values): (Vec<_>, _) =
        (outline.modes.iter().copied().filter(is_used).collect(), Vec::new());
    for Device { name, chip, fields, per_mode } in &outline.devices {
        // The last has a starting value, which a load must add to what the map gives.
        for field in fields[..fields.len() - 1].iter().map(|field| field.name.as_str()) {
            let own = used.iter().map(|mode| format!(", mode = '{mode}'")).collect();
            for mode in if per_mode.contains(&field) { own } else { vec![String::new()] } {
                let (chip, at) = (chip.name, values.len());
                values.push(format!(
                    "{{ chip = '{chip}', device = '{name}', field = '{field}', at = {at}{mode} }}"
                ));
            }
        }
    }
    format!("part = '24c02'\nvalue = [{}]", text::list(values))
}

/// Whether any of its codes leaves the set in working order.
fn is_level(field: &Field) -> bool {
    let is_plain = field.kind == FieldKind::Level && field.class() == FieldClass::Plain;
    let is_special =
        field.map.borrowed || field.map.service.is_some() || !field.map.forbidden.is_empty();
    is_plain && field.is_adjustment() && !is_special && (15..=255).contains(&field.max())
}
