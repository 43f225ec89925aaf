-- Each read of a unit's EEPROM, and each write that may have reached it. A body is canonical JSON,
-- which begins with its action, so only these need be parsed.
CREATE VIEW eeprom_records AS
SELECT intent.unit, parsed ->> 'chip' AS part, parsed #>> '{details,address}' AS address,
    parsed ? 'simulated' AS simulated, coalesce(parsed #>> '{details,twin}', '') AS twin,
    station, parsed ->> 'device' AS eeprom, intent.log, intent.seq,
    least(greatest((parsed ->> 'time')::timestamptz, intent.earliest), intent.latest) AS time,
    -- Only the beginning of a visit has a time that holds through an outage.
    greatest(intent.earliest, (
        SELECT max(earliest) FROM entries
        WHERE unit = intent.unit AND log = intent.log AND seq < intent.seq
            AND body LIKE '{"action":"unit\_begin"%'
    )) AS earliest,
    parsed ->> 'action' AS action, parsed #>> '{details,map}' AS map,
    (parsed #>> '{details,values}')::jsonb AS stored_values,
    (parsed #>> '{details,bits}')::jsonb AS bits,
    coalesce(outcome.body LIKE '%"result":"ok"%', false) AS is_done,
    decode(parsed #>> '{details,before}', 'hex') AS before,
    decode(substring(outcome.body FROM '"registers":"([0-9a-f]+)"'), 'hex') AS after
FROM entries AS intent
JOIN logs ON logs.id = intent.log
CROSS JOIN LATERAL (
    SELECT replace(replace(intent.body, '\\', '\u005c'), '\u0000', '�')::jsonb AS parsed
) AS body
LEFT JOIN entries AS outcome
    ON outcome.log = intent.log AND outcome.seq = intent.seq AND outcome.kind = 'outcome'
WHERE intent.unit IS NOT NULL AND coalesce(outcome.body, '') NOT LIKE '%"result":"refused"%'
    AND (intent.body LIKE '{"action":"eeprom\_%' OR intent.body LIKE '{"action":"unit\_program"%');

-- `bits` lists locations, each with a mask.
CREATE FUNCTION same_bits(bits jsonb, one bytea, other bytea) RETURNS boolean LANGUAGE sql IMMUTABLE
AS $$
    SELECT bool_and((get_byte(one, at) # get_byte(other, at)) & (own ->> 1)::integer = 0)
    FROM jsonb_array_elements(bits) AS own, LATERAL (SELECT (own ->> 0)::integer AS at) AS place
    WHERE at < least(length(one), length(other))
$$;

-- How each unit's EEPROM stands, by the rule of a station's report. Stations may have other names
-- for one EEPROM, so it is known by its part and its address, and by its name only if it has a twin.
CREATE VIEW eeproms AS
SELECT last.unit, last.part, last.address, last.simulated, CASE
        WHEN torn.seq IS NOT NULL THEN 'half_written'
        WHEN program.stored_values IS NULL THEN 'not_programmed'
        -- `final_values` has nothing from a visit until it ends.
        WHEN (
            SELECT bound.body LIKE '{"action":"unit\_begin"%' FROM entries AS bound
            WHERE bound.unit = last.unit AND bound.log = last.log AND (
                bound.body LIKE '{"action":"unit\_end"%'
                OR (bound.body LIKE '{"action":"unit\_begin"%' AND bound.seq < last.seq)
            ) AND EXISTS (
                SELECT FROM entries WHERE log = bound.log AND seq = bound.seq AND kind = 'outcome'
                    AND body LIKE '%"result":"ok"%'
            )
            ORDER BY bound.seq DESC LIMIT 1
        ) THEN 'on_bench'
        WHEN EXISTS (
            WITH final AS MATERIALIZED (
                SELECT chip, device, mode, field, value, in_doubt, ended, seq
                FROM final_values WHERE unit = last.unit AND simulated = last.simulated
            )
            SELECT FROM jsonb_to_recordset(program.stored_values)
                AS stored (chip text, device text, mode text, field text, code integer)
            WHERE EXISTS (
                SELECT FROM final
                WHERE in_doubt AND chip = stored.chip AND device = coalesce(stored.device, device)
            ) OR (
                -- Values with no mode are only where any later modes started from.
                SELECT bool_and(value = code) FILTER (WHERE mode <> '' OR age = 1)
                FROM (
                    SELECT *, rank() OVER (ORDER BY ended DESC, seq DESC) AS age FROM final
                    WHERE (final.chip, final.field) = (stored.chip, stored.field)
                        AND final.device = coalesce(stored.device, final.device)
                        AND final.mode = coalesce(stored.mode, final.mode)
                ) AS sources
            ) IS NOT TRUE
        ) THEN 'outdated'
        ELSE 'current'
    END AS state,
    program.map, last.station, last.eeprom, last.seq, last.time
FROM (
    SELECT DISTINCT ON (unit, part, address, simulated, twin) * FROM eeprom_records
    WHERE action <> 'eeprom_read'
    ORDER BY unit, part, address, simulated, twin, earliest DESC, log DESC, seq DESC
) AS last
-- A write that failed and changed nothing leaves the part as whole, or as torn, as it was.
LEFT JOIN LATERAL (
    SELECT seq, is_done FROM eeprom_records
    WHERE (unit, part, address, simulated, twin)
        = (last.unit, last.part, last.address, last.simulated, last.twin)
        AND action <> 'eeprom_read' AND (is_done OR after IS DISTINCT FROM before)
    ORDER BY earliest DESC, log DESC, seq DESC LIMIT 1
) AS torn ON NOT torn.is_done
-- A restore can bring back what an earlier programming left.
LEFT JOIN LATERAL (
    SELECT map, stored_values, bits FROM eeprom_records
    WHERE (unit, part, address, simulated, twin)
        = (last.unit, last.part, last.address, last.simulated, last.twin)
        AND action = 'unit_program' AND is_done AND (
            after = last.after OR (last.action = 'eeprom_restore' AND same_bits(bits, after, last.after))
        )
    ORDER BY earliest DESC, log DESC, seq DESC LIMIT 1
) AS program ON torn.seq IS NULL AND (
    -- A later read may show that it has been altered. The set itself may change any other bit.
    SELECT same_bits(program.bits, after, last.after) FROM eeprom_records
    WHERE (unit, part, address, simulated, twin)
        = (last.unit, last.part, last.address, last.simulated, last.twin)
        AND is_done AND (earliest, log, seq) > (last.earliest, last.log, last.seq)
    ORDER BY earliest DESC, log DESC, seq DESC LIMIT 1
) IS NOT FALSE;
