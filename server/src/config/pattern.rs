//! The form that a station's serials must have.

use regex::Regex;

use crate::unit::serial;

/// A regular expression that must match the whole of a serial.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    text: String,
    whole: Regex,
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self, String> {
        // It must stand by itself first, or `a)|(b` would undo the anchors.
        let whole = Regex::new(text).and_then(|_| Regex::new(&format!("^(?:{text})$")));
        let whole = whole.map_err(|error| {
            let cause = error.to_string();
            let cause = cause.rsplit("error: ").next().unwrap_or_default();
            format!("`{text}` is not a regular expression: {cause}")
        })?;
        Ok(Self { text: text.to_owned(), whole })
    }

    /// It is the label that must match, whatever a scanner put around it.
    pub fn check(&self, given: &str) -> Result<(), String> {
        let label = serial::read(given)?;
        if self.whole.is_match(&label) {
            return Ok(());
        }
        Err(format!(
            "`{label}` does not match this station's pattern for serials, `{}`; check that the \
             right label was scanned",
            self.text
        ))
    }
}
