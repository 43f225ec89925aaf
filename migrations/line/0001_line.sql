-- The line's database. docs/line.md describes the views, which are what other programs should use.
-- Stations are upgraded one by one, so a later migration may only add.

-- One row for each audit log that a station has had. Every time in it is by this server's clock.
CREATE TABLE logs (
    id           integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    station      text NOT NULL,
    -- Where the copy ends, which anchors the station's hash chain.
    link         bigint NOT NULL DEFAULT 0,
    seq          bigint NOT NULL DEFAULT 0,
    hash         bytea NOT NULL DEFAULT decode(repeat('00', 32), 'hex'),
    -- Everything that the station recorded before this has arrived.
    complete_at  timestamptz NOT NULL DEFAULT '-infinity',
    -- The server process that forwards it. Empty once that has shut down with nothing left to send.
    instance     text NOT NULL DEFAULT '',
    last_contact timestamptz NOT NULL DEFAULT '-infinity',
    address      text NOT NULL DEFAULT '',
    devices      jsonb NOT NULL DEFAULT '[]',
    backlog      bigint NOT NULL DEFAULT 0,
    problem      text NOT NULL DEFAULT '',
    -- Why the station went on with another log.
    retired      text
) WITH (fillfactor = 50);

CREATE UNIQUE INDEX logs_in_use ON logs (station) WHERE retired IS NULL;

-- Each station's entries, exactly as they were hashed. A log that grew from a backup of an earlier
-- one has only the entries after they part. A foreign key would cost a lookup for each row.
CREATE TABLE entries (
    log      integer NOT NULL,
    link     bigint NOT NULL,
    seq      bigint NOT NULL,
    kind     text NOT NULL,
    unit     text,
    -- For an intent: it was made between these two.
    earliest timestamptz,
    latest   timestamptz,
    arrived  timestamptz NOT NULL DEFAULT statement_timestamp(),
    body     text NOT NULL,
    hash     bytea NOT NULL,
    PRIMARY KEY (log, link)
);

CREATE INDEX outcomes_by_seq ON entries (log, seq) WHERE kind = 'outcome';
CREATE INDEX entries_by_unit ON entries (unit) WHERE unit IS NOT NULL;

-- What a visit left each chip with, in each video mode. The station works it out as it forwards.
CREATE TABLE results (
    log       integer NOT NULL REFERENCES logs,
    unit      text NOT NULL,
    device    text NOT NULL,
    chip      text NOT NULL,
    simulated boolean NOT NULL,
    mode      text NOT NULL,
    settings  jsonb NOT NULL,
    adjusted  boolean NOT NULL,  -- false if they are only the defaults
    in_doubt  boolean NOT NULL,
    verdict   text,
    seq       bigint NOT NULL,
    begin_seq bigint NOT NULL,
    end_seq   bigint NOT NULL,
    ended     timestamptz NOT NULL,
    PRIMARY KEY (log, end_seq, chip, simulated, mode)
);

CREATE INDEX results_by_unit ON results (unit);

-- Servers that were turned away.
CREATE TABLE conflicts (
    station    text NOT NULL,
    instance   text NOT NULL,
    address    text NOT NULL,
    cause      text NOT NULL,
    first_seen timestamptz NOT NULL DEFAULT now(),
    last_seen  timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (station, instance)
);

CREATE TABLE profiles (
    name     text NOT NULL,
    version  integer NOT NULL,
    station  text NOT NULL,
    released timestamptz NOT NULL DEFAULT now(),
    body     text NOT NULL,  -- JSON
    PRIMARY KEY (name, version)
);

CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql
AS $$ BEGIN RAISE EXCEPTION '% is append-only', TG_TABLE_NAME; END $$;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON entries
EXECUTE FUNCTION refuse_change();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON profiles
EXECUTE FUNCTION refuse_change();

-- A running station makes contact twice a second.
CREATE FUNCTION is_recent(contact timestamptz) RETURNS boolean LANGUAGE sql STABLE
AS $$ SELECT contact > now() - interval '3 seconds' $$;

CREATE VIEW stations AS
SELECT station, address, devices, backlog, seq, nullif(last_contact, '-infinity') AS last_contact,
    CASE
        WHEN instance <> '' AND is_recent(last_contact) THEN 'online'
        WHEN cause IS NOT NULL THEN 'conflict'
        WHEN instance = '' THEN 'stopped'
        ELSE 'silent'
    END AS state,
    coalesce(cause, nullif(problem, '')) AS problem
FROM logs LEFT JOIN LATERAL (
    SELECT format('the server at %s is turned away: %s', address, cause) AS cause FROM conflicts
    WHERE station = logs.station AND is_recent(last_seen)
        AND (instance <> logs.instance OR last_seen > last_contact)
    LIMIT 1
) AS conflict ON true
WHERE retired IS NULL;

-- jsonb cannot hold the NUL character, and a caller's text can.
CREATE VIEW records AS
SELECT station, intent.log, intent.seq, intent.unit, intent.arrived,
    least(greatest((parsed ->> 'time')::timestamptz, intent.earliest), intent.latest) AS time,
    parsed ->> 'device' AS device, parsed ->> 'action' AS action, parsed ->> 'caller' AS caller,
    parsed AS intent, replace(outcome.body, '\u0000', '\ufffd')::jsonb AS outcome
FROM entries AS intent
JOIN logs ON logs.id = intent.log
CROSS JOIN LATERAL (SELECT replace(intent.body, '\u0000', '\ufffd')::jsonb AS parsed) AS body
LEFT JOIN entries AS outcome
    ON outcome.log = intent.log AND outcome.seq = intent.seq AND outcome.kind = 'outcome'
WHERE intent.kind = 'intent';

CREATE VIEW measurements AS
SELECT records.unit, station, seq, time, coalesce(intent ->> 'mode', '') AS mode, name, value,
    each.unit AS measured_in, low, high
FROM records, jsonb_to_recordset(intent -> 'measurements')
    AS each (name text, value float8, unit text, low float8, high float8)
WHERE outcome ->> 'result' IS DISTINCT FROM 'refused';

-- A chip is the same chip whatever a station calls it, unless the unit has two of a kind.
-- Visits are in the order of their beginnings, which may be in the log that a backup came from.
CREATE VIEW parts AS
SELECT results.*, station, CASE WHEN EXISTS (
    SELECT FROM results AS one JOIN results AS other USING (unit, chip, log)
    WHERE unit = results.unit AND chip = results.chip AND one.device < other.device
        AND one.begin_seq < other.end_seq AND other.begin_seq < one.end_seq
) THEN device ELSE '' END AS part, (
    SELECT max(earliest) FROM entries JOIN logs AS source ON source.id = entries.log
    WHERE unit = results.unit AND source.station = logs.station AND CASE
        WHEN log = results.log THEN entries.seq <= begin_seq
        ELSE log < results.log AND entries.seq = begin_seq
    END
) AS began
FROM results JOIN logs ON logs.id = results.log;

CREATE VIEW final_values AS
SELECT unit, chip, simulated, mode, key AS field, value::integer, in_doubt, verdict, station,
    device, seq, ended
FROM (
    SELECT DISTINCT ON (unit, chip, simulated, part, mode) *,
        bool_or(adjusted) OVER (PARTITION BY unit, chip, simulated, part) AS ever_adjusted
    FROM parts
    ORDER BY unit, chip, simulated, part, mode, adjusted DESC, began DESC NULLS LAST, seq DESC
) AS last, jsonb_each_text(settings)
WHERE adjusted OR NOT ever_adjusted;

CREATE VIEW control_spread AS
SELECT station, day, device, chip, simulated, mode, key AS field, count(*) AS units,
    min(value::integer) AS lowest, avg(value::float8) AS mean, max(value::integer) AS highest,
    stddev_samp(value::float8) AS deviation,
    avg(value::float8) - lag(avg(value::float8))
        OVER (PARTITION BY station, device, chip, simulated, mode, key ORDER BY day) AS drift
FROM (
    SELECT DISTINCT ON (station, day, device, chip, simulated, mode, unit)
        station, (ended AT TIME ZONE 'UTC')::date AS day, device, chip, simulated, mode, settings
    FROM results JOIN logs ON logs.id = results.log
    WHERE adjusted AND verdict IS DISTINCT FROM 'abort'
    ORDER BY station, day, device, chip, simulated, mode, unit, log DESC, end_seq DESC
) AS last, jsonb_each_text(settings)
GROUP BY station, day, device, chip, simulated, mode, key;
