//! What a column's header says about it.

use super::{Radix, modes};

const NAME: &str = "field name setting parameter param control item key adjustment function \
    register description label feld einstellung nom nombre";
const MODE: &str = "mode modes resolution timing modus";
pub(super) const VALUE: &str = "value values val data setting settings wert werte valeur valor";
pub(super) const HEX: &str = "hex hexa hexadecimal hexadezimal hexadécimal";
pub(super) const DECIMAL: &str = "decimal dezimal décimal";
pub(super) const RANGE: &str = "range ranges min max minimum maximum limit limits low high lower \
    upper steps tolerance bereich";
pub(super) const ADDRESS: &str = "address addresses addr adr adresse subaddress subaddr bit bits \
    mask width";
const NUMBER: &str = "no nr num number index idx";
/// These give way to a word for a value, as in "Item value" or "Register data".
const ITEM: &str = "item step id ref pos line row order seq page";
const REGISTER: &str = "register reg sub offset byte";
const NOTE: &str = "note notes comment comments remark remarks description meaning unit units \
    date serial type notiz";
const QUANTITY: &str = "v mv volt volts voltage mm db hz khz refresh frequency percent bin binary \
    oct octal";
const EARLIER: &str = "default initial init standard std preset factory nominal typical typ old \
    previous before original measured reference";
const LATER: &str = "adjusted adj aligned corrected revised changed updated modified new final \
    after actual current";

/// What a column is said to hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Holds {
    ItemNumbers,
    Addresses,
    Ranges,
    Notes,
    /// Volts, per cent or bits, which are not register codes.
    Quantities,
    Modes,
    /// "Value", "Data" or "Hex", and no more.
    Values,
    /// "Code", which is a value in some manuals and an address in others.
    Codes,
    /// Such as "Standard value" or "Default".
    StartingValues,
    /// Such as "Adjusted value", which has as good a claim as a plain "Value".
    OtherValues,
    ValuesOfMode(String),
    Unknown,
}

/// The words of a text, in lower case. `ItemNo.` has two.
pub(super) struct Words(pub Vec<String>);

impl Words {
    pub fn of(text: &str) -> Self {
        let (mut spaced, mut last) = (String::new(), ' ');
        for letter in text.chars() {
            if last.is_lowercase() && letter.is_uppercase() {
                spaced.push(' ');
            }
            spaced.extend(letter.to_lowercase());
            last = letter;
        }
        let words = spaced.split(|letter: char| !letter.is_alphabetic());
        Self(words.filter(|word| !word.is_empty()).map(str::to_owned).collect())
    }

    pub fn any(&self, list: &str) -> bool {
        self.0.iter().any(|word| is_in(list, word))
    }

    /// Whether there are words, and each is in one of the lists.
    pub fn only(&self, lists: &[&str]) -> bool {
        !self.0.is_empty() && self.0.iter().all(|word| lists.iter().any(|list| is_in(list, word)))
    }
}

pub(super) fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|each| each == word)
}

/// Whether it could be the header of the fields' names.
pub(super) fn is_of_names(header: &str) -> bool {
    Words::of(before_bracket(header)).only(&[NAME, "fieldname"])
}

pub(super) fn before_bracket(header: &str) -> &str {
    header.split(['(', '[']).next().unwrap_or_default()
}

pub(super) fn holds(header: &str) -> Holds {
    if let Some(mode) = modes::in_header(header) {
        return Holds::ValuesOfMode(mode);
    }
    let words = Words::of(without_aside(header));
    if words.any(MODE) && words.only(&[MODE, NUMBER, "video display screen name"]) {
        Holds::Modes
    } else if words.any(RANGE) {
        Holds::Ranges
    } else if words.any(ADDRESS) {
        Holds::Addresses
    } else if words.any(NUMBER) || ["#", "№", "N°", "Nº"].contains(&header) {
        Holds::ItemNumbers
    } else if words.any(NOTE) {
        Holds::Notes
    } else if words.any(QUANTITY) || header.contains('%') {
        Holds::Quantities
    } else if words.any(LATER) {
        Holds::OtherValues
    } else if words.any(EARLIER) {
        Holds::StartingValues
    } else if words.any(VALUE) || words.only(&[HEX, DECIMAL, "dec"]) {
        let is_plain = words.only(&[VALUE, HEX, DECIMAL, REGISTER, "dec h in code raw set"]);
        if is_plain { Holds::Values } else { Holds::OtherValues }
    } else if words.any(ITEM) {
        Holds::ItemNumbers
    } else if words.any("code codes") {
        Holds::Codes
    } else if words.any(REGISTER) {
        Holds::Addresses
    } else {
        Holds::Unknown
    }
}

/// "Value (max. 127)" and "Value (steps)" are still the value, but "Value (max.)" is not.
fn without_aside(header: &str) -> &str {
    let (before, bracket) = header.split_at(before_bracket(header).len());
    let lists = ["min max range address", QUANTITY, EARLIER, LATER];
    let qualifies = lists.iter().any(|list| Words::of(bracket).any(list));
    let has_figure = bracket.contains(|letter: char| letter.is_ascii_digit());
    if has_figure || (Words::of(before).any(VALUE) && !qualifies) { before } else { header }
}

/// The radix that a header gives its own column.
pub(super) fn radix(header: &str) -> Option<Radix> {
    let (words, marks) = (Words::of(header), header.to_lowercase().replace('[', "("));
    let is_hex = words.any(HEX) || ["(h)", "(h]", "(0x)"].iter().any(|mark| marks.contains(mark));
    match (is_hex, words.any(DECIMAL) || words.any("dec")) {
        (true, false) => Some(Radix::Hex),
        (false, true) => Some(Radix::Decimal),
        _ => None,
    }
}
