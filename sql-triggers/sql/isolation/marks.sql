-- Sequence marks under SERIALIZABLE.
--
-- Every commit reads chorus.sequence_marks, so serializable transactions that also wrote it would
-- fail each other. They leave notes instead, which only housekeeping reads. Until it has, about a
-- second later, others record the same marks again, which does no harm.

CREATE TABLE chorus.sequence_notes (
    LIKE chorus.sequence_marks,
    -- If set, this is no new mark: it says that the due mark with this action has been recorded.
    recorded text
);
ALTER TABLE chorus.sequence_notes REPLICA IDENTITY FULL;

CREATE FUNCTION chorus.note_mark(s chorus.sequences, reached numeric, ceiling numeric) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    due text;
BEGIN
    IF chorus.is_writing() THEN
        PERFORM chorus.record_sequence(s, 'mark', ceiling);
    ELSE
        due := 'mark';
        PERFORM chorus.flush_at_commit();
    END IF;
    INSERT INTO chorus.sequence_notes SELECT s.id, s.generation, n.node, reached, ceiling, due FROM chorus.node n;
END
$$;

CREATE FUNCTION chorus.note_due_marks() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    mark record;
BEGIN
    FOR mark IN
        SELECT s AS sequence, m.node, m.due, max(m.ceiling) AS place
        FROM chorus.sequence_marks m JOIN chorus.sequences s USING (id, generation)
        WHERE m.due IS NOT NULL GROUP BY s, m.node, m.due
    LOOP
        PERFORM chorus.record_sequence(mark.sequence, mark.due, mark.place);
        INSERT INTO chorus.sequence_notes VALUES (
            (mark.sequence).id, (mark.sequence).generation, mark.node, mark.place, mark.place, NULL, mark.due);
    END LOOP;
END
$$;

CREATE FUNCTION chorus.take_in_notes() RETURNS void
LANGUAGE sql AS $$
    WITH notes AS (
        DELETE FROM chorus.sequence_notes RETURNING *
    ), added AS (
        INSERT INTO chorus.sequence_marks
        SELECT id, generation, node, max(reached), max(ceiling), due FROM notes WHERE recorded IS NULL
        GROUP BY id, generation, node, due, ceiling <= reached
    )
    UPDATE chorus.sequence_marks SET due = NULL WHERE ctid = ANY (ARRAY(
        SELECT m.ctid FROM chorus.sequence_marks m
        WHERE EXISTS (
            SELECT FROM notes n
            WHERE (n.id, n.generation, n.recorded) = (m.id, m.generation, m.due) AND n.ceiling >= m.ceiling)
        FOR UPDATE SKIP LOCKED))
$$;
