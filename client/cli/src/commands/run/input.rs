//! Standard input, which holds a run's answers, and may hold a scanner's serials among them.
//!
//! A scanner types as a person does. A serial may be all digits, and some scanners end it with two
//! Enters. So among serials, an answer is only `y`, `n` or a line that begins with `=`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::bail;
use tokio::time::sleep;

use crate::keyboard::Keyboard;
use crate::output;

/// Time for a keyboard that has just been opened to read what the terminal was holding.
const CATCH_UP: Duration = Duration::from_millis(100);

pub struct Input {
    /// Opened once it is needed, so that a run with no questions leaves a script's input alone.
    keyboard: Option<Keyboard>,
    has_serials: bool,
    /// A pipe's next serial, which was found where an answer was looked for.
    next_serial: Option<String>,
}

impl Input {
    pub fn for_answers() -> Self {
        Self { keyboard: None, has_serials: false, next_serial: None }
    }

    pub fn for_serials() -> Self {
        Self { has_serials: true, ..Self::for_answers() }
    }

    pub fn has_serials(&self) -> bool {
        self.has_serials
    }

    /// Otherwise it is a script's, whose lines are all kept and taken in order.
    pub fn is_typed(&self) -> bool {
        io::stdin().is_terminal()
    }

    /// Drops what was typed before it was asked for.
    pub async fn forget_typed_ahead(&mut self) {
        if self.keyboard.is_none() && self.is_typed() {
            self.keyboard();
            sleep(CATCH_UP).await;
        }
        let lines = self.keyboard().forget_typed_ahead();
        for line in lines.iter().filter(|line| self.has_serials && is_serial(line)) {
            too_early(line);
        }
    }

    /// The next serial, or nothing at the end of the input.
    pub async fn serial(&mut self) -> Option<String> {
        loop {
            let line = match self.next_serial.take() {
                Some(serial) => serial,
                None => self.keyboard().line().await.ok()?,
            };
            if is_serial(&line) {
                return Some(line);
            }
            if !line.is_empty() {
                output::progress(&format!("`{line}` is ignored, since no question is open"));
            }
        }
    }

    /// The next answer. An error says why there is none to be had.
    pub async fn answer(&mut self) -> anyhow::Result<String> {
        loop {
            // Whatever follows it in the pipe is about that unit, and not about this one.
            if let Some(serial) = &self.next_serial {
                bail!("the next line of standard input is the serial {serial}, and not an answer");
            }
            let line = self.keyboard().line().await?;
            if !self.has_serials || is_answer(&line) {
                return Ok(line.strip_prefix('=').unwrap_or(&line).trim().into());
            } else if line.is_empty() {
                continue;
            } else if self.is_typed() {
                too_early(&line);
            } else {
                self.next_serial = Some(line);
            }
        }
    }

    fn keyboard(&mut self) -> &mut Keyboard {
        self.keyboard.get_or_insert_with(Keyboard::open)
    }
}

pub fn yes_or_no(text: &str) -> Option<bool> {
    match text.to_lowercase().as_str() {
        "y" | "yes" => Some(true),
        "n" | "no" => Some(false),
        _ => None,
    }
}

fn is_answer(line: &str) -> bool {
    line.starts_with('=') || yes_or_no(line).is_some()
}

fn is_serial(line: &str) -> bool {
    !line.is_empty() && !is_answer(line)
}

/// It is not kept for later, since the set on the bench has not been changed yet.
fn too_early(line: &str) {
    output::progress(&format!(
        "`{line}` is ignored: it could be a serial, and it came before the run had ended"
    ));
}
