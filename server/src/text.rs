//! Names, and small pieces of the wording of errors.

/// "there is no KIND `name`", with the likeliest match or else the whole list.
pub fn unknown<'a>(kind: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let name = clip(name, 64);
    let advice = match closest(&name, &known) {
        Some(best) => format!("did you mean `{best}`?"),
        None if known.is_empty() => "there are none".to_owned(),
        None => format!("choose from {}", known.join(", ")),
    };
    format!("there is no {kind} `{name}`; {advice}")
}

fn closest<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let typed = squash(name);
    known
        .iter()
        .map(|&candidate| (strsim::jaro(&typed, &squash(candidate)), candidate))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// A name without its case and word separators: `V SIZE` and `v-size` both give `vsize`.
pub fn squash(name: &str) -> String {
    name.chars().filter(|&letter| is_in_word(letter)).flat_map(char::to_lowercase).collect()
}

/// Whether a letter of a name is more than a way to separate its words.
pub fn is_in_word(letter: char) -> bool {
    !letter.is_whitespace() && !matches!(letter, '_' | '-' | '\u{2010}'..='\u{2014}')
}

/// At most `limit` characters of a caller's text, so that echoing it stays cheap.
pub fn clip(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// The items, separated by commas.
pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(", ")
}

/// The clauses that are not empty, separated by semicolons.
pub fn clauses(clauses: impl IntoIterator<Item = String>) -> String {
    clauses.into_iter().filter(|each| !each.is_empty()).collect::<Vec<_>>().join("; ")
}

/// Names that people choose begin with a letter or a digit, so none reads as a flag or a formula.
pub fn check_name(what: &str, name: &str, forbidden: &[char]) -> Result<(), String> {
    const LENGTH: usize = 64;
    let is_bad = |letter: char| is_hidden(letter) || forbidden.contains(&letter);
    let is_trim = name.starts_with(char::is_alphanumeric) && !name.ends_with(' ');
    if is_trim && name.chars().count() <= LENGTH && !name.contains(is_bad) {
        return Ok(());
    }
    let without: String = forbidden.iter().map(|letter| format!(", and no `{letter}`")).collect();
    Err(format!(
        "`{}` cannot name a {what}; begin with a letter or a digit, and use at most {LENGTH} \
         printable characters{without}",
        reveal(&clip(name, LENGTH))
    ))
}

/// The line, from 1, that holds this byte of the text.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// What pasting leaves in a text, and nobody can see.
pub fn is_invisible(letter: char) -> bool {
    matches!(letter, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

/// Whether a reader could not tell that this letter is there, or could take it for a space.
pub fn is_hidden(letter: char) -> bool {
    // Unicode calls these marks, letters and symbols, though they are blank.
    let is_blank = matches!(
        letter,
        '\u{34f}' | '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}' | '\u{180b}'..='\u{180f}'
            | '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{ffa0}' | '\u{e0100}'..='\u{e01ef}'
    );
    match letter.is_ascii() {
        true => letter.is_ascii_control(),
        // After the first letter of a text, Rust escapes exactly those that it cannot print.
        false => is_blank || format!("a{letter}").escape_debug().count() > 2,
    }
}

/// The text, with each hidden letter spelled out.
pub fn reveal(text: &str) -> String {
    let shown = |letter: char| match is_hidden(letter) {
        true => letter.escape_unicode().to_string(),
        false => letter.to_string(),
    };
    text.chars().map(shown).collect()
}

/// Such as `U+200B`.
pub fn code_point(letter: char) -> String {
    format!("U+{:04X}", u32::from(letter))
}
