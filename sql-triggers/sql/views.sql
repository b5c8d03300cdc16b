-- A session can forbid itself all views but the system's, as pg_dump does. The functions through
-- which it enters this schema still need the ones here. Servers before 15.8 and 16.4 lack the setting.
CREATE FUNCTION chorus.allow_own_views() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    entry regprocedure;
BEGIN
    FOR entry IN
        SELECT oid FROM pg_proc
        WHERE pronamespace = 'chorus'::regnamespace
            AND (prosecdef OR prorettype = 'event_trigger'::regtype)
            AND current_setting('restrict_nonsystem_relation_kind', true) IS NOT NULL
    LOOP
        EXECUTE format('ALTER FUNCTION %s SET restrict_nonsystem_relation_kind = %L', entry, '');
    END LOOP;
END
$$;
