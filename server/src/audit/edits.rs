//! Small changes to documents, which travel in an entry's row so as to need no page of their own.
//!
//! A Set changes a few characters of its device's saved state. Whoever reads a document applies
//! the tail's edits to it, and each pass of the index writes them into it.

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

/// An edit stays in the file for ever, so a larger change rewrites the document instead.
const LONGEST: usize = 64;
/// How the keys of devices' saved states begin. No other document is edited, so damage to an edit
/// cannot cost a profile.
const EDITED: [&str; 2] = ["device/", "simulated/"];

/// The document's key, an offset in its body, the bytes removed there, and the text put in.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Edit(String, usize, usize, String);

impl Edit {
    /// What turns `old` into `new`, if that is small.
    pub fn between(key: &str, old: &str, new: &str) -> Option<Self> {
        is_edited(key.as_bytes()).then_some(())?;
        let same = |(old, new): &(u8, u8)| old == new;
        let start = old.bytes().zip(new.bytes()).take_while(same).count();
        let (old, new) = (old.get(start..)?, new.get(start..)?);
        let end = old.bytes().rev().zip(new.bytes().rev()).take_while(same).count();
        let text = new.get(..new.len() - end).filter(|text| text.len() <= LONGEST)?;
        Some(Self(key.into(), start, old.len() - end, text.into()))
    }
}

fn is_edited(key: &[u8]) -> bool {
    EDITED.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
}

/// The edits in the tail.
pub(super) struct Edits {
    /// The tail begins after this link.
    after: i64,
    /// With the links of their entries, oldest first.
    list: Vec<(i64, Edit)>,
    /// The link of the last entry whose edits cannot be read, or else `after`.
    damaged: i64,
}

impl Edits {
    pub fn after(link: i64) -> Self {
        Self { after: link, list: Vec::new(), damaged: link }
    }

    /// Takes an entry's column.
    pub fn add(&mut self, link: i64, column: &[u8]) {
        match serde_json::from_slice::<Vec<Edit>>(column) {
            Ok(edits) => self.list.extend(edits.into_iter().map(|edit| (link, edit))),
            Err(error) => {
                tracing::error!(link, %error, "a change to a device's saved state is damaged");
                self.damaged = link;
            }
        }
    }

    /// Brings up to date a body that was written at the link `written`. If that cannot be done for
    /// certain, the body is emptied, so that older values cannot pass for current.
    pub fn apply(&self, key: &[u8], written: i64, body: &mut Vec<u8>) {
        // A document's first change in a tail is written whole, so no older one has any edits.
        if is_edited(key) && (self.after..self.damaged).contains(&written) {
            return body.clear();
        }
        let is_own = |(link, edit): &&(i64, Edit)| *link > written && edit.0.as_bytes() == key;
        for (_, Edit(_, start, removed, text)) in self.list.iter().filter(is_own) {
            match start.checked_add(*removed).filter(|&end| end <= body.len()) {
                Some(end) => drop(body.splice(*start..end, text.bytes())),
                None => return body.clear(),
            }
        }
    }
}

/// Writes the edits after the link `after` into their documents. It runs inside a transaction.
pub(super) fn write_in(connection: &Connection, after: i64) -> rusqlite::Result<()> {
    let (mut edits, mut last) = (Edits::after(after), None);
    let sql = "SELECT link, edits FROM entries WHERE link > ? AND edits IS NOT NULL ORDER BY link";
    let mut tail = connection.prepare_cached(sql)?;
    let mut rows = tail.query([after])?;
    while let Some(row) = rows.next()? {
        edits.add(*last.insert(row.get(0)?), row.get_ref(1)?.as_bytes().unwrap_or_default());
    }
    let Some(last) = last else { return Ok(()) };

    let mut read = connection.prepare_cached(
        "SELECT CAST(key AS BLOB), link, CAST(body AS BLOB) FROM documents \
         WHERE key BETWEEN ?1 AND ?1 || char(0x10ffff) AND link >= ?2 AND link < ?3",
    )?;
    let mut write = connection.prepare_cached(
        "UPDATE documents SET body = CAST(? AS TEXT), link = ? WHERE key = CAST(? AS TEXT)",
    )?;
    for prefix in EDITED {
        let found = read.query_map((prefix, after, last), |row| row.try_into())?;
        for (key, written, mut body) in found.collect::<Result<Vec<(Vec<u8>, _, _)>, _>>()? {
            edits.apply(&key, written, &mut body);
            write.execute((body, last, key))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn an_edit_gives_the_new_body_exactly(old in "[aabéèɩ\"]{0,8}", new in "[aabéèɩ\"]{0,8}") {
            let edit = Edit::between("device/a", &old, &new);
            prop_assert!(edit.is_some() || !(old.is_ascii() && new.is_ascii()));
            if let Some(edit) = edit {
                let (mut edits, mut body) = (Edits::after(0), old.into_bytes());
                edits.add(1, crate::audit::json(&[edit]).as_bytes());
                edits.apply(b"device/a", 0, &mut body);
                prop_assert_eq!(body, new.into_bytes());
            }
        }
    }

    #[test]
    fn only_a_documents_own_later_edits_apply_and_one_that_does_not_fit_empties_it() {
        let mut edits = Edits::after(0);
        edits.add(4, br#"[["a",0,1,"x"]]"#);
        edits.add(6, br#"[["b",0,1,"y"],["a",2,1,"z"]]"#);
        for (written, old, new) in
            [(3, "123", "x2z"), (4, "123", "12z"), (6, "1", "1"), (4, "1", "")]
        {
            let mut body = old.into();
            edits.apply(b"a", written, &mut body);
            assert_eq!(body, new.as_bytes());
        }
        assert_eq!(Edit::between("device/a", "", &"x".repeat(LONGEST + 1)), None);
        assert_eq!(Edit::between("profile/a", "", "x"), None);
    }

    #[test]
    fn unreadable_edits_empty_only_the_saved_states_that_they_may_have_changed() {
        let mut edits = Edits::after(3);
        edits.add(6, b"?");
        let is_kept = |key: &str, written| {
            let mut body = b"1".to_vec();
            edits.apply(key.as_bytes(), written, &mut body);
            body == b"1"
        };
        let kept = [2, 3, 5, 6].map(|written| is_kept("device/a", written));
        assert_eq!((kept, is_kept("profile/a", 5)), ([true, false, false, true], true));
    }
}
