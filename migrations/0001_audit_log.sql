-- The audit log. A record is two entries with one seq: its intent, synced before any byte goes
-- out, and its outcome. An intent with no outcome is in doubt.
CREATE TABLE entries (
    link       INTEGER PRIMARY KEY,  -- the place in the hash chain, from 1
    seq        INTEGER NOT NULL,
    kind       TEXT NOT NULL CHECK (kind = 'intent' OR kind = 'outcome'),
    request_id TEXT,
    body       TEXT NOT NULL,        -- canonical JSON
    hash       BLOB NOT NULL
) STRICT;

CREATE UNIQUE INDEX entries_by_seq ON entries (seq, kind);
CREATE UNIQUE INDEX entries_by_request_id ON entries (request_id) WHERE request_id IS NOT NULL;

CREATE TRIGGER entries_are_never_changed BEFORE UPDATE ON entries
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;

CREATE TRIGGER entries_are_never_removed BEFORE DELETE ON entries
BEGIN SELECT RAISE(ABORT, 'the audit log is append-only'); END;

-- Current state, such as each device's last values. It is written in the same transaction as
-- the entry that changes it, so that start-up never has to replay the log.
CREATE TABLE documents (
    key  TEXT PRIMARY KEY,
    body TEXT NOT NULL  -- JSON
) STRICT, WITHOUT ROWID;

-- The three tables below index the entries. They are filled in batches: as ordinary indexes
-- they would cost every write a page of flash for each key.
CREATE TABLE search_keys (
    key   TEXT NOT NULL,     -- such as 'device:deflection' or 'field:v_size'
    block INTEGER NOT NULL,  -- seq / 64
    bits  INTEGER NOT NULL,  -- bit seq % 64 is set if that record has the key
    PRIMARY KEY (key, block)
) STRICT, WITHOUT ROWID;

-- The clock may jump either way, so a time gives only bounds on seq.
CREATE TABLE search_minutes (
    minute    TEXT PRIMARY KEY,
    first_seq INTEGER NOT NULL,
    last_seq  INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE search_progress (
    seq    INTEGER NOT NULL,  -- records after this one are not indexed yet
    passes INTEGER NOT NULL   -- makes every pass a real write, so that it tests the disk
) STRICT;

INSERT INTO search_progress VALUES (0, 0);
