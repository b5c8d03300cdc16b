-- Decides when roles, sequences and the other things that no trigger sees are looked at.

-- The catalogs that hold nothing but globals.
CREATE FUNCTION chorus.catalogs_of_globals() RETURNS oid[]
LANGUAGE sql IMMUTABLE
RETURN '{pg_authid, pg_auth_members, pg_db_role_setting, pg_database, pg_parameter_acl,
    pg_shdescription, pg_shseclabel, pg_tablespace, pg_event_trigger}'::regclass[]::oid[];

-- The catalogs whose statistics chorus.globals_before_extract asks in any transaction.
CREATE FUNCTION chorus.watched_catalogs() RETURNS oid[]
LANGUAGE sql IMMUTABLE
RETURN chorus.catalogs_of_globals()
    || '{pg_shdepend, pg_largeobject, pg_largeobject_metadata}'::regclass[]::oid[];

CREATE FUNCTION chorus.globals_may_have_changed() RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM unnest(chorus.catalogs_of_globals()) id WHERE chorus.writes_to(id) > 0) THEN
        RETURN true;
    ELSIF chorus.writes_to('pg_shdepend'::regclass) > 0 THEN
        RETURN EXISTS (SELECT FROM chorus.moved_samples);
    END IF;
    RETURN false;
END
$$;

-- Runs before each schema change, so that what it depends on reaches other nodes first.
CREATE FUNCTION chorus.globals_before_ddl() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('transaction_read_only')::boolean THEN
        RETURN;
    END IF;
    -- A role made directly on this server goes along, in case the statement names it.
    IF chorus.globals_may_have_changed() OR EXISTS (
        SELECT FROM chorus.live_roles
        WHERE NOT starts_with(rolname, 'pg_') AND oid NOT IN (SELECT ids[1] FROM chorus.known_globals WHERE kind = 'role'))
    THEN
        PERFORM chorus.record_globals();
    END IF;
    PERFORM chorus.refuse_catalog_writes();
    PERFORM set_config('chorus.changed_catalogs', 'on', true);
    PERFORM chorus.record_truncated_sequences();
END
$$;

-- Runs after a schema change, just before it is recorded.
CREATE FUNCTION chorus.globals_after_ddl(statement text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.record_sequence_bounds();
    PERFORM chorus.divide_sequences(statement, at_origin => true);
    PERFORM chorus.choose_sample_objects();
END
$$;

CREATE FUNCTION chorus.globals_after_replay(statement text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.divide_sequences(statement, at_origin => false);
    PERFORM chorus.choose_sample_objects();
END
$$;

-- Runs after each top-level schema statement, so that a refusal meets the statement and not its
-- COMMIT, and a truncated table's sequence is back in its lane before it is used.
CREATE FUNCTION chorus.globals_conclude() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF chorus.globals_may_have_changed() THEN
        PERFORM chorus.record_globals();
    END IF;
    PERFORM chorus.record_truncated_sequences();
END
$$;

-- Runs at commit. Unless the statistics give a reason, it reads no catalog.
CREATE FUNCTION chorus.globals_before_extract(opaque boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF pg_current_xact_id_if_assigned() IS NOT NULL THEN
        IF NOT current_setting('track_counts')::boolean THEN
            RAISE feature_not_supported USING
                MESSAGE = 'pgchorus cannot replicate writes while track_counts is off',
                HINT = 'Turn it on: it shows which sequences and roles a transaction changed.';
        END IF;
        IF chorus.writes_to('pg_largeobject'::regclass) + chorus.writes_to('pg_largeobject_metadata'::regclass) > 0 THEN
            PERFORM chorus.refuse_large_objects();
        END IF;
        -- An event trigger's comment, and the name of its function, are in catalogs of their own.
        IF chorus.globals_may_have_changed()
            OR opaque AND chorus.writes_to('pg_description'::regclass) + chorus.writes_to('pg_proc'::regclass) > 0
        THEN
            PERFORM chorus.record_globals();
        END IF;
        IF opaque THEN
            PERFORM chorus.refuse_catalog_writes();
        END IF;
    END IF;
    PERFORM chorus.sequences_before_extract(opaque);
END
$$;

CREATE FUNCTION chorus.globals_after_setup() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.setup_sequences();
    PERFORM chorus.remember_globals(ARRAY(SELECT c FROM chorus.global_changes() AS c));
    PERFORM chorus.choose_sample_objects();
END
$$;

CREATE FUNCTION chorus.globals_after_recovery() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    -- The applier has just been given a new password.
    PERFORM chorus.remember_globals(ARRAY(SELECT c FROM chorus.global_changes() AS c WHERE chorus.is_our_global(c)));
    PERFORM chorus.recover_sequences();
    PERFORM chorus.count_large_objects();
END
$$;

CREATE FUNCTION chorus.globals_before_teardown() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.teardown_sequences();
    PERFORM chorus.drop_leftover_roles();
END
$$;

CREATE FUNCTION chorus.globals_tidy() RETURNS void
LANGUAGE plpgsql SET enable_seqscan = on AS $$
BEGIN
    PERFORM chorus.tidy_sequences();
    PERFORM chorus.drop_leftover_roles();
END
$$;
