-- Capture and the guard under SERIALIZABLE.
--
-- There, any search of a table takes a predicate lock, which other transactions' entries would hit.
-- ON CONFLICT finds a row without one, and so does a look-up of one's own row by its address. So
-- entries are numbered from 1, and found by their number. The setting chorus.entries holds the last
-- number, but only as a hint: a role that could make a gap would hide the entries behind it.
--
-- An empty entry is the seal, which chorus.mark puts last and also at number 0.

CREATE FUNCTION chorus.is_serializable() RETURNS boolean
LANGUAGE sql STABLE
RETURN current_setting('transaction_isolation') = 'serializable';

CREATE FUNCTION chorus.hinted_entries() RETURNS bigint
LANGUAGE sql STABLE
RETURN coalesce(nullif(current_setting('chorus.entries', true), ''), '0')::bigint;

CREATE FUNCTION chorus.has_entry(number bigint) RETURNS boolean
LANGUAGE plpgsql SET enable_seqscan = off SET enable_tidscan = on AS $$
DECLARE
    probe tid;
BEGIN
    INSERT INTO chorus.captured VALUES (pg_current_xact_id(), '', number)
    ON CONFLICT (xid, n) WHERE n IS NOT NULL DO NOTHING RETURNING ctid INTO probe;
    IF probe IS NOT NULL THEN
        DELETE FROM chorus.captured WHERE ctid = probe;
    END IF;
    RETURN probe IS NULL;
END
$$;

-- Returns the entry's number.
CREATE FUNCTION chorus.append_entry(added bytea) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    last bigint := greatest(chorus.hinted_entries(), 0);
    setting text;
BEGIN
    -- More than one round is needed only after RESET ALL.
    LOOP
        IF last > 0 THEN
            -- Writes a row only if the last entry is missing, or is the seal.
            INSERT INTO chorus.captured AS c VALUES (pg_current_xact_id(), '', last)
            ON CONFLICT (xid, n) WHERE n IS NOT NULL DO UPDATE SET n = last WHERE c.entry = '';
            IF FOUND THEN
                RAISE feature_not_supported USING
                    MESSAGE = 'pgchorus cannot replicate this write',
                    HINT = 'Leave the setting chorus.entries alone, and write nothing during COMMIT.';
            END IF;
        END IF;
        last := last + 1;
        INSERT INTO chorus.captured VALUES (pg_current_xact_id(), added, last)
        ON CONFLICT (xid, n) WHERE n IS NOT NULL DO NOTHING;
        EXIT WHEN FOUND;
    END LOOP;
    setting := set_config('chorus.entries', last::text, true);
    RETURN last;
END
$$;

-- The transaction's entries, ending in one that says that it is serializable.
CREATE FUNCTION chorus.numbered_entries() RETURNS SETOF bytea
LANGUAGE plpgsql AS $$
DECLARE
    last bigint;
BEGIN
    IF NOT chorus.is_writing() THEN
        RETURN;
    ELSIF current_setting('transaction_read_only')::boolean THEN
        PERFORM chorus.refuse_read_only();
    END IF;
    last := chorus.append_entry('Z');
    RETURN QUERY
        INSERT INTO chorus.captured SELECT pg_current_xact_id(), '', generate_series(1, last)
        ON CONFLICT (xid, n) WHERE n IS NOT NULL DO UPDATE SET n = excluded.n RETURNING entry;
END
$$;

CREATE FUNCTION chorus.seal_entries() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM chorus.append_entry('');
    INSERT INTO chorus.captured VALUES (pg_current_xact_id(), '', 0);
END
$$;

-- Does for the guard's stages in upper case what chorus.check_guard does for the others. The rows
-- stay for chorus.tidy.
CREATE FUNCTION chorus.check_numbered_guard(fired "char", address tid) RETURNS void
LANGUAGE plpgsql SET enable_tidscan = on AS $$
BEGIN
    IF fired = 'P' THEN
        DELETE FROM chorus.guard WHERE ctid = address;
        RETURN;
    ELSIF current_setting('transaction_read_only')::boolean THEN
        PERFORM chorus.refuse_read_only();
    ELSIF chorus.has_entry(0) THEN
        RETURN;
    ELSIF fired = 'W' THEN
        INSERT INTO chorus.guard VALUES (pg_current_xact_id(), 'P') RETURNING ctid INTO address;
        IF EXISTS (SELECT FROM chorus.guard WHERE ctid = address) THEN
            PERFORM chorus.refuse_unseen_commit();
        END IF;
    END IF;
    SET CONSTRAINTS chorus.chorus_guard DEFERRED;
    INSERT INTO chorus.guard VALUES (pg_current_xact_id(), 'W');
END
$$;
