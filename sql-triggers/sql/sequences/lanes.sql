-- Divides each sequence's values into one lane per node, and moves a sequence within its lane.
--
-- All arithmetic is on positions: a value times its sequence's direction, as numeric. Descending
-- sequences then need no code of their own, and nothing overflows.

-- The greatest node number. A sequence that counts by one gives each node every 16th value.
CREATE FUNCTION chorus.lane_count() RETURNS int LANGUAGE sql IMMUTABLE RETURN 16;

CREATE TABLE chorus.sequences (
    id         oid PRIMARY KEY,
    -- ALTER SEQUENCE and TRUNCATE RESTART IDENTITY give a sequence a new file.
    filenode   oid NOT NULL,
    -- Counts restarts. Marks of an earlier generation mean nothing.
    generation bigint NOT NULL,
    direction  int NOT NULL,
    declared   numeric NOT NULL, -- size of the increment that the user asked for
    step       numeric NOT NULL, -- size of the increment in the catalog
    first      numeric NOT NULL,
    last       numeric NOT NULL,
    cache      bigint NOT NULL,
    cycles     boolean NOT NULL,
    anchor     numeric NOT NULL, -- where the first node's lane begins
    period     numeric NOT NULL, -- distance at which the pattern of lanes repeats
    lane_start numeric NOT NULL, -- where this node's lane begins
    lane_width numeric NOT NULL,
    -- A lane of many values is left halfway, since nothing can stop nextval at its end.
    lane_used  numeric NOT NULL
);

-- How far each node has come. Clients' transactions only insert here, so they never wait.
CREATE TABLE chorus.sequence_marks (
    id         oid NOT NULL,
    generation bigint NOT NULL,
    node       int NOT NULL,
    -- The node's next position was at least this.
    reached    numeric NOT NULL,
    -- The node may hand out what lies below this without another mark. A mark that records a
    -- move has no such room: its ceiling is where all nodes were told to go on.
    ceiling    numeric NOT NULL,
    -- The action that the other nodes have yet to hear of: 'mark' or 'advance'.
    due        text
);
ALTER TABLE chorus.sequence_marks REPLICA IDENTITY FULL;
CREATE INDEX ON chorus.sequence_marks (id, generation, node);
CREATE INDEX ON chorus.sequence_marks (id) WHERE due IS NOT NULL;

-- Locked while a sequence is read and then set, so that two sessions do not set it twice.
CREATE TABLE chorus.sequence_latch ();

CREATE TYPE chorus.sequence_state AS (
    held     numeric, -- last_value
    called   boolean,
    next     numeric, -- what the sequence as declared would hand out next
    upcoming numeric, -- what this node will hand out next
    -- True after setval, and by chance after one nextval in 33.
    unlogged boolean
);

-- How many consecutive values a lane holds: one if the nodes take turns, none if they share.
CREATE FUNCTION chorus.lane_size(s chorus.sequences) RETURNS numeric
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE
        -- A short cycle is a rota, whose values are meant to repeat.
        WHEN s.cycles AND steps < 2 * chorus.lane_count() THEN 0
        WHEN s.declared = 1 OR block < 64::numeric * s.cache THEN 1
        ELSE block
    END
    FROM div(s.last - s.first + s.declared, s.declared) AS steps,
        least(
            div(steps, chorus.lane_count()),
            CASE
                -- Every node's first block fits an integer column, whatever the sequence's type.
                WHEN s.last - s.first > 4294967296 THEN greatest(div(134217728, s.declared), 65536)
                ELSE greatest(div(steps, 16 * chorus.lane_count()), 1024)
            END
        ) AS block
$$;

-- Fills in the step and the lanes of a sequence whose declaration is known.
CREATE FUNCTION chorus.with_lanes(s chorus.sequences) RETURNS chorus.sequences
LANGUAGE plpgsql STABLE AS $$
DECLARE
    size numeric := chorus.lane_size(s);
BEGIN
    s.lane_width := greatest(size, 1) * s.declared;
    s.lane_used := greatest(div(size, 2), 1) * s.declared;
    s.period := s.lane_width * CASE size WHEN 0 THEN 1 ELSE chorus.lane_count() END;
    s.lane_start := s.anchor + s.lane_width * (SELECT n.node - 1 FROM chorus.node AS n);
    s.step := CASE size WHEN 1 THEN s.period ELSE s.declared END;
    IF s.step > 9223372036854775807 THEN
        RAISE feature_not_supported USING
            MESSAGE = format('the increment of sequence %s leaves no room for several nodes', s.id::regclass),
            HINT = 'Use a smaller increment.';
    END IF;
    RETURN s;
END
$$;

-- How far a position lies past the latest start of this node's lane.
CREATE FUNCTION chorus.lane_offset(s chorus.sequences, place numeric) RETURNS numeric
LANGUAGE sql IMMUTABLE
RETURN mod(mod(place - s.lane_start, s.period) + s.period, s.period);

-- The first position from `place` on that this node may hand out.
CREATE FUNCTION chorus.lane_next(s chorus.sequences, place numeric) RETURNS numeric
LANGUAGE sql IMMUTABLE
RETURN place + CASE
    WHEN chorus.lane_offset(s, place) < s.lane_used THEN 0
    ELSE div(s.period - chorus.lane_offset(s, place) + s.declared - 1, s.declared) * s.declared
END;

CREATE FUNCTION chorus.read_sequence(s chorus.sequences) RETURNS chorus.sequence_state
LANGUAGE plpgsql AS $$
DECLARE
    state chorus.sequence_state;
BEGIN
    EXECUTE format('SELECT last_value::numeric * $1, is_called, log_cnt = 0 FROM %s', s.id::regclass)
        INTO state.held, state.called, state.unlogged USING s.direction;
    state.next := state.held + s.declared * state.called::int;
    state.upcoming := state.held + s.step * state.called::int;
    RETURN state;
END
$$;

-- Makes `target`, or the first position of this node's lane after it, the next one.
CREATE FUNCTION chorus.set_sequence(s chorus.sequences, target numeric) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    goal numeric := chorus.lane_next(s, greatest(target, s.first));
BEGIN
    IF goal > s.last AND s.cycles THEN
        goal := chorus.lane_next(s, s.first);
    END IF;
    PERFORM setval(s.id, (least(goal, s.last) * s.direction)::bigint, goal > s.last);
END
$$;

-- Moves a sequence forward, if it must, so that it goes on in its lane, and not before `target`
-- unless that is null.
CREATE FUNCTION chorus.advance_sequence(s chorus.sequences, target numeric) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    max_draws CONSTANT int := 10000;
    state chorus.sequence_state := chorus.read_sequence(s);
    goal numeric := chorus.lane_next(s, greatest(target, state.next));
    draws numeric := ceil((greatest(target, state.next) - state.upcoming) / s.step);
BEGIN
    IF chorus.lane_offset(s, state.upcoming) >= s.lane_used THEN
        PERFORM chorus.set_sequence(s, goal);
    ELSIF draws <= 0 THEN
        RETURN;
    ELSIF draws <= max_draws AND NOT s.cycles AND goal <= s.last
        AND chorus.lane_offset(s, state.upcoming + draws * s.step) < s.lane_used
    THEN
        -- Other sessions could overtake a nearby goal before setval, which would then move back.
        DISCARD SEQUENCES;
        PERFORM count(nextval(s.id)) FROM generate_series(1, draws::int);
    ELSE
        PERFORM chorus.set_sequence(s, goal);
    END IF;
EXCEPTION WHEN sequence_generator_limit_exceeded THEN
    NULL; -- Others drew the rest meanwhile, so the sequence is past the target.
END
$$;

-- Advances or restarts a sequence under the latch. Returns its next position.
CREATE FUNCTION chorus.move_sequence(s chorus.sequences, target numeric, restart boolean) RETURNS numeric
LANGUAGE plpgsql AS $$
DECLARE
    moved numeric;
BEGIN
    -- Locks the sequence first, so that nobody waits for DDL while holding the latch.
    PERFORM pg_sequence_last_value(s.id);
    LOCK TABLE chorus.sequence_latch IN EXCLUSIVE MODE;
    IF restart THEN
        PERFORM chorus.set_sequence(s, target);
    ELSE
        PERFORM chorus.advance_sequence(s, target);
    END IF;
    moved := (chorus.read_sequence(s)).next;
    -- Rolling back releases the latch, and a sequence's state is not rolled back.
    RAISE SQLSTATE 'CHS01';
EXCEPTION WHEN SQLSTATE 'CHS01' THEN
    RETURN moved;
END
$$;

CREATE FUNCTION chorus.mark_sequence(s chorus.sequences, reached numeric, ceiling numeric, due text DEFAULT NULL)
RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO chorus.sequence_marks
    SELECT s.id, s.generation, n.node, reached, ceiling, due FROM chorus.node AS n;
END;

-- The position from which no node has stored a value.
CREATE FUNCTION chorus.unused_position(s chorus.sequences) RETURNS numeric
LANGUAGE sql AS $$
    SELECT greatest(max(m.ceiling), (SELECT now.next FROM chorus.read_sequence(s) AS now WHERE now.called))
    FROM chorus.sequence_marks AS m
    WHERE m.id = s.id AND m.generation = s.generation
$$;

CREATE FUNCTION chorus.next_generation(s chorus.sequences) RETURNS chorus.sequences
LANGUAGE sql AS $$
    UPDATE chorus.sequences SET generation = generation + 1, filenode = pg_relation_filenode(id)
    WHERE id = s.id
    RETURNING *
$$;

CREATE FUNCTION chorus.restart_sequence(s chorus.sequences, target numeric) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    -- Comes first, so that a session that sees the sequence go back finds the row locked.
    s := chorus.next_generation(s);
    PERFORM chorus.mark_sequence(s, chorus.move_sequence(s, target, restart => true), target);
END
$$;
