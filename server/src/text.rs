//! Small pieces of the wording of errors.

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
    name.chars()
        .filter(|&letter| !letter.is_whitespace() && !matches!(letter, '_' | '-'))
        .flat_map(char::to_lowercase)
        .collect()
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
