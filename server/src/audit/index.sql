-- Brings the search tables up to date. It is synced, so it also makes every outcome before it
-- safe from a power cut.
PRAGMA synchronous = FULL;
BEGIN IMMEDIATE;

WITH fresh AS MATERIALIZED (
    SELECT seq, jsonb(body) AS body FROM entries
    WHERE seq > (SELECT seq FROM search_progress) AND kind = 'intent' AND json_valid(body)
)
INSERT OR IGNORE INTO search_keys  -- an absent value makes a null key, which is ignored
SELECT 'device:' || (body ->> 'device'), seq FROM fresh
UNION ALL SELECT 'field:' || (body ->> '$.details.field'), seq FROM fresh
UNION ALL SELECT 'field:' || (value ->> 'field'), seq FROM fresh, json_each(body, '$.changes');

INSERT INTO search_minutes
SELECT substr(body ->> 'time', 1, 16) AS minute, min(seq), max(seq) FROM entries
WHERE seq > (SELECT seq FROM search_progress) AND kind = 'intent' AND json_valid(body)
GROUP BY minute HAVING minute IS NOT NULL
ON CONFLICT DO UPDATE SET last_seq = excluded.last_seq;

UPDATE search_progress SET seq = (SELECT coalesce(max(seq), 0) FROM entries), passes = passes + 1;
COMMIT;
