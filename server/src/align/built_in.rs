//! The recipes that come with crtbench.

use super::Recipe;

macro_rules! files {
    ($chip:literal: $($name:literal),+) => {
        &[$(($name, include_str!(concat!("../../recipes/", $name, "-", $chip, ".toml")))),+]
    };
}

impl Recipe {
    /// The file that an alignment of this chip uses if it is given none.
    pub fn built_in(chip: &str) -> Option<&'static str> {
        Self::all_built_in(chip).first().map(|(_, file)| *file)
    }

    /// The name and the file of each recipe for this chip. A file's first line says what it does.
    pub fn all_built_in(chip: &str) -> &'static [(&'static str, &'static str)] {
        match chip {
            "an5163k" => files!("an5163k": "white", "black", "geometry"),
            "cxa1870s" => files!("cxa1870s": "white", "black", "geometry"),
            "stv2162" => files!("stv2162": "white", "black", "geometry", "b-plus"),
            "stv2216" => files!("stv2216": "white", "black", "geometry"),
            "stv6888" => files!("stv6888": "geometry", "linearity", "b-plus"),
            _ => &[],
        }
    }
}
