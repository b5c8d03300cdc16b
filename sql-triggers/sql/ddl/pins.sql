-- Fixes the settings under which the entry points of schema changes run, for their helpers too.

DO $$
DECLARE
    entry regprocedure;
BEGIN
    FOR entry IN
        SELECT oid FROM pg_proc
        WHERE pronamespace = 'chorus'::regnamespace AND proname IN (
            'announce', 'conclude', 'on_ddl_start', 'on_ddl_drop', 'on_ddl_rewrite', 'on_ddl_end',
            'ddl_before_extract', 'apply_ddl_step', 'ddl_setup', 'ddl_teardown', 'prepare_index',
            'start_index', 'index_outcome', 'finish_index', 'abandon_builds')
    LOOP
        EXECUTE format($settings$
            ALTER FUNCTION %s
                SET search_path = pg_catalog, pg_temp
                SET standard_conforming_strings = on
                SET quote_all_identifiers = off
                SET transform_null_equals = off
                SET array_nulls = on
                SET "DateStyle" = 'ISO, MDY'
                SET "IntervalStyle" = postgres
                SET "TimeZone" = 'UTC'
                SET extra_float_digits = 3
                SET bytea_output = hex
                SET lc_monetary = 'C'
                SET xmloption = content
                SET client_min_messages = error
                SET jit = off
            $settings$, entry);
    END LOOP;
END
$$;
