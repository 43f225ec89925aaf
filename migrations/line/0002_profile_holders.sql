-- Stations keep copies of released profiles, and give back any that a failover has lost.

-- The stations that may have copies. An administrator deletes one that is gone for good.
CREATE TABLE profile_holders (
    station text PRIMARY KEY
);

-- The stations that have given back what was missing. It is unlogged so that it comes back empty
-- whenever commits may have been lost: after a crash, on a standby, and from a base backup.
CREATE UNLOGGED TABLE profile_returns (
    station        text PRIMARY KEY,
    server_started timestamptz NOT NULL,
    profiles_oid   oid NOT NULL  -- restoring a dump gives the table another
);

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
        EXECUTE 'GRANT SELECT, INSERT, UPDATE ON profile_holders, profile_returns TO ' || station_role;
    END LOOP;
END $$;
