-- Where the parts meet: each function here calls, as a superuser, all that its moment concerns.

-- Creating the triggers locks out writers, so the fingerprint is of what the cluster starts from.
CREATE FUNCTION chorus.install(cluster text, node int, format int) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.watch_all();
    INSERT INTO chorus.node VALUES (cluster, node, format, chorus.fingerprint());
    INSERT INTO chorus.positions VALUES (0);
    -- No secret has this digest. The row's absence would look like a crash.
    INSERT INTO chorus.secret VALUES ('');
    PERFORM chorus.after_setup();
END
$$;

-- Runs when setup finds the database set up already.
CREATE FUNCTION chorus.setup_again() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.ddl_teardown();
    PERFORM chorus.watch_all();
    PERFORM chorus.after_setup();
END
$$;

CREATE FUNCTION chorus.after_setup() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    previous text;
BEGIN
    PERFORM chorus.allow_own_views();
    PERFORM chorus.ddl_setup();
    previous := chorus.begin_internal();
    PERFORM chorus.globals_after_setup();
    PERFORM chorus.end_internal(previous);
END
$$;

CREATE FUNCTION chorus.before_teardown() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.ddl_teardown();
    PERFORM chorus.globals_before_teardown();
END
$$;

-- Runs once nothing of an earlier run can commit any more.
CREATE FUNCTION chorus.after_recovery() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    -- A database restored from a dump uses its transaction ids again.
    DELETE FROM chorus.captured;
    DELETE FROM chorus.guard;
    PERFORM chorus.ddl_recover();
    PERFORM chorus.globals_after_recovery();
END
$$;

-- Has a row if chorus.before_extract would find nothing to do in a transaction that is not opaque.
-- One query tells that in a third of the time.
CREATE VIEW chorus.nothing_uncaptured AS
SELECT WHERE current_setting('track_counts')::boolean
    AND coalesce(current_setting('chorus.request_id', true), '') = ''
    AND NOT EXISTS (
        SELECT FROM (SELECT unnest(chorus.watched_catalogs())) listed (id) WHERE chorus.writes_to(id) > 0)
    AND NOT EXISTS (SELECT FROM chorus.sequences WHERE pg_stat_get_xact_blocks_fetched(id) > 0)
    AND NOT EXISTS (SELECT FROM chorus.sequence_marks WHERE due IS NOT NULL);

-- Runs at a commit that may have written, for changes that fire no trigger.
CREATE FUNCTION chorus.before_extract(opaque boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF opaque AND pg_current_xact_id_if_assigned() IS NOT NULL THEN
        PERFORM chorus.ddl_before_extract();
    END IF;
    PERFORM chorus.globals_before_extract(opaque);
    IF current_setting('chorus.request_id', true) <> '' THEN
        PERFORM chorus.record_request() WHERE chorus.is_writing();
    END IF;
END
$$;

CREATE FUNCTION chorus.apply_step(step jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    CASE split_part(step ->> 'kind', '_', 1)
    WHEN 'ddl' THEN PERFORM chorus.apply_ddl_step(step);
    WHEN 'sequence' THEN PERFORM chorus.apply_sequence(step);
    WHEN 'sequence bounds' THEN PERFORM chorus.apply_sequence_bounds(step);
    WHEN 'globals' THEN PERFORM chorus.apply_globals(step);
    WHEN 'request' THEN PERFORM chorus.apply_request(step);
    WHEN 'lock' THEN PERFORM chorus.apply_lock(step);
    WHEN 'roster' THEN PERFORM chorus.apply_roster(step);
    WHEN 'unlogged' THEN PERFORM chorus.empty_unlogged();
    ELSE
        RAISE data_corrupted USING MESSAGE = format('unknown kind of step: %s', step ->> 'kind');
    END CASE;
END
$$;
