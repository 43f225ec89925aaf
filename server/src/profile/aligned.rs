//! Splits a table whose columns are lined up with spaces, as a manual prints it.

use std::ops::Range;

use super::sheet::{Row, Sheet};
use super::{names, table};

/// Words with at most one space between them, and the columns of the line that they take.
struct Run<'a> {
    text: &'a str,
    span: Range<usize>,
}

pub(super) fn split(text: &str) -> Sheet {
    let lines = text.lines().zip(1..).filter(|(line, _)| !line.trim_start().starts_with('#'));
    let lines: Vec<_> = lines.map(|(line, number)| (number, line.trim(), runs(line))).collect();
    let has_field = |runs: &[Run]| runs.iter().any(|run| names::is_field(run.text));
    // The lines above the header are titles, which keep to no columns.
    let first = lines.iter().position(|(.., runs)| has_field(runs)).unwrap_or_default();
    let top = lines[..first].iter().rposition(|(_, line, _)| line.contains(char::is_alphabetic));
    let (titles, body) = lines.split_at(top.unwrap_or(first));
    let columns = columns(body.iter().map(|(.., runs)| runs.as_slice()));

    let titles = titles.iter().filter_map(|(number, line, _)| Row::typed(*number, [*line]));
    let body = body.iter().filter_map(|(number, line, runs)| {
        Row::typed(*number, place(runs, &columns).unwrap_or_else(|| vec![*line]))
    });
    Sheet {
        rows: titles.chain(body).collect(),
        comments: table::comments(text),
        ..Sheet::default()
    }
}

fn runs(line: &str) -> Vec<Run<'_>> {
    let (mut runs, mut column) = (Vec::new(), 0);
    for piece in line.split("  ") {
        let text = piece.trim();
        let start = column + piece.chars().take_while(|letter| letter.is_whitespace()).count();
        if !text.is_empty() {
            runs.push(Run { text, span: start..start + text.chars().count() });
        }
        column += piece.chars().count() + 2;
    }
    runs
}

/// The span of each column, over the lines that have something in every one.
fn columns<'a>(lines: impl Iterator<Item = &'a [Run<'a>]>) -> Vec<Range<usize>> {
    let mut spans: Vec<Range<usize>> = Vec::new();
    for runs in lines {
        if runs.len() > spans.len() {
            spans = runs.iter().map(|run| run.span.clone()).collect();
        } else if runs.len() == spans.len() {
            for (span, run) in spans.iter_mut().zip(runs) {
                *span = span.start.min(run.span.start)..span.end.max(run.span.end);
            }
        }
    }
    spans
}

/// A line's cells. If some are empty, counting would shift the rest, so each must then lie under
/// exactly one column.
fn place<'a>(runs: &[Run<'a>], columns: &[Range<usize>]) -> Option<Vec<&'a str>> {
    if runs.len() == columns.len() {
        return Some(runs.iter().map(|run| run.text).collect());
    }
    let mut cells = Vec::new();
    for Run { text, span } in runs {
        let overlaps = |at: &usize| columns[*at].start < span.end && span.start < columns[*at].end;
        let mut under = (0..columns.len()).filter(overlaps);
        let column = under.next().filter(|&at| at >= cells.len() && under.next().is_none())?;
        cells.resize(column, "");
        cells.push(text);
    }
    Some(cells)
}
