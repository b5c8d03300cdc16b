-- Finds the rows and tables that a transaction has locked, and takes the same locks on other nodes.
--
-- A lock is a key and a step. The key counts since commit, which is sound because the step makes
-- the applier wait for local holders, just as a write to the row would.

-- The proxy adds a call to the WHERE clause of a locking query. Not every row that passes there is
-- locked in the end, so these are candidates. `mode` indexes the list in chorus.noted_claims.
CREATE FUNCTION chorus.note_lock(mode int, rel oid, address tid) RETURNS boolean
LANGUAGE plpgsql COST 10000 AS $$
DECLARE
    noted pg_catalog.text := pg_catalog.current_setting('chorus.locked', true);
BEGIN
    -- About a thousand rows.
    IF pg_catalog.int4gt(pg_catalog.octet_length(noted), 20000) OR pg_catalog.texteq(noted, 'many') THEN
        noted := pg_catalog.set_config('chorus.locked', 'many', true);
    ELSE
        noted := pg_catalog.set_config(
            'chorus.locked', pg_catalog.concat(noted, mode, ' ', rel, ' ', address, ';'), true);
    END IF;
    RETURN true;
END
$$;

-- Whether a transaction id may be that of this transaction or of one of its savepoints.
CREATE FUNCTION chorus.may_be_own(locker xid) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    later CONSTANT bigint := age(pg_current_xact_id()::xid)::bigint - age(locker);
BEGIN
    IF later <= 0 THEN
        RETURN later = 0;
    END IF;
    BEGIN
        RETURN pg_xact_status((pg_current_xact_id()::text::bigint + later)::text::xid8) = 'in progress';
    EXCEPTION WHEN invalid_parameter_value THEN
        RETURN false;
    END;
END
$$;

-- The same for a multixact, which a row's xmax may just as well be.
CREATE FUNCTION chorus.may_include_own(lockers xid) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_get_multixact_members(lockers) m WHERE chorus.may_be_own(m.xid));
EXCEPTION WHEN internal_error OR invalid_parameter_value THEN
    RETURN false;
END
$$;

-- The body of the function that runs a statement on a table as its owner. In the statement, %1$s is
-- the table; %2$s is row t's hash and key, as JSON; and %3$s joins t to such keys in the argument.
-- Null if the table has no key.
CREATE FUNCTION chorus.locker_body(rel regclass, rules chorus.key_rule[]) RETURNS text
LANGUAGE plpgsql STABLE AS $body$
DECLARE
    identity CONSTANT oid := chorus.identity_index(rel);
BEGIN
    RETURN (
        SELECT format($$
            DECLARE
                result jsonb;
            BEGIN
                IF pass[1] IS NULL THEN PERFORM chorus.deny(); END IF;
                EXECUTE format(statement, %L, %L, %L) INTO result USING argument;
                RETURN result;
            END$$,
            chorus.table_space(rel),
            format('jsonb_build_array(%s, %s)', replace(rule.hash, rule.source, 't'),
                   string_agg(format('concat(t.%s)', c.definition), ', ' ORDER BY c.place)),
            format('JOIN (SELECT %s FROM jsonb_array_elements($1) k) s ON %s',
                   string_agg(format('k ->> %s AS %s', c.place, c.definition), ', '),
                   chorus.same_key_sql(identity, 's')))
        FROM unnest(rules) rule, chorus.index_columns(identity) c
        WHERE rule.tag = 'r' GROUP BY rule.hash, rule.source);
END
$body$;

-- Null if that fails: the table has no key, or row security or privileges hinder its owner.
CREATE FUNCTION chorus.run_locker(rel oid, statement text, argument jsonb) RETURNS jsonb
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET row_security = off SET enable_tidscan = on SET enable_seqscan = on AS $$
DECLARE
    result jsonb;
BEGIN
    EXECUTE format('SELECT chorus_tables.lock_%s($1, $2, $3)', rel)
    INTO result USING '{t}'::chorus.pass[], statement, argument;
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    RETURN coalesce(result, '[]');
EXCEPTION WHEN OTHERS THEN
    RETURN NULL;
END
$$;

SELECT chorus.pin_formats('chorus.run_locker');

CREATE FUNCTION chorus.lock_step(rel oid, mode text, keys jsonb) RETURNS bytea
LANGUAGE sql STABLE
RETURN chorus.to_bytes('s' || jsonb_build_object(
    'kind', 'lock', 'table', chorus.table_space(rel), 'mode', mode, 'keys', keys)::text);

-- Rows that enter a table without a key are shared claims, so only an exclusive one stops them.
CREATE FUNCTION chorus.table_lock_claims(rel oid, shared boolean) RETURNS SETOF bytea
LANGUAGE sql STABLE AS $$
    VALUES (chorus.to_bytes(CASE WHEN shared AND chorus.identity_index(rel) IS NOT NULL THEN 'ksc' ELSE 'kec' END
                            || chorus.table_space(rel))),
           (chorus.lock_step(rel, CASE WHEN shared THEN 'SHARE' ELSE 'EXCLUSIVE' END, NULL))
$$;

-- Claims the rows that the transaction has locked among `addresses`, or in the whole table if that
-- is null. A row counts under the first of `modes` in which it can be locked again without waiting.
CREATE FUNCTION chorus.row_lock_claims(rel oid, addresses jsonb, modes text[]) RETURNS SETOF bytea
LANGUAGE plpgsql AS $body$
DECLARE
    listed CONSTANT text := 't.ctid = ANY (ARRAY(SELECT jsonb_array_elements_text($1)::tid))';
    may_be_held CONSTANT text := format($$CASE
        WHEN t.xmax = '0' THEN false
        WHEN age(t.xmax) <= age(pg_current_xact_id()::xid) AND chorus.may_be_own(t.xmax) THEN true
        WHEN mxid_age(t.xmax) BETWEEN 1 AND mxid_age(%L) THEN chorus.may_include_own(t.xmax) END$$,
        (SELECT relminmxid FROM pg_class WHERE oid = rel));
    mode text;
    held jsonb;
    keys jsonb;
BEGIN
    FOREACH mode IN ARRAY modes LOOP
        held := chorus.run_locker(rel, concat(
            'SELECT jsonb_build_object(''keys'', jsonb_agg(key) FILTER (WHERE key IS NOT NULL),
                                       ''rest'', jsonb_agg(address) FILTER (WHERE key IS NULL))
             FROM (SELECT t.ctid FROM ONLY %1$s t WHERE ',
            CASE WHEN addresses IS NOT NULL THEN listed || ' AND ' END, may_be_held, ') c (address)
             LEFT JOIN LATERAL (SELECT %2$s FROM ONLY %1$s t WHERE t.ctid = c.address
                                FOR ', mode, ' SKIP LOCKED) locked (key) ON true'), addresses);
        IF held IS NULL THEN
            RETURN QUERY SELECT chorus.table_lock_claims(rel, false);
            RETURN;
        END IF;
        keys := nullif(held -> 'keys', 'null');
        IF keys IS NOT NULL THEN
            RETURN QUERY
                SELECT chorus.value_claim(CASE WHEN mode LIKE '%UPDATE' THEN 'ec' ELSE 'sc' END,
                                          (key ->> 0)::bigint, space)
                FROM chorus.table_space(rel) space, jsonb_array_elements(keys) key;
            RETURN NEXT chorus.lock_step(rel, mode, keys);
        END IF;
        addresses := nullif(held -> 'rest', 'null');
        EXIT WHEN addresses IS NULL;
    END LOOP;
END
$body$;

-- Any role can write notes, so they count only for tables in which it has really locked rows.
CREATE FUNCTION chorus.noted_claims(noted text) RETURNS SETOF bytea
LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
        SELECT chorus.row_lock_claims(n.rel, n.addresses, ARRAY[n.mode])
        FROM (
            SELECT t.rel,
                   ('{KEY SHARE, SHARE, NO KEY UPDATE, UPDATE}'::text[])[split_part(note, ' ', 1)::int],
                   jsonb_agg(DISTINCT split_part(note, ' ', 3))
            FROM string_to_table(noted, ';') note
            JOIN pg_locks l ON l.relation::text = split_part(note, ' ', 2)
            JOIN chorus.tables t ON t.rel = l.relation
            WHERE l.pid = pg_backend_pid() AND l.mode = 'RowShareLock'
                AND note ~ '^[1-4] [0-9]+ \([0-9]{1,9},[0-9]{1,4}\)$'
            GROUP BY 1, 2
        ) n (rel, mode, addresses);
END
$$;

-- Whether a table's ROW SHARE lock may stem from a locking clause whose rows were not noted. The
-- other sources of that lock are the clauses that were, and foreign keys.
CREATE FUNCTION chorus.may_hide_locks(rel oid, unnoted jsonb, noted jsonb, in_code boolean, locked oid[])
RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    -- The table, its ancestors, and the views over them that the transaction has used.
    users CONSTANT oid[] := ARRAY(
        WITH RECURSIVE used (member) AS (
            SELECT rel UNION SELECT above FROM used, LATERAL (
                SELECT inhparent FROM pg_inherits WHERE inhrelid = member
                UNION ALL SELECT r.ev_class FROM pg_depend d JOIN pg_rewrite r ON r.oid = d.objid
                WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = member
                    AND d.classid = 'pg_rewrite'::regclass AND r.ev_class = ANY (locked)
            ) next (above))
        SELECT member FROM used);
    names CONSTANT text[] := ARRAY(SELECT lower(relname::text) FROM pg_class WHERE oid = ANY (users));
BEGIN
    IF unnoted ?| names OR NOT in_code THEN
        RETURN unnoted ?| names;
    END IF;
    RETURN NOT (noted ?| names OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ANY (users) AND tgconstrrelid <> 0))
        OR EXISTS (SELECT FROM pg_rewrite
                   WHERE ev_class = ANY (users) AND strpos(ev_action::text, ':hasForUpdate true') > 0)
        OR EXISTS (
            SELECT FROM chorus.user_code f
            WHERE f.locks AND (
                names && ARRAY(SELECT chorus.words_of(f.source)) OR EXISTS (
                    SELECT FROM pg_depend
                    WHERE classid = 'pg_proc'::regclass AND objid = f.oid AND refobjid = ANY (users))));
END
$$;

-- src/claims.rs explains the request.
CREATE FUNCTION chorus.lock_claims(request jsonb) RETURNS SETOF bytea
LANGUAGE plpgsql AS $$
DECLARE
    max_searched_pages CONSTANT int := 256;
    noted text := current_setting('chorus.locked', true);
    unnoted jsonb := request -> 'unnoted';
    searches boolean := request -> 'search';
    held record;
BEGIN
    IF noted = 'many' THEN
        searches := true;
        unnoted := unnoted || (request -> 'noted');
    ELSIF noted <> '' THEN
        RETURN QUERY SELECT chorus.noted_claims(noted);
    END IF;
    IF NOT searches THEN
        RETURN;
    END IF;
    FOR held IN
        WITH own AS (
            SELECT relation, array_agg(mode) AS modes FROM pg_locks
            WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode <> 'SIReadLock' GROUP BY relation)
        SELECT relation AS rel, modes, ARRAY(SELECT relation FROM own) AS locked
        FROM own JOIN chorus.tables ON rel = relation ORDER BY space
    LOOP
        IF (request -> 'tables')::boolean THEN
            IF held.modes && '{ShareRowExclusiveLock, ExclusiveLock, AccessExclusiveLock}' THEN
                RETURN QUERY SELECT chorus.table_lock_claims(held.rel, false);
                CONTINUE;
            ELSIF 'ShareLock' = ANY (held.modes) THEN
                RETURN QUERY SELECT chorus.table_lock_claims(held.rel, true);
            END IF;
        END IF;
        CONTINUE WHEN 'RowShareLock' <> ALL (held.modes) OR pg_relation_size(held.rel) = 0;
        CONTINUE WHEN NOT (request -> 'any_table')::boolean
            AND NOT chorus.may_hide_locks(
                held.rel, unnoted, request -> 'noted', (request -> 'in_code')::boolean, held.locked);
        IF pg_relation_size(held.rel) > max_searched_pages * current_setting('block_size')::bigint THEN
            RETURN QUERY SELECT chorus.table_lock_claims(held.rel, false);
        ELSE
            RETURN QUERY SELECT chorus.row_lock_claims(held.rel, NULL,
                CASE WHEN (request -> 'exclusive')::boolean THEN '{UPDATE, NO KEY UPDATE}'::text[] END
                    || '{SHARE, KEY SHARE}'::text[]);
        END IF;
    END LOOP;
END
$$;

-- Rows that are missing were deleted by the same transaction, or by one that it may follow.
CREATE FUNCTION chorus.apply_lock(step jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    rel CONSTANT regclass := to_regclass(step ->> 'table');
    mode text := step ->> 'mode';
BEGIN
    IF rel IS NULL THEN
        RETURN;
    ELSIF step -> 'keys' <> 'null' THEN
        IF chorus.run_locker(rel, concat(
            'SELECT to_jsonb(count(*)) FROM (SELECT FROM ONLY %1$s t %3$s FOR ', mode, ' OF t) locked'),
            step -> 'keys') IS NOT NULL
        THEN
            RETURN;
        END IF;
        mode := 'EXCLUSIVE';
    END IF;
    EXECUTE format('LOCK TABLE ONLY %s IN %s MODE', rel, mode);
END
$$;
