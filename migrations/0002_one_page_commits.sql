-- An ordinary index costs each commit a page of flash, and so does a document. From here on most
-- commits only add to `entries`, and the other tables catch up in batches. The entries that they
-- have yet to take in are the tail. It is short, and a search reads all of it.
ALTER TABLE search_progress RENAME TO old_progress;

CREATE TABLE search_progress (
    link   INTEGER NOT NULL,  -- the tail is every entry after this one
    passes INTEGER NOT NULL   -- makes every pass a real write, so that it tests the disk
) STRICT;

-- `+link` makes SQLite read the small index by seq, and not the whole log.
INSERT INTO search_progress
SELECT coalesce(
    (SELECT min(+link) - 1 FROM entries WHERE seq > old_progress.seq),
    (SELECT max(link) FROM entries),
    0
), passes FROM old_progress;

DROP TABLE old_progress;

-- The links of each record's entries.
CREATE TABLE search_seqs (
    seq     INTEGER PRIMARY KEY,
    intent  INTEGER,
    outcome INTEGER
) STRICT;

INSERT INTO search_seqs
SELECT seq, max(link) FILTER (WHERE kind = 'intent'), max(link) FILTER (WHERE kind = 'outcome')
FROM entries WHERE +link <= (SELECT link FROM search_progress) GROUP BY seq;

DROP INDEX IF EXISTS entries_by_seq;

CREATE TABLE search_requests (
    request_id TEXT PRIMARY KEY,
    link       INTEGER NOT NULL  -- of the intent
) STRICT, WITHOUT ROWID;

INSERT OR IGNORE INTO search_requests
SELECT request_id, link FROM entries WHERE request_id IS NOT NULL ORDER BY request_id;

DROP INDEX IF EXISTS entries_by_request_id;

-- Small changes to documents, committed with this entry: JSON, a list of [key, offset, bytes
-- removed, text put in]. They are not hashed, and only those in the tail are still needed.
-- ALTER TABLE would make the same change, but would first read the whole log, and refuse one
-- with a damaged row.
PRAGMA writable_schema = ON;
UPDATE sqlite_schema SET sql = replace(sql, 'BLOB NOT NULL', 'BLOB NOT NULL, edits TEXT')
WHERE name = 'entries';
PRAGMA writable_schema = RESET;

-- The body has the edits of the entries up to this one.
ALTER TABLE documents ADD COLUMN link INTEGER NOT NULL DEFAULT 0;
