//! The register tables in `docs/chips`. `CRTBENCH_WRITE_DOCS=1` writes them afresh.

use std::fs;

use crtbench_client::Named;
use crtbench_server::chip::{Chip, Field};

use crate::support::knob;

const MARK: &str = "<!-- The rest is generated from the chip's .proto file by tests/docs.rs. -->\n";
const ALIAS_MARK: &str =
    "<!-- The aliases are generated from the chip's .proto file by tests/docs.rs. -->\n";

#[test]
fn each_chips_page_has_the_register_map_of_its_proto_file() {
    for chip in Chip::all() {
        let path = format!("{}/../docs/chips/{}.md", env!("CARGO_MANIFEST_DIR"), chip.name);
        let page = fs::read_to_string(&path).unwrap();
        let written = page.split_once(ALIAS_MARK).or(page.split_once(MARK)).unwrap().0;
        let current = [written, ALIAS_MARK, &aliases(chip), MARK, &tables(chip)].concat();
        if knob("CRTBENCH_WRITE_DOCS", 0) == 1 {
            fs::write(path, current).unwrap();
        } else {
            assert!(page == current, "run `CRTBENCH_WRITE_DOCS=1 cargo test --workspace docs`");
        }
    }
}

/// They come before `MARK`, since the released test holds all that follows it to its own tables.
fn aliases(chip: &Chip) -> String {
    let mut text = "\n## Names in service manuals\n\nA [profile's file](../profiles.md#names) may use these.\n\n| field | also called |\n|---|---|\n".to_owned();
    for Field { name, aliases, .. } in
        chip.map.controls.iter().filter(|each| !each.aliases.is_empty())
    {
        text += &format!("| `{name}` | {} |\n", aliases.join(", "));
    }
    text + "\n"
}

fn tables(chip: &Chip) -> String {
    let control = |field: &Field| {
        let Field { name, map, help, .. } = field;
        let class = field.class().name();
        let power_on = map.power_on.map_or("?".into(), |code| code.to_string());
        let default =
            if class == "guarded" { "chassis".into() } else { field.initial().to_string() };
        format!("| `{name}` | {} | {class} | {power_on} | {default} | {help} |\n", map.bits)
    };
    let flag = |Field { name, map, help, .. }: &Field| {
        let sense = if map.active_low { ", active low" } else { "" };
        format!("| `{name}` | {}{sense} | {help} |\n", map.bits)
    };
    let mut text = "\n## Controls\n\n| field | bits | class | power-on | default | meaning |\n|---|---|---|---|---|---|\n".to_owned();
    text.extend(chip.map.controls.iter().map(control));
    if !chip.map.status.is_empty() {
        text += "\n## Status\n\n| field | bits | meaning |\n|---|---|---|\n";
        text.extend(chip.map.status.iter().map(flag));
    }
    text
}
