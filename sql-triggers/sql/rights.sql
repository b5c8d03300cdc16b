-- Takes away every right on what the other scripts made, then grants the few that are needed.

DO $$
DECLARE
    schemas CONSTANT regnamespace[] := '{chorus, chorus_tables}';
    -- Default privileges may have granted to anybody.
    grantees CONSTANT text := concat_ws(', ', 'PUBLIC', (
        SELECT string_agg(DISTINCT grantee::regrole::text, ', ')
        FROM pg_default_acl, aclexplode(defaclacl) WHERE grantee NOT IN (0, defaclrole)));
    kind text;
    own regclass;
BEGIN
    FOREACH kind IN ARRAY '{"", ALL TABLES IN, ALL SEQUENCES IN, ALL ROUTINES IN}'::text[] LOOP
        EXECUTE format('REVOKE ALL ON %s SCHEMA chorus, chorus_tables FROM %s', kind, grantees);
    END LOOP;
    -- With no policy, this keeps out pg_read_all_data and pg_write_all_data too.
    FOR own IN SELECT oid FROM pg_class WHERE relnamespace = ANY (schemas) AND relkind = 'r' LOOP
        EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', own);
    END LOOP;
END
$$;

GRANT USAGE ON SCHEMA chorus TO PUBLIC;

-- These demand the proxy's secret.
GRANT EXECUTE ON FUNCTION chorus.extract, chorus.extract_claims, chorus.mark TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    chorus.announce, chorus.conclude, chorus.prepare_index, chorus.start_index, chorus.index_outcome,
    chorus.finish_index
TO PUBLIC;
GRANT EXECUTE ON FUNCTION chorus.apply TO chorus_applier;

-- This tells of the caller's own requests.
GRANT EXECUTE ON FUNCTION chorus.outcome TO PUBLIC;

GRANT EXECUTE ON FUNCTION chorus.status_json TO pg_monitor;
GRANT SELECT ON chorus.status, chorus.conflicts TO pg_monitor;

-- These have only their caller's rights.
GRANT EXECUTE ON FUNCTION
    chorus.run_deferred, chorus.fail, chorus.deny, chorus.image, chorus.is_superuser
TO PUBLIC;
GRANT EXECUTE ON FUNCTION chorus.note_lock, chorus.may_be_own, chorus.may_include_own TO PUBLIC;
GRANT EXECUTE ON ROUTINE chorus.ddl_settings, chorus.plan_index, chorus.await_index TO PUBLIC;
GRANT EXECUTE ON FUNCTION chorus.lasting_state, chorus.request_digest TO PUBLIC;
GRANT EXECUTE ON FUNCTION chorus.cache_context, chorus.cache_keys, chorus.key_hashes TO PUBLIC;
GRANT EXECUTE ON FUNCTION chorus.parses TO chorus_applier;

-- Advisory locks are everybody's, as in PostgreSQL.
DO $$
BEGIN
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', (
        SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc
        WHERE pronamespace = 'chorus'::regnamespace AND proname ~ '^(claim_lock$|pg_.*advisory_)'));
END
$$;
