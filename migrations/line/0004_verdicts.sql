-- The verdict that stands for each unit, by the rule of a station's report: it is the last visit's,
-- unless that visit ended with neither a pass nor a fail, and changed and found nothing.
-- A body is canonical JSON, which begins with its action, so only a visit's ends need be parsed.
CREATE VIEW verdicts AS
SELECT DISTINCT ON (ending.unit) ending.unit, details ->> 'verdict' AS verdict,
    string_to_array(details ->> 'findings', E'\n') AS findings,
    details ->> 'accepted_by' AS accepted_by, station, ending.seq,
    least(greatest((parsed ->> 'time')::timestamptz, ending.earliest), ending.latest) AS ended
FROM entries AS ending
JOIN logs ON logs.id = ending.log
CROSS JOIN LATERAL (
    SELECT replace(replace(ending.body, '\\', '\u005c'), '\u0000', '�')::jsonb AS parsed
) AS body
CROSS JOIN LATERAL (SELECT coalesce(parsed -> 'details', '{}') AS details) AS own
WHERE ending.unit IS NOT NULL AND ending.body LIKE '{"action":"unit\_end"%' AND EXISTS (
    SELECT FROM entries WHERE log = ending.log AND seq = ending.seq AND kind = 'outcome'
        AND body LIKE '%"result":"ok"%'
)
ORDER BY ending.unit,
    CASE
        WHEN details ->> 'verdict' IN ('pass', 'fail') THEN true
        WHEN details ? 'findings' THEN NOT details ? 'changed'
        -- An older server does not say, so only the values show whether anything was changed.
        ELSE EXISTS (SELECT FROM results WHERE log = ending.log AND end_seq = ending.seq AND adjusted)
    END DESC,
    coalesce((
        SELECT max(earliest) FROM entries
        WHERE unit = ending.unit AND log = ending.log AND seq < ending.seq
            AND body LIKE '{"action":"unit\_begin"%'
    ), ending.earliest) DESC,
    ending.log DESC, ending.seq DESC;

-- `verdict` was that of the visit which gave the values, so a unit that failed later still showed a pass.
CREATE OR REPLACE VIEW final_values AS
SELECT last.unit, chip, simulated, mode, key AS field, value::integer, in_doubt, standing.verdict,
    last.station, device, last.seq, last.ended, standing.findings, last.verdict AS visit_verdict
FROM (
    SELECT DISTINCT ON (unit, chip, simulated, part, mode) *,
        bool_or(adjusted) OVER (PARTITION BY unit, chip, simulated, part) AS ever_adjusted
    FROM parts
    ORDER BY unit, chip, simulated, part, mode, adjusted DESC, began DESC NULLS LAST, seq DESC
) AS last
-- The limit keeps this a search for one unit.
LEFT JOIN LATERAL (SELECT * FROM verdicts WHERE unit = last.unit LIMIT 1) AS standing ON true
CROSS JOIN LATERAL jsonb_each_text(settings)
WHERE adjusted OR NOT ever_adjusted;
