-- The search keys of the intents in `chosen`. An absent value makes a null key.
SELECT 'device:' || (body ->> 'device') AS key, seq FROM chosen
UNION ALL SELECT 'caller:' || (body ->> 'caller'), seq FROM chosen
UNION ALL SELECT 'unit:' || (body ->> 'unit'), seq FROM chosen
UNION ALL SELECT 'field:' || (body ->> '$.details.field'), seq FROM chosen
UNION ALL SELECT 'field:' || (value ->> 'field'), seq FROM chosen, json_each(body, '$.changes')
