-- Advisory locks that hold across the cluster. The node puts these functions in the place of
-- PostgreSQL's own in its clients' statements. src/locks.rs has the question and its answers.

-- Asks for the cluster's lock. The caller holds PostgreSQL's: the node releases any other.
CREATE FUNCTION chorus.claim_lock(
    key bigint, is_pair boolean, is_shared boolean, is_for_session boolean, waits boolean
) RETURNS boolean
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    patience CONSTANT bigint := extract(epoch FROM current_setting('lock_timeout')::interval) * 1000;
BEGIN
    CASE chorus.ask(concat_ws(' ', 'lock', key, is_pair, is_shared, is_for_session, waits, patience))
    WHEN 0 THEN RETURN true;
    WHEN 1 THEN RETURN false;
    WHEN 2 THEN
        RAISE lock_not_available USING MESSAGE = 'canceling statement due to lock timeout';
    WHEN 3 THEN
        RAISE deadlock_detected USING
            MESSAGE = 'deadlock detected',
            DETAIL = 'The wait for an advisory lock is part of a cycle across the cluster.';
    WHEN 4 THEN
        RAISE cannot_connect_now USING
            MESSAGE = 'this node could not reach the cluster for an advisory lock',
            HINT = 'The lock was not taken. Try again, or connect to another node.';
    WHEN 5 THEN
        RAISE program_limit_exceeded USING
            MESSAGE = 'this node holds too many advisory locks',
            HINT = 'A node holds and waits for at most 65536.';
    END CASE;
END
$$;

CREATE FUNCTION chorus.claim_lock(
    high int, low int, is_pair boolean, is_shared boolean, is_for_session boolean, waits boolean
) RETURNS boolean
LANGUAGE sql
RETURN chorus.claim_lock(
    high::bigint << 32 | (low & 4294967295), is_pair, is_shared, is_for_session, waits);

-- Each function first takes PostgreSQL's lock for a subtransaction, so that whatever ends the wait
-- for the cluster's lock also undoes that one. They run with their caller's rights and search path.
DO $$
DECLARE
    template CONSTANT text := $template$
        CREATE FUNCTION chorus.%1$s(%2$s) RETURNS %3$s
        LANGUAGE plpgsql STRICT AS $body$
        DECLARE
            is_taken boolean := false;
        BEGIN
            BEGIN
                IF pg_catalog.%4$s(%5$s) %6$s THEN
                    is_taken := chorus.claim_lock(%5$s, %7$L, %8$L, %9$L, %10$L);
                END IF;
                IF is_taken AND %9$L THEN
                    PERFORM pg_catalog.%1$s(%5$s);
                END IF;
                IF %9$L OR NOT is_taken THEN
                    RAISE SQLSTATE 'CHEND';
                END IF;
            EXCEPTION WHEN SQLSTATE 'CHEND' THEN
                NULL;
            END;
            RETURN %11$s;
        END
        $body$
    $template$;
    f record;
BEGIN
    FOR f IN
        SELECT proname AS name, oidvectortypes(proargtypes) AS types, prorettype::regtype AS result,
            pronargs = 2 AS is_pair, proname ~ 'shared' AS is_shared,
            proname !~ 'xact' AS is_for_session, proname !~ 'try' AS waits
        FROM pg_proc
        WHERE pronamespace = 'pg_catalog'::regnamespace
            AND proname ~ '^pg_(try_)?advisory_(xact_)?lock(_shared)?$'
    LOOP
        EXECUTE format(template, f.name, f.types, f.result,
            replace(f.name, 'advisory_lock', 'advisory_xact_lock'),
            CASE WHEN f.is_pair THEN '$1, $2' ELSE '$1' END,
            CASE WHEN f.waits THEN 'IS NOT NULL' END,
            f.is_pair, f.is_shared, f.is_for_session, f.waits,
            CASE WHEN NOT f.waits THEN 'is_taken' END);
    END LOOP;
END
$$;

CREATE FUNCTION chorus.advisory_locks(backend int)
RETURNS TABLE (key bigint, is_pair boolean, is_shared boolean)
LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
        SELECT classid::bigint << 32 | objid::bigint, objsubid = 2, mode = 'ShareLock'
        FROM pg_locks WHERE locktype = 'advisory' AND pid = backend AND granted;
END
$$;

-- The backends that wait for this one, directly or through others.
CREATE FUNCTION chorus.blocked_behind(backend int) RETURNS SETOF int
LANGUAGE sql
BEGIN ATOMIC
    WITH RECURSIVE waits AS MATERIALIZED (
        SELECT pid, pg_blocking_pids(pid) AS blockers FROM pg_locks WHERE NOT granted
    ), behind (pid) AS (
        SELECT backend
        UNION SELECT waits.pid FROM waits JOIN behind ON behind.pid = ANY (waits.blockers)
    )
    SELECT pid FROM behind WHERE pid <> backend;
END;

-- Whether a user's routine takes advisory locks with PostgreSQL's own functions.
CREATE FUNCTION chorus.locks_locally(routine oid) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM pg_proc p JOIN pg_namespace n ON n.oid = pronamespace
    WHERE p.oid = routine AND chorus.is_user_schema(nspname)
        AND coalesce(pg_get_function_sqlbody(p.oid), prosrc)
            ~* '(?<!chorus\.)\mpg_(try_)?advisory_(xact_)?lock(_shared)?"?\s*\(');

CREATE FUNCTION chorus.locking_routines() RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT string_agg(oid::regprocedure::text, ', ' ORDER BY oid::regprocedure::text)
    FROM pg_proc WHERE oid >= 16384 AND chorus.locks_locally(oid));

CREATE FUNCTION chorus.warn_of_local_locks() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    routine text;
BEGIN
    IF tg_tag NOT IN ('CREATE FUNCTION', 'CREATE PROCEDURE') OR chorus.is_applier() THEN
        RETURN;
    END IF;
    FOR routine IN
        SELECT object_identity FROM pg_event_trigger_ddl_commands()
        WHERE classid = 'pg_proc'::regclass AND chorus.locks_locally(objid)
    LOOP
        RAISE WARNING USING
            MESSAGE = format('the advisory locks that %s takes hold on one node only', routine),
            HINT = 'For a lock across the cluster, call the function of the same name in the '
                   'schema chorus, such as chorus.pg_advisory_xact_lock.';
    END LOOP;
END
$$;
