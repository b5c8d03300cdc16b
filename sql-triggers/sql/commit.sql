-- The calls that the proxy makes on a client's connection to commit its transaction.

-- Has the client's rights and settings, as the triggers would at COMMIT.
CREATE FUNCTION chorus.run_deferred() RETURNS bytea
LANGUAGE plpgsql AS $$
BEGIN
    IF pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL THEN
        SET CONSTRAINTS ALL IMMEDIATE;
    END IF;
    -- Neither the rest of the commit nor the wait for its verdict is the client's statement.
    RETURN pg_catalog.textsend(pg_catalog.textcat(
        pg_catalog.set_config('statement_timeout', '0', true),
        pg_catalog.set_config('idle_in_transaction_session_timeout', '0', true)));
END
$$;

-- A cursor WITH HOLD runs to its end during COMMIT, after the writeset has left.
CREATE FUNCTION chorus.refuse_writing_cursors() RETURNS void
LANGUAGE plpgsql SET enable_seqscan = on SET standard_conforming_strings = on AS $$
DECLARE
    held record;
BEGIN
    FOR held IN
        SELECT name, lower(statement) AS statement FROM pg_cursors
        WHERE is_holdable AND creation_time >= transaction_timestamp()
    LOOP
        IF EXISTS (
            SELECT FROM (
                SELECT proname::text FROM chorus.writing_functions
                UNION ALL SELECT chorus.risky_relations()
            ) risky (name)
            WHERE held.statement
                ~ ('(^|\W)' || regexp_replace(lower(risky.name), '\W', '.{1,2}', 'g') || '($|\W)')
        ) THEN
            RAISE feature_not_supported USING
                MESSAGE = format('cursor "%s" is declared WITH HOLD and may write during COMMIT, '
                                 'which pgchorus cannot replicate', held.name),
                HINT = 'Close the cursor before COMMIT, or declare it without WITH HOLD.';
        END IF;
    END LOOP;
END
$$;

-- `hints` is one byte: 1 if the transaction is opaque, 2 if chorus.run_deferred was left out.
--
-- The entries stay for chorus.tidy: deleting a row that the same transaction inserted costs the
-- backend memory until it commits.
CREATE FUNCTION chorus.extract(secret bytea, hints bytea) RETURNS SETOF bytea
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = on AS $$
DECLARE
    is_opaque CONSTANT boolean := hints = decode('01', 'hex');
    setting text;
BEGIN
    IF hints = decode('02', 'hex') AND (
        current_setting('statement_timeout') <> '0'
        OR current_setting('idle_in_transaction_session_timeout') <> '0'
        -- A trigger may have made a deferrable constraint that the node has not heard of.
        OR current_setting('chorus.changed_catalogs', true) = 'on' OR pg_my_temp_schema() <> 0)
    THEN
        RETURN NEXT 'A'::bytea;
        RETURN;
    END IF;
    IF is_opaque OR NOT EXISTS (
        SELECT FROM chorus.secret s, chorus.nothing_uncaptured WHERE s.digest = sha256(extract.secret))
    THEN
        PERFORM chorus.require_secret(secret), chorus.before_extract(is_opaque);
        IF is_opaque AND pg_my_temp_schema() <> 0 THEN
            RETURN NEXT 'T'::bytea;
        END IF;
    END IF;
    IF pg_current_xact_id_if_assigned() IS NULL THEN
        RETURN;
    END IF;
    -- A plan that was made while these tables were empty must still suit when they are not.
    setting := set_config('enable_seqscan', 'off', true);
    IF chorus.is_serializable() THEN
        RETURN QUERY SELECT chorus.numbered_entries();
    ELSE
        RETURN QUERY
            SELECT entry FROM chorus.captured WHERE xid = pg_current_xact_id()
            ORDER BY cmin::text::bigint;
    END IF;

    IF NOT FOUND THEN
        RETURN;
    ELSIF current_setting('transaction_read_only')::boolean THEN
        PERFORM chorus.refuse_read_only();
    ELSIF is_opaque THEN
        PERFORM chorus.refuse_writing_cursors();
    END IF;
    -- Reading the positions would take a predicate lock, which every commit hits.
    RETURN NEXT 'p'::bytea || int8send(CASE WHEN chorus.is_serializable() THEN 0 ELSE chorus.last_position() END);
END
$$;

CREATE FUNCTION chorus.last_position() RETURNS bigint
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT at FROM chorus.positions ORDER BY at DESC LIMIT 1);
END
$$;

-- The proxy's log has the transaction on disk already, so its commit need not wait for a flush.
CREATE FUNCTION chorus.mark(secret bytea, at bytea) RETURNS bytea
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
BEGIN
    INSERT INTO chorus.positions
    SELECT encode(mark.at, 'escape')::bigint FROM chorus.secret s WHERE s.digest = sha256(mark.secret);
    IF NOT FOUND THEN
        PERFORM chorus.deny();
    ELSIF chorus.is_serializable() THEN
        PERFORM chorus.seal_entries();
    ELSE
        DELETE FROM chorus.guard WHERE xid = pg_current_xact_id();
    END IF;
    RETURN textsend(set_config('synchronous_commit', 'off', true));
END
$$;

-- What a function can leave on its connection, or move, in a transaction that is rolled back:
-- its age in microseconds, or 0 if a change would not show.
CREATE FUNCTION chorus.lasting_state() RETURNS SETOF bytea
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT int8send(0) WHERE EXISTS (SELECT FROM pg_cursors WHERE is_holdable)
        OR EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory')
    UNION ALL
    SELECT int8send((extract(epoch FROM clock_timestamp() - max(prepare_time)) * 1e6)::int8)
    FROM pg_prepared_statements WHERE from_sql HAVING count(*) > 0
$$;

CREATE FUNCTION chorus.fail() RETURNS bytea
LANGUAGE plpgsql AS $$
BEGIN
    RAISE transaction_rollback USING MESSAGE = 'pgchorus ended this transaction';
END
$$;
