-- Adds entries to the current transaction's writeset. Rolling back to a savepoint takes them away.
--
-- Entries are ordered by their command id. A sequence would change what lastval() returns.

-- The capture triggers do their work in their condition, which is never true.
CREATE FUNCTION chorus.never() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    RETURN NULL;
END
$$;

-- Returns false, so that a trigger whose condition it is never fires.
CREATE FUNCTION chorus.record(entry bytea) RETURNS boolean
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    guarded boolean;
BEGIN
    -- Quoting can double an entry on its way to the applier, and no value may pass 1 GB.
    IF length(entry) > 400 * 1024 * 1024 THEN
        RAISE program_limit_exceeded USING
            MESSAGE = 'pgchorus cannot replicate a row whose old and new text exceed 400 MB';
    ELSIF chorus.is_serializable() THEN
        IF chorus.append_entry(entry) = 1 THEN
            INSERT INTO chorus.guard VALUES (pg_current_xact_id(), 'N');
        END IF;
        RETURN false;
    END IF;
    -- Before PostgreSQL 16, RESET can change the level midway. Each kind of entry needs its own guard.
    INSERT INTO chorus.captured VALUES (pg_current_xact_id(), record.entry)
    RETURNING EXISTS (SELECT FROM chorus.guard g WHERE g.xid = pg_current_xact_id() AND g.stage >= 'a')
    INTO guarded;
    IF NOT guarded THEN
        INSERT INTO chorus.guard VALUES (pg_current_xact_id(), 'n');
    END IF;
    RETURN false;
END
$$;

CREATE FUNCTION chorus.is_writing() RETURNS boolean
LANGUAGE plpgsql SET enable_seqscan = off AS $$
BEGIN
    IF pg_current_xact_id_if_assigned() IS NULL THEN
        RETURN false;
    ELSIF chorus.is_serializable() AND NOT current_setting('transaction_read_only')::boolean THEN
        RETURN chorus.has_entry(1);
    END IF;
    RETURN EXISTS (SELECT FROM chorus.guard WHERE xid = pg_current_xact_id());
END
$$;

-- Appliers pass the step to chorus.apply_step, in its place among the rows.
CREATE FUNCTION chorus.record_step(step jsonb, changes_schema boolean DEFAULT true) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.record(chorus.to_bytes(CASE WHEN changes_schema THEN 'S' ELSE 's' END || step::text));
END
$$;

-- Claims a whole space. Mode is read, shared or exclusive; since is begin, commit or never.
CREATE FUNCTION chorus.record_key(space text, mode text, since text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.record(chorus.to_bytes('k' || left(mode, 1) || left(since, 1) || space));
END
$$;

-- Notes, durably, that an unlogged table is about to hold rows. The lock keeps chorus.tidy from
-- dropping the note meanwhile.
CREATE FUNCTION chorus.note_filled(target oid) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = on AS $$
BEGIN
    PERFORM FROM chorus.filled WHERE rel = target LIMIT 1 FOR KEY SHARE;
    IF NOT FOUND THEN
        INSERT INTO chorus.filled VALUES (target);
    END IF;
END
$$;

-- Ships every row of one table as an insert. The caller claims the table.
CREATE FUNCTION chorus.capture_all(rel regclass) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    space CONSTANT text := chorus.table_space(rel);
    head CONSTANT bytea := chorus.to_bytes('i' || space) || decode('000000', 'hex');
    scan CONSTANT text := format('SELECT record_out(t.*)::text FROM ONLY %s t', space);
BEGIN
    PERFORM chorus.record_key(space, 'shared', 'commit');
    PERFORM count(chorus.record(head || chorus.to_bytes(image) || decode('00', 'hex')))
    FROM chorus.query_as_owner(rel, scan) image;
END
$$;
