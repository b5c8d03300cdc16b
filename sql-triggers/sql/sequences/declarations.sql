-- Follows sequences through DDL, and gives them back as declared for dumps and teardown.

-- Sequences that are new, or were altered since they were last divided.
CREATE VIEW chorus.changed_sequences AS
SELECT q.*, c.relfilenode
FROM pg_sequence AS q
JOIN pg_class AS c ON c.oid = q.seqrelid
LEFT JOIN chorus.sequences AS s ON s.id = q.seqrelid
WHERE s.filenode IS DISTINCT FROM c.relfilenode AND c.relpersistence <> 't'
    AND c.relnamespace IN (SELECT oid FROM pg_namespace WHERE chorus.is_user_schema(nspname));

-- Sets the increment in the catalog. This also locks the sequence and gives it a new file, so
-- that a setval after it is undone if the transaction rolls back.
CREATE FUNCTION chorus.set_increment(id oid, increment numeric) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    previous text := chorus.begin_internal();
BEGIN
    EXECUTE format('ALTER SEQUENCE %s INCREMENT BY %s', id::regclass, increment);
    PERFORM chorus.end_internal(previous);
END
$$;

-- The size of the increment that the user means. Only the statement tells an increment that it
-- names from ours, which ALTER SEQUENCE leaves in place and CREATE TABLE (LIKE ...) copies.
CREATE FUNCTION chorus.declared_increment(increment bigint, old chorus.sequences, statement text) RETURNS numeric
LANGUAGE sql IMMUTABLE
RETURN CASE
    WHEN statement ~* ('\mincrement\s+(by\s+)?\+?' || increment || '\M') THEN abs(increment::numeric)
    WHEN increment = old.step * old.direction THEN old.declared
    WHEN old.id IS NULL AND abs(increment::numeric) = chorus.lane_count() AND statement ~* '\mlike\M' THEN 1
    ELSE abs(increment::numeric)
END;

CREATE FUNCTION chorus.describe_sequence(q chorus.changed_sequences, old chorus.sequences, statement text)
RETURNS chorus.sequences
LANGUAGE plpgsql STABLE AS $$
DECLARE
    s chorus.sequences;
BEGIN
    s.id := q.seqrelid;
    s.generation := coalesce(old.generation, 0);
    s.direction := sign(q.seqincrement);
    s.declared := chorus.declared_increment(q.seqincrement, old, statement);
    s.first := least(q.seqmin::numeric * s.direction, q.seqmax::numeric * s.direction);
    s.last := greatest(q.seqmin::numeric * s.direction, q.seqmax::numeric * s.direction);
    s.cache := q.seqcache;
    s.cycles := q.seqcycle;
    s.anchor := coalesce(old.anchor * old.direction, q.seqstart) * s.direction;
    RETURN chorus.with_lanes(s);
END
$$;

-- Divides a new or altered sequence. Every node does so for itself, after the same statement.
CREATE FUNCTION chorus.divide_sequence(q chorus.changed_sequences, statement text, at_origin boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    old chorus.sequences := (SELECT o FROM chorus.sequences AS o WHERE o.id = q.seqrelid);
    s chorus.sequences := chorus.describe_sequence(q, old, statement);
    state chorus.sequence_state := chorus.read_sequence(s);
    -- Values that ADD COLUMN drew, or a setval just before, which the move below would hide.
    news boolean := at_origin AND CASE
        WHEN old.id IS NULL THEN state.called
        ELSE old.direction = s.direction AND chorus.lane_offset(old, state.held) >= old.lane_width
            AND state.held <> old.last
    END;
    target numeric := state.next;
BEGIN
    IF old.id IS NULL OR old.direction <> s.direction OR NOT state.called AND statement ~* '\mrestart\M' THEN
        s.generation := s.generation + 1;
        news := news AND state.called;
    ELSIF (old.declared, old.lane_width, old.period) <> (s.declared, s.lane_width, s.period) THEN
        -- The new lanes cross the old ones, so they begin past what any node has used.
        target := greatest(chorus.unused_position(s), CASE WHEN news THEN state.next END);
        s.generation := s.generation + 1;
    END IF;

    PERFORM chorus.set_increment(s.id, s.step * s.direction);
    s.filenode := pg_relation_filenode(s.id);
    DELETE FROM chorus.sequences WHERE id = s.id;
    INSERT INTO chorus.sequences SELECT s.*;

    IF s.generation IS DISTINCT FROM old.generation OR chorus.lane_offset(s, state.held) >= s.lane_used THEN
        PERFORM chorus.set_sequence(s, target);
        IF s.generation = old.generation AND NOT news THEN
            target := least(target, chorus.unused_position(s));
        END IF;
        PERFORM chorus.mark_sequence(s, (chorus.read_sequence(s)).next, target, CASE WHEN news THEN 'advance' END);
    END IF;
END
$$;

CREATE FUNCTION chorus.divide_sequences(statement text, at_origin boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    q chorus.changed_sequences;
BEGIN
    DELETE FROM chorus.sequences AS s WHERE NOT EXISTS (SELECT FROM pg_sequence WHERE seqrelid = s.id);
    FOR q IN SELECT * FROM chorus.changed_sequences ORDER BY seqrelid LOOP
        PERFORM chorus.divide_sequence(q, statement, at_origin);
    END LOOP;
END
$$;

-- Records TRUNCATE RESTART IDENTITY before later DDL is taken for the cause of the new file.
CREATE FUNCTION chorus.record_truncated_sequences() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    s chorus.sequences;
BEGIN
    FOR s IN
        SELECT * FROM chorus.sequences
        WHERE pg_stat_get_xact_blocks_fetched(id) > 0 AND pg_relation_filenode(id) <> filenode
    LOOP
        PERFORM chorus.review_sequence(s, opaque => true, may_record => true);
    END LOOP;
END
$$;

-- PostgreSQL refuses bounds that leave a sequence's last value outside, and that value differs
-- between nodes. So a step ahead of the statement brings every node within the new bounds.
CREATE FUNCTION chorus.record_sequence_bounds() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.record_step(jsonb_build_object(
        'kind', 'sequence bounds', 'name', s.id::regclass::text, 'min', q.seqmin, 'max', q.seqmax))
    FROM chorus.changed_sequences AS q JOIN chorus.sequences AS s ON s.id = q.seqrelid
    WHERE q.seqmin > least(s.first * s.direction, s.last * s.direction)
        OR q.seqmax < greatest(s.first * s.direction, s.last * s.direction);
END
$$;

CREATE FUNCTION chorus.apply_sequence_bounds(step jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    named oid := to_regclass(step ->> 'name');
    s chorus.sequences := (SELECT o FROM chorus.sequences AS o WHERE o.id = named);
    low numeric := (step ->> 'min')::numeric * s.direction;
    high numeric := (step ->> 'max')::numeric * s.direction;
    held numeric;
    fitted numeric;
BEGIN
    IF s.id IS NULL THEN
        RETURN;
    END IF;
    PERFORM chorus.set_increment(s.id, s.step * s.direction);
    held := (chorus.read_sequence(s)).held;
    fitted := greatest(least(low, high), least(held, greatest(low, high)));
    -- If the old and the new bounds share no value, the statement restarts the sequence anyway.
    IF fitted <> held AND fitted BETWEEN s.first AND s.last THEN
        PERFORM setval(s.id, (fitted * s.direction)::bigint, fitted < held);
        UPDATE chorus.sequence_marks SET reached = fitted WHERE id = s.id AND reached > fitted;
    END IF;
END
$$;

CREATE FUNCTION chorus.setup_sequences() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF (SELECT n.node NOT BETWEEN 1 AND chorus.lane_count() FROM chorus.node AS n) THEN
        RAISE program_limit_exceeded USING
            MESSAGE = format('sequences have room for nodes numbered 1 to %s', chorus.lane_count()),
            HINT = 'Give this node a number in that range.';
    END IF;
    PERFORM chorus.divide_sequences('', at_origin => false);
END
$$;

-- Statements that give every sequence its declared increment, past all values that any node stored.
CREATE FUNCTION chorus.sequences_as_declared() RETURNS SETOF text
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('ALTER SEQUENCE %s INCREMENT BY %s; SELECT pg_catalog.setval(%1$L, %3$L, %4$L);',
        s.id::regclass, s.declared * s.direction,
        least(place - s.declared * called::int, s.last) * s.direction, called)
    FROM chorus.sequences AS s
    JOIN pg_sequence AS q ON q.seqrelid = s.id,
        chorus.unused_position(s) AS place,
        LATERAL (
            SELECT place > s.last OR place <> q.seqstart::numeric * s.direction AND place - s.declared >= s.first
        ) AS used (called)
    ORDER BY s.id::regclass::text
$$;

CREATE FUNCTION chorus.teardown_sequences() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    previous text := chorus.begin_internal();
    command text;
BEGIN
    FOR command IN SELECT * FROM chorus.sequences_as_declared() LOOP
        EXECUTE command;
    END LOOP;
    PERFORM chorus.end_internal(previous);
END
$$;
