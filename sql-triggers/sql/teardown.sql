-- Removes all that setup installed. The triggers on users' tables go with their functions.

SELECT chorus.fence();
SELECT chorus.before_teardown();
DROP EVENT TRIGGER chorus_protect_functions;
DROP SCHEMA chorus_tables, chorus CASCADE;

DO $$
BEGIN
    EXECUTE format('ALTER ROLE chorus_applier IN DATABASE %I RESET ALL', current_database());
    IF EXISTS (SELECT FROM pg_database, aclexplode(datacl)
               WHERE datname = current_database() AND grantee = 'chorus_applier'::regrole) THEN
        EXECUTE format('REVOKE ALL ON DATABASE %I FROM chorus_applier', current_database());
    END IF;
    -- The role stays while another database on this server is set up.
    IF NOT EXISTS (SELECT FROM pg_shdepend
                   WHERE refclassid = 'pg_authid'::regclass AND refobjid = 'chorus_applier'::regrole) THEN
        DROP ROLE chorus_applier;
    END IF;
END
$$;
