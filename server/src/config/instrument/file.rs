//! The shape of a `[[meter]]` or a `[[generator]]`, with the place of each value in it.

use serde::Deserialize;
use toml::Spanned;

/// Every key that any kind takes.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::config) struct Entry {
    pub name: Spanned<String>,
    pub kind: Spanned<String>,
    pub port: Option<Spanned<String>>,
    pub baud: Option<Spanned<u32>>,
    pub command: Option<Spanned<String>>,
    pub flags: Option<Spanned<Vec<String>>>,
    pub sync: Option<Spanned<toml::Value>>,
    pub channel: Option<Spanned<u32>>,
    pub speed: Option<Spanned<String>>,
    pub setup: Option<Spanned<Vec<Spanned<String>>>>,
    pub query: Option<Spanned<String>>,
    pub quantity: Option<Spanned<String>>,
    pub unit: Option<Spanned<String>>,
    pub timeout_ms: Option<Spanned<u32>>,
    pub settle_ms: Option<Spanned<u32>>,
}

impl Entry {
    /// Each optional key that is given, and the byte at which its value begins.
    pub fn given_keys(&self) -> impl Iterator<Item = (&'static str, usize)> {
        macro_rules! places {
            ($($key:ident),+) => {{
                // With no `..`, so that a new key cannot be forgotten here.
                let Self { name: _, kind: _, $($key),+ } = self;
                [$($key.as_ref().map(|value| (stringify!($key), value.span().start))),+]
            }};
        }
        let places = places!(
            port, baud, command, flags, sync, channel, speed, setup, query, quantity, unit,
            timeout_ms, settle_ms
        );
        places.into_iter().flatten()
    }
}
