//! Chooses the column of values, by what each column holds as well as by its header.

use std::collections::BTreeSet;

use super::header::{self, Holds, Words};
use super::sheet::{Line, RemarkKind, Row, at, quote};
use super::{Radix, modes, names, number};
use crate::chip::Field;
use crate::text::{self, squash};

/// Any column but that of the names.
pub(super) struct Column<'a> {
    pub index: usize,
    /// Empty if it has none.
    pub header: String,
    pub holds: Holds,
    /// Each field's name, with this column's cell beside it. Empty cells are left out.
    cells: Vec<(&'a str, &'a str)>,
}

/// The columns to read: one, or one for each mode.
pub(super) struct Choice<'a> {
    pub columns: Vec<&'a Column<'a>>,
    /// Others that could have been meant.
    pub passed_over: Vec<&'a Column<'a>>,
    /// A column that has the same values in hex, which shows that these are decimal.
    pub hex_twin: Option<&'a Column<'a>>,
}

impl<'a> Choice<'a> {
    fn of(column: &'a Column<'a>) -> Self {
        Self { columns: vec![column], passed_over: Vec::new(), hex_twin: None }
    }
}

impl<'a> Column<'a> {
    /// `rows` are those that name a field.
    pub fn new(index: usize, header: String, rows: &[&'a Row], names: usize) -> Self {
        let cells = rows.iter().map(|row| (row.text(names), row.text(index)));
        let cells = cells.filter(|(_, cell)| !cell.is_empty()).collect();
        let mut column = Self { index, holds: header::holds(&header), header, cells };
        let is_unsaid =
            matches!(column.holds, Holds::Unknown | Holds::StartingValues | Holds::OtherValues);
        if is_unsaid && column.has_modes() {
            column.holds = Holds::Modes;
        } else if column.holds == Holds::Modes && column.cells.is_empty() {
            column.holds = Holds::Unknown;
        }
        column
    }

    /// Such as "column 4 (`Value`)".
    pub fn title(&self) -> String {
        match self.header.as_str() {
            "" => format!("column {}", self.index + 1),
            header => format!("column {} ({})", self.index + 1, quote(header)),
        }
    }

    /// How much its cells say about the radix, if it is not read.
    pub fn remark_kind(&self) -> RemarkKind {
        let is_numeric = self.all(|_, cell| number::any_hex(cell).is_some());
        match self.holds {
            Holds::ItemNumbers | Holds::Addresses => RemarkKind::Address,
            _ if self.has_addresses() => RemarkKind::Address,
            Holds::Ranges => RemarkKind::Figure,
            Holds::Notes | Holds::Modes | Holds::Quantities => RemarkKind::Note,
            _ if is_numeric => RemarkKind::Figure,
            _ => RemarkKind::Note,
        }
    }

    pub fn is_of_mode(&self) -> bool {
        matches!(self.holds, Holds::ValuesOfMode(_))
    }

    fn all(&self, test: impl Fn(&str, &str) -> bool) -> bool {
        !self.cells.is_empty() && self.cells.iter().all(|(name, cell)| test(name, cell))
    }

    fn has_values(&self) -> bool {
        let is_value = |&(name, cell): &(&str, &str)| {
            names::could_take(name, cell) || number::has_hex_letter(cell)
        };
        self.cells.iter().any(is_value)
    }

    /// Such as `7O` or `70?`. A longer cell is more likely a date or a note.
    fn has_garbled_values(&self) -> bool {
        let has_digit = |cell: &str| cell.contains(|letter: char| letter.is_ascii_digit());
        self.cells.iter().any(|(_, cell)| cell.len() <= 5 && has_digit(cell))
    }

    fn has_modes(&self) -> bool {
        let distinct: BTreeSet<_> = self.cells.iter().map(|(_, cell)| cell).collect();
        let is_mode = |_: &str, cell: &str| modes::is_mode(cell) || modes::is_every_mode(cell);
        distinct.len() > 1 && self.all(is_mode) && !self.has_values()
    }

    /// Whether each cell, in hex or in decimal, is a number that its field's map has.
    fn has_from_map(&self, is_in_map: impl Fn(&Field, i64) -> bool) -> bool {
        [number::any_hex, number::decimal].into_iter().any(|read| {
            self.all(|name, cell| {
                read(cell).is_some_and(|number| names::fields(name).any(|f| is_in_map(f, number)))
            })
        })
    }

    fn has_addresses(&self) -> bool {
        self.has_from_map(|field, number| field.registers().any(|at| i64::from(at.0) == number))
    }

    fn has_limits(&self) -> bool {
        self.has_from_map(|field, number| i64::from(field.max()) == number)
    }

    /// Whether it counts the rows. Right of the names, only a count from 0 or 1 is convincing.
    fn has_item_numbers(&self, names: usize) -> bool {
        [number::any_hex, number::decimal].into_iter().any(|read| {
            let numbers: Option<Vec<_>> = self.cells.iter().map(|(_, cell)| read(cell)).collect();
            let numbers = numbers.unwrap_or_default();
            let is_convincing =
                |&first: &i64| first <= 1 || (self.index < names && numbers.len() > 1);
            numbers.first().is_some_and(is_convincing)
                && numbers.windows(2).all(|pair| pair[0].checked_add(1) == Some(pair[1]))
        })
    }

    /// Whether its header has a word such as "value", which then counts for more than its cells.
    fn is_called_values(&self) -> bool {
        Words::of(&self.header).any(header::VALUE) || self.is_of_mode()
    }

    fn could_be_values(&self, names: usize) -> bool {
        match self.holds {
            Holds::ItemNumbers
            | Holds::Addresses
            | Holds::Ranges
            | Holds::Notes
            | Holds::Quantities
            | Holds::Modes => false,
            // Even if it is empty or garbled, so that no other column is read in its place.
            Holds::Values if Words::of(&self.header).any("value data") => true,
            Holds::ValuesOfMode(_) => true,
            Holds::OtherValues => self.has_values() || self.has_garbled_values(),
            Holds::Values | Holds::Codes | Holds::StartingValues => self.has_values(),
            Holds::Unknown => self.index > names && self.has_values(),
        }
    }

    fn is_hex_of(&self, other: &Self) -> bool {
        let radixes = [self, other].map(|column| header::radix(&column.header));
        let is_said = matches!(
            radixes,
            [Some(Radix::Hex), None] | [Some(Radix::Hex) | None, Some(Radix::Decimal)]
        );
        let agree = |((name, hex), (other, decimal)): (&(&str, &str), &(&str, &str))| {
            let numbers = number::any_hex(hex).zip(number::decimal(decimal));
            name == other && numbers.map_or(hex == decimal, |(hex, decimal)| hex == decimal)
        };
        is_said
            && self.cells.len() == other.cells.len()
            && self.cells.iter().zip(&other.cells).all(agree)
    }

    fn repeats(&self, other: &Self) -> bool {
        self.cells == other.cells && header::radix(&self.header) == header::radix(&other.header)
    }
}

/// The column that the user named, by its header, its number or its letter.
pub(super) fn named<'a>(columns: &'a [Column<'a>], wanted: &str) -> Result<Choice<'a>, String> {
    let key = squash(wanted);
    let by_letter = match key.as_bytes() {
        [letter @ b'a'..=b'z'] => Some(usize::from(letter - b'a') + 1),
        _ => None,
    };
    let number = key.parse().ok().or(by_letter);
    let ways: [&dyn Fn(&Column) -> bool; 3] = [
        &|column| squash(&column.header) == key,
        &|column| number == Some(column.index + 1),
        &|column| number.is_none() && squash(&column.header).contains(&key),
    ];
    let matches = ways.map(|way| columns.iter().filter(|column| way(column)).collect::<Vec<_>>());
    match matches.iter().find(|found| !found.is_empty()).map(Vec::as_slice) {
        Some([column]) => Ok(Choice::of(column)),
        Some(several) => Err(format!(
            "{} could be {}; give --column its number",
            quote(wanted),
            titles(several, " or ")
        )),
        None => Err(format!(
            "no column of values is called {}; give --column one of: {}",
            quote(wanted),
            titles(&columns.iter().collect::<Vec<_>>(), ", ")
        )),
    }
}

/// In a table with no header, the first column after the names that can hold values.
pub(super) fn by_place<'a>(
    columns: &'a [Column<'a>],
    names: usize,
    line: Line,
) -> Result<Choice<'a>, String> {
    let has_digit = |cell: &str| cell.contains(|letter: char| letter.is_ascii_digit());
    // A value such as `7O` or `70 steps` must not make way for the column after it.
    let is_aside = |column: &Column| {
        column.holds == Holds::Modes
            || column.all(|_, cell| number::range(cell).is_some())
            || (!column.has_values() && !column.cells.iter().any(|(_, cell)| has_digit(cell)))
    };
    let after: Vec<_> = columns.iter().filter(|column| column.index > names).collect();
    let mut found: Vec<_> = after.iter().copied().filter(|column| !is_aside(column)).collect();
    if let [first, rest @ ..] = &found[..]
        && first.cells.len() >= if rest.is_empty() { 3 } else { 2 }
        && first.has_addresses()
    {
        found.remove(0);
        return found.first().copied().map(Choice::of).ok_or_else(|| at(line, none_of(columns)));
    }
    found.first().or(after.first()).copied().map(Choice::of).ok_or_else(|| none_of(columns))
}

/// In a table whose header is on `line`.
pub(super) fn by_header<'a>(
    columns: &'a [Column<'a>],
    names: usize,
    line: Line,
) -> Result<Choice<'a>, String> {
    let mut found: Vec<_> = columns.iter().filter(|each| each.could_be_values(names)).collect();
    let is_alone = found.len() == 1;
    found.retain(|column| {
        // One column of values can look like anything by chance, so it takes more to rule it out.
        let is_ruled_out = if is_alone {
            (column.has_addresses() && column.cells.len() > 1)
                || (column.has_item_numbers(names) && column.index < names)
        } else {
            column.has_addresses() || column.has_item_numbers(names) || column.has_limits()
        };
        column.is_called_values() || !is_ruled_out
    });
    let hex_twin = drop_copies(&mut found);

    let is_of_modes = found.iter().filter(|column| column.is_of_mode()).count() > 1;
    let wanted = |column: &&Column| match column.holds {
        Holds::ValuesOfMode(_) => is_of_modes,
        Holds::Values => !is_of_modes,
        _ => false,
    };
    let (chosen, rest): (Vec<_>, Vec<_>) = found.iter().copied().partition(wanted);
    let gives_way = |column: &&Column| match column.holds {
        Holds::StartingValues => true,
        Holds::Unknown => !is_of_modes,
        Holds::Codes => chosen.iter().any(|each| Words::of(&each.header).any("value")),
        _ => false,
    };
    let (columns, passed_over) = match found[..] {
        [] => return last_resort(columns, names).ok_or_else(|| at(line, none_of(columns))),
        [_] => (found, Vec::new()),
        _ if (is_of_modes || chosen.len() == 1) && rest.iter().all(gives_way) => (chosen, rest),
        _ => return Err(at(line, several(&found))),
    };
    let hex_twin = hex_twin.filter(|twin| columns.iter().all(|column| twin.is_hex_of(column)));
    Ok(Choice { columns, passed_over, hex_twin })
}

/// Leaves out each column that only repeats another, and gives one that does so in hex.
fn drop_copies<'a>(found: &mut Vec<&'a Column<'a>>) -> Option<&'a Column<'a>> {
    let mut hex_twin = None;
    // Of two copies, the one that is kept must be the one with the better claim.
    found.sort_by_key(|column| column.holds != Holds::Values);
    for at in (0..found.len()).rev() {
        let column = found[at];
        let others =
            || found.iter().filter(|each| each.index != column.index && !each.is_of_mode());
        if column.is_of_mode() {
            continue;
        } else if others().any(|other| column.is_hex_of(other)) {
            hex_twin = Some(found.remove(at));
        } else if others().any(|other| column.repeats(other)) {
            found.remove(at);
        }
    }
    found.sort_by_key(|column| column.index);
    hex_twin
}

/// The only column that there is, under a header such as "Unit 4". Or else the one that was meant
/// although nothing in it is a value, so that its cells get the blame.
fn last_resort<'a>(columns: &'a [Column<'a>], names: usize) -> Option<Choice<'a>> {
    if let [only @ Column { holds: Holds::Notes, .. }] = columns {
        return Some(Choice::of(only));
    }
    let is_meant = |column: &&Column| {
        let is_next = column.holds == Holds::Unknown
            && column.index == names + 1
            && !column.header.is_empty();
        let is_headed =
            matches!(column.holds, Holds::Values | Holds::Codes | Holds::StartingValues);
        (is_next || is_headed) && !column.has_values()
    };
    columns.iter().find(is_meant).map(Choice::of)
}

fn several(found: &[&Column]) -> String {
    match found {
        [first, second] if first.header.eq_ignore_ascii_case(&second.header) => format!(
            "two columns are headed {}; pick one with --column {} or --column {}",
            quote(&first.header),
            first.index + 1,
            second.index + 1
        ),
        _ => format!(
            "the values could be in {}; pick one with --column, by its header or its number",
            titles(found, " or ")
        ),
    }
}

fn none_of(columns: &[Column]) -> String {
    let what = |column: &Column| {
        let holds = match column.holds {
            Holds::ItemNumbers => "item numbers",
            Holds::Addresses => "addresses",
            Holds::Ranges => "ranges",
            Holds::Quantities => "something other than register codes",
            _ if column.has_addresses() => "the registers' addresses",
            _ => return None,
        };
        Some(format!("; {} holds {holds}", column.title()))
    };
    let reasons: String = columns.iter().filter_map(what).take(8).collect();
    format!("no column holds the values{reasons}. If one does, pick it with --column")
}

pub(super) fn titles(columns: &[&Column], separator: &str) -> String {
    let titles: Vec<_> = columns.iter().map(|column| column.title()).collect();
    text::clip(&titles.join(separator), 400)
}
