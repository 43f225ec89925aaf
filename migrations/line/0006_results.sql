-- A summary of each unit, which any station works out from the entries. To have them all made again:
--   UPDATE summary_progress SET links = '{}';
CREATE TABLE summaries (
    unit    text COLLATE "C" PRIMARY KEY,
    -- In microseconds since 1970: the time of its verdict, and bounds on those of its visits.
    time    bigint NOT NULL,
    first   bigint NOT NULL,
    last    bigint NOT NULL,
    summary bytea NOT NULL,  -- for stations
    visits  jsonb NOT NULL   -- the same, for the views
);

CREATE INDEX summaries_by_time ON summaries (time, unit);
CREATE INDEX summaries_by_last ON summaries (last);

-- The names and limits of a visit's values, which most units share.
CREATE TABLE summary_layouts (
    id      bigint PRIMARY KEY,
    layout  bytea NOT NULL,
    columns jsonb NOT NULL
);

-- One row: for each log, the link that the summaries go up to.
CREATE TABLE summary_progress (links jsonb NOT NULL);
INSERT INTO summary_progress VALUES ('{}');

CREATE VIEW summary_visits AS
SELECT unit, place::integer, visit.*, ended_at, (ended_at AT TIME ZONE 'UTC')::date AS day
FROM summaries, jsonb_array_elements(visits) WITH ORDINALITY AS each (body, place),
    jsonb_to_record(body) AS visit (station text, model text, version integer, released boolean,
        ending text, verdict text, decides boolean, has_ended boolean, time bigint, millis bigint,
        step text, mode text, cause text, findings integer, finding text, layout bigint,
        "values" jsonb),
    LATERAL (SELECT 'epoch'::timestamptz + visit.time * interval '1 microsecond' AS ended_at) AS at;

CREATE VIEW visit_results AS
SELECT unit, place, station, model, nullif(version, 0) AS version, released, has_ended, ending,
    verdict, findings, ended_at AS time, millis / 1000.0::float8 AS seconds, step AS failed_step,
    mode AS failed_mode, cause
FROM summary_visits;

CREATE VIEW unit_results AS
SELECT unit, verdict, findings, station, model, nullif(version, 0) AS version, released, has_ended,
    ending, ended_at AS time, step AS failed_step, mode AS failed_mode, cause
FROM summary_visits WHERE decides;

CREATE VIEW daily_yield AS
WITH judged AS (
    SELECT day, model, unit, bool_or(ending = 'failed') AS has_failed,
        (array_agg(ending ORDER BY place DESC))[1] = 'passed' AS has_passed,
        (array_agg(findings ORDER BY place DESC))[1] > 0 AS has_findings,
        min(place) = min(min(place)) OVER (PARTITION BY model, unit) AS is_new
    FROM summary_visits WHERE ending IN ('passed', 'failed') GROUP BY day, model, unit
), of_units AS (
    SELECT day, model, count(*) AS units, count(*) FILTER (WHERE has_passed) AS passed,
        count(*) FILTER (WHERE has_passed AND has_findings) AS with_findings,
        count(*) FILTER (WHERE is_new) AS new_units,
        count(*) FILTER (WHERE is_new AND NOT has_failed) AS first_time
    FROM judged GROUP BY day, model
), of_visits AS (
    SELECT day, model, count(*) FILTER (WHERE ending = 'station_fault') AS station_faults,
        count(*) FILTER (WHERE ending = 'aborted') AS aborts,
        count(*) FILTER (WHERE ending IS NULL) AS without_verdict,
        percentile_cont(0.5) WITHIN GROUP (ORDER BY millis) FILTER (WHERE ending = 'passed') / 1000
            AS median_seconds
    FROM summary_visits WHERE has_ended GROUP BY day, model
)
SELECT day, model, coalesce(units, 0) AS units, coalesce(passed, 0) AS passed,
    coalesce(with_findings, 0) AS passed_with_findings, coalesce(new_units, 0) AS new_units,
    coalesce(first_time, 0) AS passed_first_time,
    first_time::float8 / nullif(new_units, 0) AS first_pass_yield,
    passed::float8 / units AS final_yield, station_faults, aborts, without_verdict, median_seconds
FROM of_visits LEFT JOIN of_units USING (day, model);

CREATE VIEW daily_failures AS
SELECT day, model, ending, step, mode, finding, count(*) AS visits
FROM summary_visits WHERE ending IN ('failed', 'station_fault')
GROUP BY day, model, ending, step, mode, finding;

CREATE VIEW visit_measurements AS
SELECT visit.unit, place, station, model, ended_at AS time, name, laid_out.mode,
    laid_out.unit AS measured_in, (visit."values" ->> (number::integer - 1))::float8 AS value,
    low, high
FROM summary_visits AS visit JOIN summary_layouts ON summary_layouts.id = visit.layout,
    ROWS FROM (jsonb_to_recordset(columns) AS (name text, mode text, unit text, low float8, high float8))
        WITH ORDINALITY AS laid_out (name, mode, unit, low, high, number);

CREATE VIEW daily_spread AS
SELECT day, model, name, mode, measured_in, units, lowest, mean, highest, deviation, low, high,
    out_of_limits, limits_changed,
    CASE WHEN NOT limits_changed AND lowest < highest
        THEN least(mean - low, high - mean) / nullif(3 * deviation, 0)
    END AS cpk
FROM (
    SELECT day, model, name, mode, measured_in, count(*) AS units, min(value) AS lowest,
        avg(value) AS mean, max(value) AS highest, stddev_samp(value) AS deviation,
        (array_agg(low ORDER BY time DESC))[1] AS low, (array_agg(high ORDER BY time DESC))[1] AS high,
        count(*) FILTER (WHERE value < low OR value > high) AS out_of_limits,
        count(DISTINCT ARRAY[low, high]) > 1 AS limits_changed
    FROM (
        SELECT DISTINCT ON (day, model, name, mode, measured_in, unit)
            (time AT TIME ZONE 'UTC')::date AS day, *
        FROM visit_measurements ORDER BY day, model, name, mode, measured_in, unit, place DESC
    ) AS last
    GROUP BY day, model, name, mode, measured_in
) AS spread;

-- Stations with roles of their own must go on working, whichever of them runs this.
DO $$
DECLARE
    station_role text;
BEGIN
    FOR station_role IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner)))
        WHERE oid = 'logs'::regclass AND privilege_type = 'INSERT'
    LOOP
        EXECUTE 'GRANT SELECT, INSERT, UPDATE ON summaries, summary_layouts, summary_progress TO '
            || station_role;
    END LOOP;
END $$;
