-- Leaves the database as CREATE DATABASE made it. It runs in the transaction that loads a copy, so
-- the old contents stay until the new ones are whole.

DO $$
DECLARE
    is_node CONSTANT boolean := to_regclass('chorus.known_globals') IS NOT NULL;
    command text;
BEGIN
    PERFORM pg_terminate_backend(pid) FROM (
        SELECT DISTINCT pid FROM pg_locks JOIN pg_stat_activity USING (pid)
        WHERE datname = current_database() AND backend_type = 'client backend'
            AND relation >= 16384 AND pid <> pg_backend_pid()) holders;

    FOR command IN
        SELECT format('DROP EVENT TRIGGER %I', evtname) FROM pg_event_trigger t
        WHERE NOT EXISTS (
            SELECT FROM pg_depend
            WHERE classid = 'pg_event_trigger'::regclass AND objid = t.oid AND deptype = 'e')
    LOOP
        EXECUTE command;
    END LOOP;

    -- The roles and grants that were the cluster's. Others on this server are left alone.
    CREATE TEMPORARY TABLE former_globals (kind text, key jsonb) ON COMMIT DROP;
    IF is_node THEN
        PERFORM chorus.fence(), chorus.drop_leftover_roles();
        INSERT INTO pg_temp.former_globals SELECT kind, key FROM chorus.known_globals;
    END IF;

    FOR command IN
        SELECT format('DROP EXTENSION IF EXISTS %I CASCADE', extname) FROM pg_extension
        WHERE extname <> 'plpgsql'
        UNION ALL
        SELECT format('DROP SCHEMA IF EXISTS %I CASCADE', nspname) FROM pg_namespace
        WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
    LOOP
        EXECUTE command;
    END LOOP;

    -- What belongs to no schema. Objects that initdb made have low numbers.
    FOR command IN
        SELECT format('DROP PUBLICATION %I', pubname) FROM pg_publication
        UNION ALL
        SELECT format('DROP FOREIGN DATA WRAPPER %I CASCADE', fdwname) FROM pg_foreign_data_wrapper
        UNION ALL
        SELECT format('DROP CAST (%s AS %s) CASCADE', castsource::regtype, casttarget::regtype)
        FROM pg_cast WHERE oid >= 16384
        UNION ALL
        SELECT format('DROP ACCESS METHOD %I CASCADE', amname) FROM pg_am WHERE oid >= 16384
        UNION ALL
        SELECT format('DROP LANGUAGE %I CASCADE', lanname) FROM pg_language
        WHERE oid >= 16384 AND lanname <> 'plpgsql'
    LOOP
        EXECUTE command;
    END LOOP;
    DELETE FROM pg_shdepend
    WHERE classid = 'pg_default_acl'::regclass
        AND dbid = (SELECT oid FROM pg_database WHERE datname = current_database());
    DELETE FROM pg_default_acl;

    CREATE SCHEMA public AUTHORIZATION pg_database_owner;
    GRANT USAGE ON SCHEMA public TO PUBLIC;
    COMMENT ON SCHEMA public IS 'standard public schema';
END
$$;
