//! Decides whether `46` is forty-six or seventy. Any sign of hex either settles that, or is a
//! doubt that the user must settle.

use super::header::{self, Words, is_in};
use super::layout::Layout;
use super::sheet::{Line, Remark, RemarkKind, at, quote};
use super::{Options, Radix, names, number};
use crate::chip::Field;

/// A radix, and why it was taken.
type Verdict = (Radix, String);

/// A value that is written as a number, with its field.
struct Figure<'a> {
    line: Line,
    text: &'a str,
    field: &'a Field,
}

/// `fields` has the field of each of the layout's entries.
pub(super) fn decide(
    layout: &Layout,
    fields: &[&Field],
    options: &Options,
) -> Result<Verdict, String> {
    if let Some(radix) = options.radix {
        return Ok((radix, "--radix says so".into()));
    }
    let figures = layout.entries.iter().zip(fields);
    let figures =
        figures.map(|(entry, field)| Figure { line: entry.line, text: &entry.cell.text, field });
    let figures: Vec<_> = figures.filter(|each| !names::is_choice(each.field, each.text)).collect();
    let open = figures.iter().find(|each| number::decimal(each.text).is_some_and(|code| code > 9));
    let signs = Signs { layout, figures: &figures };
    match (signs.weigh(options), open) {
        (Ok(verdict), _) => Ok(verdict),
        (Err(doubt), Some(Figure { line, text, .. })) => Err(at(
            *line,
            format!(
                "{} could be hex or decimal, since {doubt}; say which with --radix hex or --radix \
                 decimal",
                quote(text)
            ),
        )),
        (Err(_), None) => {
            let is_hex =
                |text: &str| number::has_hex_letter(text) || number::marked_hex(text).is_some();
            let radix = signs.figure(is_hex).map_or(Radix::Decimal, |_| Radix::Hex);
            Ok((radix, "no value could be read otherwise".into()))
        }
    }
}

struct Signs<'a> {
    layout: &'a Layout<'a>,
    figures: &'a [Figure<'a>],
}

impl Signs<'_> {
    /// Takes the strongest sign first. The error is a doubt.
    fn weigh(&self, options: &Options) -> Result<Verdict, String> {
        if let Some((radix, reason)) = self.by_header()? {
            return match self.contradiction(radix) {
                Some(other) => Err(format!("{reason}, but {other}")),
                None => Ok((radix, reason)),
            };
        }
        let lettered = self.figure(|text| number::has_hex_letter(text) && text.len() > 1);
        let by_letter = lettered.map(|cell| format!("{cell} can only be hex"));
        match (self.stated(Radix::Hex).or(by_letter), self.stated(Radix::Decimal)) {
            (Some(hex), _) => {
                return match self.remark(|remark| says_decimal(&remark.text)) {
                    Some(decimal) => Err(format!("{hex}, but {decimal}")),
                    None => Ok((Radix::Hex, hex)),
                };
            }
            (None, Some(decimal)) => {
                return match self.remark(is_exception_in_hex) {
                    Some(hex) => Err(format!("{decimal}, but {hex}")),
                    None => Ok((Radix::Decimal, decimal)),
                };
            }
            (None, None) => {}
        }
        if self.figures.iter().all(|each| number::marked_hex(each.text).is_some())
            && !self.figures.is_empty()
        {
            return Ok((Radix::Hex, "each value is marked as hex".into()));
        }
        if let Some(range) = self.remark(|remark| has_hex_range(&remark.text)) {
            return Err(range);
        }
        // Whoever writes `70.0` beside `21H` means them differently.
        let takes_marks = self.figure(|text| text.contains(['.', ','])).is_some()
            || (options.marks_settle_lists && !self.layout.has_header);
        let suffixed = self.figure(|text| number::suffixed_hex(text).is_some() && !takes_marks);
        let hinted = suffixed.or_else(|| self.figure(number::has_hex_letter));
        let doubt = hinted
            .map(|cell| format!("{cell} is hex"))
            .or_else(|| self.remark(|remark| hints_at_hex(remark) || self.quotes_hex(remark)));
        let is_marked = |text: &str| number::marked_hex(text).is_some();
        let by_value =
            self.figure(is_marked).map(|cell| format!("the values that are hex, as with {cell}"));
        let by_address =
            self.remark(|each| each.kind == RemarkKind::Address && is_marked(&each.text));
        let by_address =
            by_address.map(|place| format!("its hex ({place}), and no value has a mark"));
        match (doubt, by_value.or(by_address)) {
            (Some(doubt), _) => self.by_size().ok_or(doubt),
            (None, Some(marked)) => Ok((Radix::Decimal, format!("the file marks {marked}"))),
            (None, None) => Ok((Radix::Decimal, "nothing in the file suggests hex".into())),
        }
    }

    fn by_header(&self) -> Result<Option<Verdict>, String> {
        if let Some(twin) = &self.layout.hex_twin {
            return Ok(Some((Radix::Decimal, format!("{twin} has the same values in hex"))));
        }
        let saying = |radix| {
            let mut sources = self.layout.sources.iter();
            sources.find(|source| header::radix(&source.header) == Some(radix))
        };
        let said = |header: &str| format!("the header says {}", quote(header));
        Ok(match (saying(Radix::Hex), saying(Radix::Decimal)) {
            (Some(hex), Some(decimal)) => {
                return Err(format!("{} and {} disagree", hex.title, decimal.title));
            }
            (Some(hex), None) => Some((Radix::Hex, said(&hex.header))),
            (None, Some(decimal)) => Some((Radix::Decimal, said(&decimal.header))),
            (None, None) => None,
        })
    }

    /// A title, or a note beside a value, that gives the other radix than the header does.
    fn contradiction(&self, radix: Radix) -> Option<String> {
        let other = match radix {
            Radix::Hex => Radix::Decimal,
            Radix::Decimal => Radix::Hex,
        };
        let first = self.figures.first().map(|figure| figure.line);
        let is_beside = |remark: &Remark| remark.line >= first && states(&remark.text, other);
        self.stated(other).or_else(|| self.remark(is_beside))
    }

    /// A title that gives the radix outright. Among the values, it may speak for only some of them.
    fn stated(&self, radix: Radix) -> Option<String> {
        let (first, last) = (self.figures.first()?.line, self.figures.last()?.line);
        self.remark(|remark| {
            remark.kind == RemarkKind::Title
                && remark.line.is_some_and(|line| line < first || line > last)
                && clauses(&remark.text).any(|clause| states(clause, radix))
        })
    }

    /// Whether a remark has a number such as `40H`, other than to repeat its own line's value.
    fn quotes_hex(&self, Remark { line, text, kind }: &Remark) -> bool {
        let words = text.split(|letter: char| !letter.is_alphanumeric());
        let numbers = words
            .filter(|word| word.len() == 3 && word.ends_with('H'))
            .filter_map(number::suffixed_hex);
        let is_repeat = |&code: &i64| {
            self.figures
                .iter()
                .any(|each| Some(each.line) == *line && number::decimal(each.text) == Some(code))
        };
        *kind != RemarkKind::Address && numbers.take(4).any(|code| !is_repeat(&code))
    }

    /// A value that its field could not take as hex.
    fn by_size(&self) -> Option<Verdict> {
        let fits = |number: Option<i64>, field: &Field| number.map(|n| n <= field.max().into());
        let Figure { line, text, field } =
            self.figures.iter().find(|Figure { text, field, .. }| {
                fits(number::bare_hex(text), field) == Some(false)
                    && fits(number::decimal(text), field) == Some(true)
            })?;
        let reason = format!("{} on {line} is too large for {} in hex", quote(text), field.name);
        Some((Radix::Decimal, reason))
    }

    /// Such as "`3C` on line 5".
    fn figure(&self, test: impl Fn(&str) -> bool) -> Option<String> {
        let Figure { line, text, .. } = self.figures.iter().find(|each| test(each.text))?;
        Some(format!("{} on {line}", quote(text)))
    }

    /// Such as "line 1 has `Range (hex)`".
    fn remark(&self, test: impl Fn(&Remark) -> bool) -> Option<String> {
        let Remark { line, text, .. } = self.layout.remarks.iter().find(|remark| test(remark))?;
        let place = line.map_or("the workbook".into(), |line| line.to_string());
        Some(format!("{place} has {}", quote(text)))
    }
}

fn clauses(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ';']).flat_map(|part| part.split(". "))
}

fn says_hex(text: &str) -> bool {
    let tight = crate::text::squash(text);
    let marks = ["base16", "radix16", "16進", "16进", "十六进", "(h)", "(0x)"];
    Words::of(text).any(header::HEX) || marks.iter().any(|mark| tight.contains(mark))
}

/// A bare "Dec" in a title is more likely December.
fn says_decimal(text: &str) -> bool {
    let words = Words::of(text);
    words.any(header::DECIMAL) || words.only(&["dec"]) || text.to_lowercase().contains("(dec)")
}

/// Whether a clause says no more than that the values are in a radix, as "all values in hex" does.
/// "Addresses in hex", "converted from hex" and "use a hex key" do not.
fn states(clause: &str, radix: Radix) -> bool {
    const SUBJECT: &str = "all codes numbers radix base notation";
    const HEDGE: &str = "not no non never from was were converted convert except unless some only \
        if or but registers item checksum";
    let list = match radix {
        Radix::Hex => header::HEX,
        Radix::Decimal => header::DECIMAL,
    };
    let words = Words::of(clause);
    let is_subject = |word: &String| is_in(header::VALUE, word) || is_in(SUBJECT, word);
    let is_joined = words.0.windows(2).any(|pair| {
        (is_in(list, &pair[1]) && (is_subject(&pair[0]) || is_in("in are is as en", &pair[0])))
            || (is_in(list, &pair[0]) && is_subject(&pair[1]))
    });
    let is_hedged = [HEDGE, header::ADDRESS, header::RANGE].iter().any(|list| words.any(list));
    (words.only(&[list, "in"]) && words.any(list))
        || (is_joined && words.0.iter().any(is_subject) && !is_hedged)
}

/// Beside "values in decimal", hex may be mentioned only of addresses and ranges.
fn is_exception_in_hex(remark: &Remark) -> bool {
    clauses(&remark.text).any(|clause| {
        let words = Words::of(clause);
        says_hex(clause) && !words.any(header::ADDRESS) && !words.any(header::RANGE)
    })
}

fn has_hex_range(text: &str) -> bool {
    let mut pieces = text.split([' ', '(', ')', '[', ']', ',', ';', ':']);
    number::is_hex_range(text) || pieces.any(number::is_hex_range)
}

fn hints_at_hex(Remark { text, kind, .. }: &Remark) -> bool {
    // A lone letter is more likely a revision.
    let is_unmarked = number::has_hex_letter(text) && text.len() > 1;
    says_hex(text)
        || match kind {
            RemarkKind::Title => false,
            RemarkKind::Note => text.to_lowercase().contains("[h]"),
            // A table that writes `0x0C` marks its hex, and one that writes `0C` does not.
            RemarkKind::Address => is_unmarked,
            RemarkKind::Figure => is_unmarked || number::marked_hex(text).is_some(),
        }
}
