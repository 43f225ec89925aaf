//! The models that come with the simulated bench.

use super::ModelContent;

macro_rules! example {
    ($model:literal $(, $file:literal)*) => {
        (
            include_str!(concat!("../../models/", $model)),
            &[$(($file, include_str!(concat!("../../models/", $file)))),*],
        )
    };
}

/// Each one's file, and those that it names.
const EXAMPLES: &[(&str, &[(&str, &str)])] = &[
    example!("monitor.toml", "monitor-values.csv", "monitor-map.toml", "monitor-golden.hex"),
    example!("television.toml", "television-map.toml", "television-golden.hex"),
    example!("cxa1870s-incoming.toml"),
];

pub(crate) fn all() -> impl Iterator<Item = (ModelContent, super::Model)> {
    EXAMPLES.iter().map(|(model, files)| {
        let files = files.iter().map(|&(name, text)| (name.to_owned(), text.into())).collect();
        let (content, model, _) =
            ModelContent::read(model.as_bytes(), files).expect("each is tested");
        (content, model)
    })
}
