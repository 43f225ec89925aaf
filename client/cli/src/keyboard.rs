//! What a person types, or a script pipes in.

use std::io::{self, BufRead, IsTerminal};
use std::thread;

use anyhow::{Context, ensure};
use tokio::sync::mpsc;

/// Lines that are read before they are wanted.
const READ_AHEAD: usize = 64;

/// The lines of standard input.
pub struct Keyboard(mpsc::Receiver<String>);

impl Keyboard {
    pub fn open() -> Self {
        let (sender, lines) = mpsc::channel(READ_AHEAD);
        // A read cannot be cancelled, so it has a thread that nothing waits for.
        thread::spawn(move || {
            for line in io::stdin().lock().split(b'\n').map_while(Result::ok) {
                let text = String::from_utf8_lossy(&line);
                let text = text.trim_start_matches('\u{feff}').trim();
                if sender.blocking_send(text.into()).is_err() {
                    break;
                }
            }
        });
        Self(lines)
    }

    /// The next line, trimmed. Dropping the future loses none.
    pub async fn line(&mut self) -> anyhow::Result<String> {
        self.0.recv().await.context("standard input ended before the answer was typed")
    }

    /// A stray Enter must not confirm a pattern that nobody has asked for yet. A pipe's lines are
    /// kept, since a script gives its answers ahead. It gives the lines that it drops.
    pub fn forget_typed_ahead(&mut self) -> Vec<String> {
        let is_typed = io::stdin().is_terminal();
        std::iter::from_fn(|| is_typed.then(|| self.0.try_recv().ok())?).collect()
    }
}

/// A finite number. A comma is a decimal point, unless it could separate thousands.
pub fn number(text: &str) -> anyhow::Result<f64> {
    ensure!(!text.is_empty(), "a number is needed");
    let number = text.replacen(',', ".", 1).parse().ok().filter(|value: &f64| value.is_finite());
    let number = number.with_context(|| format!("`{text}` is not a number"))?;
    if let Some((whole, fraction)) = text.split_once(',') {
        let digits = whole.trim_start_matches(['+', '-']);
        let could_be_thousands =
            (1..=3).contains(&digits.len()) && !digits.starts_with('0') && fraction.len() == 3;
        ensure!(
            !could_be_thousands,
            "`{text}` could be {whole}.{fraction} or {whole}{fraction}; type one of those"
        );
    }
    Ok(number)
}

#[test]
fn a_decimal_comma_is_taken_only_where_it_cannot_be_mistaken() {
    let good = [("241.5", 241.5), ("241,5", 241.5), ("-0,313", -0.313), ("1234,567", 1234.567)];
    for (text, value) in good.into_iter().chain([("15.625", 15.625), ("+2.3E+02", 230.0)]) {
        assert_eq!(number(text).unwrap(), value);
    }
    for bad in ["", "15,625", "-1,250", "1,250.5", "1.250,5", "1,2,3", "1 2", "5 mm", "nan", "inf"]
    {
        assert!(number(bad).is_err(), "{bad}");
    }
}
