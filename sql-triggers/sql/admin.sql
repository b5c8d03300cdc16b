-- Recovery, housekeeping, and the node's questions about its database.

-- The unlogged tables that a crash has emptied, if they held rows.
CREATE FUNCTION chorus.lost_tables() RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT string_agg(rel::text, ', ' ORDER BY rel::text) FROM chorus.replicated r
    WHERE relpersistence = 'u' AND r.rel IN (SELECT rel FROM chorus.filled)
        AND NOT EXISTS (SELECT FROM chorus.secret));

-- Voids the secret and the password of any earlier run.
CREATE FUNCTION chorus.take_over(secret bytea, verifier text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM chorus.secret;
    INSERT INTO chorus.secret VALUES (sha256(take_over.secret));
    EXECUTE format(
        'ALTER ROLE chorus_applier LOGIN NOSUPERUSER NOCREATEDB NOCREATEROLE NOREPLICATION
         NOBYPASSRLS CONNECTION LIMIT -1 VALID UNTIL ''infinity'' PASSWORD %L', verifier);
    IF NOT has_database_privilege('chorus_applier', current_database(), 'CONNECT') THEN
        EXECUTE format('GRANT CONNECT ON DATABASE %I TO chorus_applier', current_database());
    END IF;
END
$$;

-- Returns whether the backend was gone within 30 seconds.
CREATE FUNCTION chorus.end_backend(target int) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    deadline CONSTANT timestamptz := clock_timestamp() + interval '30 seconds';
BEGIN
    WHILE clock_timestamp() < deadline LOOP
        PERFORM pg_stat_clear_snapshot();
        PERFORM pg_terminate_backend(pid) FROM pg_stat_get_activity(target);
        IF NOT FOUND THEN
            RETURN true;
        END IF;
        PERFORM pg_sleep(0.005);
    END LOOP;
    RETURN false;
END
$$;

-- Ends every backend that could still commit a position. Returns one that would not end, or null.
CREATE FUNCTION chorus.fence() RETURNS int
LANGUAGE plpgsql AS $$
DECLARE
    targets CONSTANT int[] := ARRAY(
        SELECT pid FROM pg_stat_activity
        WHERE datname = current_database() AND backend_type = 'client backend'
            AND pid <> pg_backend_pid() AND (
                usename = 'chorus_applier' OR pid IN (
                    SELECT pid FROM pg_locks
                    WHERE relation IN ('chorus.guard'::regclass, 'chorus.positions'::regclass)
                        AND mode = 'RowExclusiveLock')));
BEGIN
    PERFORM pg_terminate_backend(pid) FROM unnest(targets) pid;
    RETURN (SELECT min(pid) FROM unnest(targets) pid WHERE NOT chorus.end_backend(pid));
END
$$;

CREATE FUNCTION chorus.blockers(waiters int[]) RETURNS TABLE (pid int, has_written boolean)
LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
        SELECT a.pid, a.backend_xid IS NOT NULL
        FROM (SELECT DISTINCT unnest(pg_blocking_pids(waiter)) FROM unnest(waiters) waiter) b (pid),
             pg_stat_get_activity(b.pid) a;
END
$$;

-- Gives back the space that a large transaction took, at a moment when nobody is writing. Up to
-- 32 MiB stay while a steady load uses them, since each TRUNCATE makes all backends plan anew.
CREATE FUNCTION chorus.shrink_captured() RETURNS void
LANGUAGE plpgsql SET enable_seqscan = on AS $$
DECLARE
    mib CONSTANT bigint := 1024 * 1024;
    size CONSTANT bigint := pg_total_relation_size('chorus.captured');
    row_overhead CONSTANT int := 64;
BEGIN
    IF size <= mib THEN
        RETURN;
    ELSIF size > 32 * mib OR size > 8 * (
        SELECT coalesce(sum(octet_length(entry) + row_overhead), 0) FROM chorus.captured
    ) THEN
        LOCK chorus.captured NOWAIT;
        TRUNCATE chorus.captured;
    END IF;
EXCEPTION WHEN lock_not_available THEN
    RETURN;
END
$$;

-- Forgets the unlogged tables that have nothing to lose. Each is checked once its note is locked,
-- since a writer holds that note until it commits.
CREATE FUNCTION chorus.forget_emptied() RETURNS void
LANGUAGE plpgsql SET enable_seqscan = on SET lock_timeout = '10ms' AS $$
DECLARE
    note record;
BEGIN
    FOR note IN
        SELECT ctid, rel FROM chorus.filled WHERE coalesce(pg_relation_size(rel), 0) = 0
        FOR UPDATE SKIP LOCKED
    LOOP
        DELETE FROM chorus.filled WHERE ctid = note.ctid AND coalesce(pg_relation_size(rel), 0) = 0;
    END LOOP;
EXCEPTION WHEN lock_not_available THEN
    RETURN;
END
$$;

-- `at` is on disk once this has committed. `flushed` is what the last call returned.
CREATE FUNCTION chorus.tidy(flushed bigint, OUT at bigint, OUT vacuum boolean)
LANGUAGE plpgsql SET enable_seqscan = off AS $$
BEGIN
    tidy.at := chorus.last_position();
    IF tidy.at IS DISTINCT FROM flushed THEN
        -- A commit that wrote and waits for its flush takes all earlier ones to disk with it.
        PERFORM set_config('synchronous_commit', 'local', true);
        DELETE FROM chorus.positions p WHERE p.at < tidy.at;
        IF NOT FOUND THEN
            UPDATE chorus.positions p SET at = p.at WHERE p.at = tidy.at;
        END IF;
        PERFORM chorus.forget_emptied();
    END IF;
    PERFORM chorus.globals_tidy();
    PERFORM chorus.shrink_captured();
    DELETE FROM chorus.guard WHERE xid < pg_snapshot_xmin(pg_current_snapshot());
    DELETE FROM chorus.captured WHERE xid < pg_snapshot_xmin(pg_current_snapshot());
    vacuum := FOUND;
END
$$;

-- Functions that may change something replicated, or run SQL that does.
CREATE VIEW chorus.writing_functions AS
SELECT p.oid, p.proname
FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
WHERE CASE WHEN p.oid < 16384 -- Objects that initdb made.
    THEN p.proname ~ '^(nextval|setval|currval|lastval|ts_stat|ts_rewrite|pg_nextoid|lowrite)$'
        OR p.proname ~ '^(lo_|binary_upgrade_|pg_import_|pg_extension_config_)|_to_xml'
    ELSE p.provolatile = 'v' AND n.nspname NOT IN ('chorus', 'chorus_tables')
END;

CREATE FUNCTION chorus.harmless_functions() RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT proname::text FROM pg_proc WHERE pronamespace = 'pg_catalog'::regnamespace
    EXCEPT SELECT proname::text FROM chorus.writing_functions
    -- Even a function that is not volatile can call one that is.
    EXCEPT SELECT proname::text
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang JOIN pg_namespace n ON n.oid = pronamespace
    WHERE p.oid >= 16384 AND lanname NOT IN ('c', 'internal')
        AND nspname NOT IN ('chorus', 'chorus_tables');
END;

CREATE FUNCTION chorus.risky_relations() RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
    WITH RECURSIVE risky (rel) AS (
        -- Calls of built-in functions leave no dependency, so they are read from the stored query.
        SELECT ev_class
        FROM pg_rewrite r, regexp_matches(r.ev_action::text, ':(?:op)?funcid (\d+)', 'g') called
        WHERE r.oid >= 16384 AND ev_type = '1'
            AND called[1]::oid IN (SELECT oid FROM chorus.writing_functions)
        UNION
        SELECT r.ev_class FROM risky
        JOIN pg_depend d ON d.refclassid = 'pg_class'::regclass AND d.refobjid = risky.rel
        JOIN pg_class read ON read.oid = risky.rel AND read.relkind = 'v'
        JOIN pg_rewrite r ON d.classid = 'pg_rewrite'::regclass AND r.oid = d.objid AND ev_type = '1'
    )
    SELECT DISTINCT relname::text FROM risky JOIN pg_class ON oid = rel WHERE relkind = 'v';
END;

-- EXECUTE parses all of its text before it runs the first statement, and that one always fails.
CREATE FUNCTION chorus.parses(statements bytea, encoding text, conforming_strings boolean)
RETURNS boolean
LANGUAGE plpgsql SET standard_conforming_strings = on AS $$
BEGIN
    PERFORM set_config('standard_conforming_strings', conforming_strings::text, true);
    EXECUTE 'SELECT chorus.fail(); '
        || convert_from(statements, CASE encoding WHEN 'SQL_ASCII' THEN getdatabaseencoding()
                                                  ELSE encoding::name END);
    RETURN false;
EXCEPTION WHEN OTHERS THEN
    RETURN SQLSTATE = '40000';
END
$$;
