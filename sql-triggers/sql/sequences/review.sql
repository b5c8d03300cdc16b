-- Tells the other nodes what transactions did to sequences.
--
-- No trigger fires for nextval or setval. The session's statistics say which sequences it touched,
-- and each one's state, compared with its marks, says what happened to it:
--
--   behind its marks, or in a new file   restart   every node goes on from here
--   set in any other way                 advance   nodes that are behind go on from here
--   past the ceiling of its marks        mark      after a crash, this node goes on past the new ceiling

CREATE TYPE chorus.sequence_progress AS (
    reached numeric,
    ceiling numeric,
    placed  numeric -- where the latest move left this node
);

CREATE FUNCTION chorus.sequence_progress(s chorus.sequences) RETURNS SETOF chorus.sequence_progress
LANGUAGE sql STABLE AS $$
    SELECT max(m.reached), max(m.ceiling), max(m.reached) FILTER (WHERE m.ceiling <= m.reached)
    FROM chorus.sequence_marks AS m
    WHERE m.id = s.id AND m.generation = s.generation AND m.node = (SELECT n.node FROM chorus.node AS n)
$$;

CREATE FUNCTION chorus.record_sequence(s chorus.sequences, action text, place numeric) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.record_step(
        jsonb_build_object(
            'kind', 'sequence', 'action', action, 'name', s.id::regclass::text,
            'node', (SELECT n.node FROM chorus.node AS n), 'value', place * s.direction),
        changes_schema => false);
END
$$;

-- A sequence's state, or null if there is nothing to do about it. A transaction that used the
-- sequence holds a lock on it and never waits here. One that would wait did not use it: the
-- statistics also count the session's earlier transactions.
CREATE FUNCTION chorus.unsettled_state(s chorus.sequences, progress chorus.sequence_progress, opaque boolean)
RETURNS chorus.sequence_state
LANGUAGE plpgsql SET lock_timeout = '1ms' AS $$
DECLARE
    held numeric;
    state chorus.sequence_state;
BEGIN
    IF pg_relation_filenode(s.id) IS DISTINCT FROM s.filenode THEN
        RETURN CASE WHEN pg_relation_filenode(s.id) IS NOT NULL THEN chorus.read_sequence(s) END;
    END IF;
    IF NOT opaque THEN
        held := pg_sequence_last_value(s.id)::numeric * s.direction;
        IF held + s.declared BETWEEN progress.reached AND progress.ceiling
            AND chorus.lane_offset(s, held) < s.lane_used AND NOT (s.cycles AND held + s.step > s.last)
        THEN
            RETURN NULL;
        END IF;
    END IF;
    state := chorus.read_sequence(s);
    IF state.next = progress.placed AND state.next >= progress.reached AND (NOT state.called OR state.held = s.last) THEN
        RETURN NULL;
    END IF;
    RETURN state;
EXCEPTION WHEN lock_not_available OR undefined_table THEN
    RETURN NULL;
WHEN internal_error THEN
    -- This is how pg_sequence_last_value reports a sequence that was dropped just now.
    IF pg_relation_filenode(s.id) IS NOT NULL THEN
        RAISE;
    END IF;
    RETURN NULL;
END
$$;

-- What happened to a sequence: 'restart', 'wrap', 'overrun', 'advance', 'mark', or null for nothing new.
-- Taking nextval for 'advance' only leaves a gap, whereas 'restart' is never a guess.
CREATE FUNCTION chorus.sequence_event(
    s chorus.sequences, progress chorus.sequence_progress, state chorus.sequence_state, opaque boolean
) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    in_lane boolean := chorus.lane_offset(s, state.held) < s.lane_width;
    takes_turns boolean := s.step = s.period;
    -- Each fetch of the sequence's page can have drawn one cache of values.
    drawn numeric := pg_stat_get_xact_blocks_fetched(s.id)::numeric * s.cache * s.step;
    -- Other sessions draw too. With blocks, taking that for a jump would cost some nodes a whole round.
    jumped boolean := state.next - greatest(progress.ceiling, progress.reached)
        > drawn + CASE WHEN takes_turns THEN s.cache * s.step ELSE s.lane_used / 2 END;
    -- setval(s, nextval(s), false) peeks at a sequence, and must not send other nodes back.
    peeked boolean := in_lane AND NOT state.called AND state.next + s.declared = progress.reached;
BEGIN
    IF pg_relation_filenode(s.id) <> s.filenode THEN
        RETURN 'restart';
    ELSIF state.next < progress.reached AND NOT peeked THEN
        RETURN CASE WHEN s.cycles AND NOT (opaque AND state.unlogged) THEN 'wrap' ELSE 'restart' END;
    ELSIF NOT takes_turns AND NOT (opaque AND state.unlogged)
        AND drawn > (CASE WHEN in_lane THEN s.period - s.lane_width ELSE s.lane_used END)
    THEN
        RETURN 'overrun';
    ELSIF NOT in_lane
        OR jumped AND (opaque OR state.unlogged)
        OR takes_turns AND opaque AND state.unlogged AND state.next IS DISTINCT FROM progress.placed
    THEN
        RETURN 'advance';
    ELSIF s.cycles AND state.upcoming > s.last THEN
        RETURN 'wrap'; -- Left to itself, it would wrap into the first node's lane.
    ELSIF state.next > progress.ceiling OR chorus.lane_offset(s, state.held) >= s.lane_used THEN
        RETURN 'mark';
    END IF;
    RETURN NULL;
END
$$;

-- Locks a sequence's row, unless another transaction is moving the sequence, or did since this
-- one's snapshot. In those cases the sequence only seems to have been set back by a client.
CREATE FUNCTION chorus.claim_sequence(s chorus.sequences) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM chorus.sequences AS now
    WHERE now.id = s.id AND now.generation = s.generation AND now.filenode = s.filenode
    FOR UPDATE SKIP LOCKED;
    RETURN FOUND;
EXCEPTION WHEN serialization_failure THEN
    RETURN false;
END
$$;

-- A new ceiling. The room grows with use, so that marks are rare and a crash leaves a small gap.
CREATE FUNCTION chorus.next_ceiling(s chorus.sequences, progress chorus.sequence_progress, reached numeric)
RETURNS numeric
LANGUAGE sql IMMUTABLE
RETURN reached + s.step * greatest(1, least(
    greatest(div(reached - progress.placed, 16 * s.step), 32),
    16384,
    div(s.last - reached, 64 * s.step)));

-- Whether another transaction may have left a sequence in the state that was read after `progress`.
-- Sequences change at once and their marks only at commit, so a move would pass for nextval.
CREATE FUNCTION chorus.is_in_other_hands(s chorus.sequences, progress chorus.sequence_progress) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM pg_locks l JOIN pg_database d ON d.oid = l.database
    WHERE d.datname = current_database() AND l.relation = s.id
        AND l.mode = 'RowExclusiveLock' AND l.pid <> pg_backend_pid();
    RETURN FOUND OR progress IS DISTINCT FROM (SELECT p FROM chorus.sequence_progress(s) AS p);
END
$$;

-- Brings one sequence's marks up to date and puts it back into its lane. What the other nodes
-- must hear is left due, except for a restart, which is recorded at once if `may_record`.
-- Without that, a sequence is left to the open transactions that use it.
CREATE FUNCTION chorus.review_sequence(s chorus.sequences, opaque boolean, may_record boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    progress chorus.sequence_progress;
    state chorus.sequence_state;
    event text;
    reached numeric;
BEGIN
    -- Marks are read before the state, so the state is behind them only if it was set back.
    SELECT * INTO progress FROM chorus.sequence_progress(s);
    state := chorus.unsettled_state(s, progress, opaque);
    IF state.held IS NULL THEN
        RETURN;
    END IF;
    event := chorus.sequence_event(s, progress, state, opaque);
    IF event IS NULL OR NOT may_record AND chorus.is_in_other_hands(s, progress) THEN
        RETURN;
    END IF;

    IF (event = 'wrap' OR event = 'restart' AND may_record) AND chorus.claim_sequence(s) THEN
        IF event = 'wrap' AND state.upcoming > s.last THEN
            PERFORM chorus.restart_sequence(s, s.first);
            RETURN;
        END IF;
        s := chorus.next_generation(s);
        PERFORM chorus.mark_sequence(s, chorus.move_sequence(s, NULL, restart => false), state.next);
        IF event = 'restart' THEN
            PERFORM chorus.record_sequence(s, 'restart', state.next);
        END IF;
        RETURN;
    END IF;

    reached := state.next;
    IF chorus.lane_offset(s, state.upcoming) >= s.lane_used AND pg_relation_filenode(s.id) = s.filenode THEN
        reached := chorus.move_sequence(s, NULL, restart => false);
    END IF;
    IF event = 'overrun' THEN
        RAISE program_limit_exceeded USING
            MESSAGE = format('too many values drawn from sequence %s in one transaction', s.id::regclass),
            HINT = format('Draw at most %s values a transaction, or give the sequence an increment of 1.',
                div(s.lane_used, s.step));
    ELSIF event = 'advance' THEN
        PERFORM chorus.mark_sequence(s, reached, state.next, 'advance');
    ELSIF chorus.is_serializable() THEN
        PERFORM chorus.note_mark(s, reached, chorus.next_ceiling(s, progress, reached));
    ELSIF event = 'mark' OR may_record THEN
        PERFORM chorus.mark_sequence(s, reached, chorus.next_ceiling(s, progress, reached), 'mark');
    END IF;
END
$$;

-- Records the due marks that no other transaction is recording.
CREATE FUNCTION chorus.record_due_marks() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    due record;
BEGIN
    FOR due IN
        WITH taken AS (
            SELECT m.ctid AS address, m.* FROM chorus.sequence_marks AS m WHERE m.due IS NOT NULL FOR UPDATE SKIP LOCKED
        ), cleared AS (
            UPDATE chorus.sequence_marks SET due = NULL WHERE ctid = ANY (ARRAY(SELECT address FROM taken))
        )
        SELECT s AS sequence, t.due AS action, max(t.ceiling) AS place
        FROM taken AS t JOIN chorus.sequences AS s USING (id, generation)
        GROUP BY s, t.due
    LOOP
        PERFORM chorus.record_sequence(due.sequence, due.action, due.place);
    END LOOP;
EXCEPTION WHEN serialization_failure THEN
    -- Somebody took an older mark since this transaction's snapshot. Its own marks stay due, and
    -- must then survive a crash on their own, which a writeset's local commit does not ensure.
    FOR due IN
        SELECT s AS sequence, m.due AS action, m.ceiling AS place
        FROM chorus.sequence_marks AS m JOIN chorus.sequences AS s USING (id, generation)
        WHERE m.due IS NOT NULL AND m.xmax = '0'
    LOOP
        PERFORM chorus.record_sequence(due.sequence, due.action, due.place);
    END LOOP;
END
$$;

CREATE FUNCTION chorus.flush_at_commit() RETURNS void
LANGUAGE sql AS $$
    SELECT set_config('synchronous_commit', 'local', true) WHERE current_setting('synchronous_commit') = 'off'
$$;

-- Runs at commit, after all else that can record.
CREATE FUNCTION chorus.sequences_before_extract(opaque boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    s chorus.sequences;
    advances boolean;
BEGIN
    IF current_setting('transaction_read_only')::boolean THEN
        RETURN;
    END IF;
    FOR s IN SELECT * FROM chorus.sequences WHERE pg_stat_get_xact_blocks_fetched(id) > 0 LOOP
        PERFORM chorus.review_sequence(s, opaque, may_record => true);
    END LOOP;

    SELECT bool_or(m.due = 'advance') INTO advances FROM chorus.sequence_marks AS m WHERE m.due IS NOT NULL;
    IF advances IS NULL THEN
        RETURN;
    ELSIF chorus.is_writing() OR advances AND (opaque OR s.id IS NOT NULL) THEN
        IF chorus.is_serializable() THEN
            PERFORM chorus.note_due_marks();
        ELSE
            PERFORM chorus.record_due_marks();
        END IF;
    ELSIF s.id IS NOT NULL THEN
        -- nextval alone costs no round trip: the mark is flushed here and leaves with a later write.
        PERFORM chorus.flush_at_commit();
    END IF;
END
$$;

-- Runs about once a second. Finds what transactions that rolled back did, and drops old marks.
CREATE FUNCTION chorus.tidy_sequences() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    -- Each one stays locked until the round commits.
    max_per_round CONSTANT int := 200;
    rounds bigint := (SELECT count(*) / max_per_round + 1 FROM chorus.sequences);
    s chorus.sequences;
BEGIN
    PERFORM chorus.take_in_notes();
    FOR s IN
        SELECT * FROM chorus.sequences
        WHERE (hashoid(id)::bigint + extract(epoch FROM now())::bigint) % rounds = 0
    LOOP
        PERFORM chorus.review_sequence(s, opaque => false, may_record => false);
    END LOOP;
    PERFORM chorus.flush_at_commit();

    DELETE FROM chorus.sequence_marks WHERE ctid = ANY (ARRAY(
        SELECT m.ctid FROM chorus.sequence_marks AS m
        WHERE NOT EXISTS (SELECT FROM chorus.sequences AS q WHERE q.id = m.id AND q.generation = m.generation)
            OR EXISTS (
                SELECT FROM chorus.sequence_marks AS newer
                WHERE (newer.id, newer.generation, newer.node) = (m.id, m.generation, m.node)
                    AND (newer.ceiling <= newer.reached) = (m.ceiling <= m.reached)
                    AND (m.due IS NULL OR m.due = newer.due)
                    AND newer.reached >= m.reached AND newer.ceiling >= m.ceiling
                    AND (newer.reached, newer.ceiling, newer.ctid) > (m.reached, m.ceiling, m.ctid))
        FOR UPDATE SKIP LOCKED));
END
$$;

-- Applies what record_sequence recorded.
CREATE FUNCTION chorus.apply_sequence(step jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    s chorus.sequences;
    place numeric;
    sender int := step ->> 'node';
BEGIN
    -- These steps claim no key, so the sequence may have been dropped since.
    SELECT * INTO s FROM chorus.sequences WHERE id = to_regclass(apply_sequence.step ->> 'name');
    IF NOT FOUND THEN
        RETURN;
    END IF;
    place := (step ->> 'value')::numeric * s.direction;
    IF step ->> 'action' = 'restart' THEN
        PERFORM chorus.restart_sequence(s, place);
    ELSIF step ->> 'action' = 'advance' OR sender = (SELECT n.node FROM chorus.node AS n) THEN
        -- A node's own mark comes back when a crash has undone its commit, and maybe its nextval.
        PERFORM chorus.mark_sequence(s, chorus.move_sequence(s, place, restart => false), place);
    ELSE
        INSERT INTO chorus.sequence_marks VALUES (s.id, s.generation, sender, place, place);
    END IF;
END
$$;

-- Holds a row for as long as the server has not crashed.
CREATE UNLOGGED TABLE chorus.sequences_intact ();
INSERT INTO chorus.sequences_intact DEFAULT VALUES;

-- A crash rewinds sequences to what was flushed, and unlogged ones to their start.
CREATE FUNCTION chorus.recover_sequences() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    s chorus.sequences;
    target numeric;
BEGIN
    IF EXISTS (SELECT FROM chorus.sequences_intact) THEN
        RETURN;
    END IF;
    PERFORM chorus.take_in_notes();
    FOR s IN SELECT * FROM chorus.sequences LOOP
        SELECT greatest(p.ceiling, p.reached) INTO target FROM chorus.sequence_progress(s) AS p;
        PERFORM chorus.mark_sequence(s, chorus.move_sequence(s, target, restart => false),
            (SELECT p.ceiling FROM chorus.sequence_progress(s) AS p));
    END LOOP;
    INSERT INTO chorus.sequences_intact DEFAULT VALUES;
END
$$;
