-- jsonb cannot hold the NUL character, and a caller's text can, so it becomes U+FFFD. Each escaped
-- backslash is respelled first, or the text C:\u0000x would be taken to have one.
CREATE OR REPLACE VIEW records AS
SELECT station, intent.log, intent.seq, intent.unit, intent.arrived,
    least(greatest((parsed ->> 'time')::timestamptz, intent.earliest), intent.latest) AS time,
    parsed ->> 'device' AS device, parsed ->> 'action' AS action, parsed ->> 'caller' AS caller,
    parsed AS intent,
    replace(replace(outcome.body, '\\', '\u005c'), '\u0000', '�')::jsonb AS outcome
FROM entries AS intent
JOIN logs ON logs.id = intent.log
CROSS JOIN LATERAL (
    SELECT replace(replace(intent.body, '\\', '\u005c'), '\u0000', '�')::jsonb AS parsed
) AS body
LEFT JOIN entries AS outcome
    ON outcome.log = intent.log AND outcome.seq = intent.seq AND outcome.kind = 'outcome'
WHERE intent.kind = 'intent';
