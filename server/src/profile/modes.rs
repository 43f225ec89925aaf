//! Tells the name of a video mode from other words.

use super::header::{self, Words};

const STANDARDS: &str = "pal ntsc secam cga ega mda vga svga xga sxga uxga qxga wxga";
/// What else a mode's name may have, beside numbers.
const PARTS: &str = "x h hz k khz p i b g m n at mode vesa mac text interlaced";

/// Whether it is surely a mode, such as `640x480@60`, `PAL`, `50 Hz`, `576i`, `16:9` or `Mode 2`.
pub(super) fn is_mode(text: &str) -> bool {
    let text = text.to_lowercase();
    let words = Words::of(&text);
    let tight = text.replace(char::is_whitespace, "");
    let digits =
        |side: &mut dyn Iterator<Item = char>| side.take_while(char::is_ascii_digit).count();
    let has_figure_before = |marks: &[char], least, least_after| {
        tight.match_indices(marks).any(|(at, mark)| {
            digits(&mut tight[..at].chars().rev()) >= least
                && digits(&mut tight[at + mark.len()..].chars()) >= least_after
        })
    };
    let is_marked = words.any(STANDARDS)
        || has_figure_before(&['x', '×', '*'], 3, 3)
        || has_figure_before(&['i', 'p'], 3, 0)
        || (words.any("hz khz mode") && text.contains(|letter: char| letter.is_ascii_digit()))
        || ["4:3", "16:9"].contains(&tight.as_str());
    is_marked && (words.0.is_empty() || words.only(&[STANDARDS, PARTS]))
}

/// The mode in a heading such as `800x600`, `Mode: text` or `modes."800x600"`.
pub(super) fn in_heading(heading: &str) -> Option<&str> {
    let named = heading.split_once([':', '=', '.']).filter(|(key, _)| {
        ["mode", "modes", "video mode"].contains(&key.trim().to_lowercase().as_str())
    });
    let mode = named.map_or(heading, |(_, mode)| mode).trim().trim_matches(['"', '\'']);
    (!mode.is_empty() && (named.is_some() || is_mode(mode))).then_some(mode)
}

/// The mode in a column's header, such as `800x600` or `Value, PAL (hex)`.
pub(super) fn in_header(header: &str) -> Option<String> {
    let is_part = |piece: &&str| {
        let others = [header::VALUE, header::HEX, header::DECIMAL, "dec code standard for in"];
        !piece.is_empty() && !Words::of(piece).only(&others)
    };
    let pieces = header.split(|letter: char| letter.is_whitespace() || "()[],".contains(letter));
    let rest = pieces.filter(is_part).collect::<Vec<_>>().join(" ");
    in_heading(&rest).map(str::to_owned)
}

/// Whether it stands where a mode would, and means all of them.
pub(super) fn is_every_mode(text: &str) -> bool {
    let words = Words::of(text);
    text == "*" || (words.any("all any common") && words.only(&["all any common to mode modes"]))
}

/// The name of one mode's profile. A profile's name cannot have `/` or `@`.
pub(crate) fn profile_name(name: &str, mode: &str) -> String {
    let parts = mode.split(|letter: char| letter.is_whitespace() || "/@".contains(letter));
    [name].into_iter().chain(parts.filter(|part| !part.is_empty())).collect::<Vec<_>>().join("-")
}
