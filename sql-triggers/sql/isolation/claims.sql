-- What a transaction that wrote claims besides its writes: what it read, and what it locked.

-- `how` is the first letters of the mode and the start.
CREATE FUNCTION chorus.value_claim(how text, hash bigint, space text) RETURNS bytea
LANGUAGE sql STABLE
RETURN chorus.to_bytes('v' || how) || int8send(hash) || chorus.to_bytes(space);

-- The hashes that chorus.index_rule gives to rows with these keys.
CREATE FUNCTION chorus.key_hashes(types jsonb, keys jsonb) RETURNS SETOF bigint
LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY EXECUTE (
        SELECT format('SELECT hash_record_extended(ROW(%s), 0) FROM jsonb_array_elements($1) k',
                      string_agg(format('((k ->> %s) COLLATE "C")::%s', place - 1, type::regtype), ', '
                                 ORDER BY place))
        FROM jsonb_array_elements_text(types) WITH ORDINALITY listed (type, place))
    USING keys;
END
$$;

-- The backend's predicate locks name every table that it has read. Unlike other locks, they outlast
-- a rollback to a savepoint. They also outlast their transaction, so the pid is not enough.
-- Only ON CONFLICT reads without one, so a table that may have been written counts too.
CREATE FUNCTION chorus.read_claims(request jsonb) RETURNS SETOF bytea
LANGUAGE plpgsql AS $$
DECLARE
    read record;
BEGIN
    FOR read IN
        WITH own AS MATERIALIZED (
            SELECT locktype, relation, virtualtransaction, mode FROM pg_locks WHERE pid = pg_backend_pid())
        SELECT t.space, request -> 'tables' -> t.rel::text AS rows
        FROM chorus.tables t
        WHERE t.rel = ANY (ARRAY(
            SELECT coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = relation), relation) FROM own
            WHERE mode IN ('SIReadLock', 'RowExclusiveLock')
                AND virtualtransaction IN (SELECT virtualtransaction FROM own WHERE locktype = 'virtualxid')))
    LOOP
        IF request -> 'tables' = 'null' OR read.rows = 'null' THEN
            RETURN NEXT chorus.to_bytes('kob' || read.space);
        ELSIF read.rows IS NOT NULL THEN
            RETURN QUERY
                SELECT chorus.value_claim('ob', hash, read.space)
                FROM chorus.key_hashes(read.rows -> 'types', read.rows -> 'keys') hash;
        END IF;
    END LOOP;
END
$$;

-- Follows chorus.extract, and returns more entries of the same kind. Reads come first, since the
-- search for locks reads tables too.
CREATE FUNCTION chorus.extract_claims(secret bytea, request bytea) RETURNS SETOF bytea
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET jit = off SET standard_conforming_strings = on AS $$
DECLARE
    asked jsonb;
BEGIN
    PERFORM chorus.require_secret(secret);
    asked := convert_from(request, 'UTF8');
    IF asked -> 'reads' <> 'null' THEN
        RETURN QUERY SELECT chorus.read_claims(asked -> 'reads');
    END IF;
    IF asked -> 'locks' <> 'null' THEN
        RETURN QUERY SELECT chorus.lock_claims(asked -> 'locks');
    END IF;
END
$$;
