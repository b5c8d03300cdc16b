-- Finds a DDL statement's text, and edits what would mean something else on another node.

-- How far each EXECUTE of several statements has come. Rows go with the last statement.
CREATE UNLOGGED TABLE chorus.ddl_cursor (
    xid xid8,
    context bytea,
    done integer NOT NULL,
    PRIMARY KEY (xid, context)
);

-- Whether a statement with this outline fires ddl_command_start.
CREATE FUNCTION chorus.fires_events(outline text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN CASE
    WHEN outline ~ '^(create|alter|drop) user mapping (for|if) ' THEN true
    WHEN outline ~ '^(create|alter|drop) '
        THEN outline !~ '^\w+ (role|user|group|database|tablespace|system|event) '
    WHEN outline ~ '^(comment|security label( for \S+)?) on '
        THEN outline !~ ' on (role|database|tablespace|event) '
    WHEN outline ~ '^(grant|revoke) '
        THEN outline ~ ' on '
            AND outline !~ ' on (database|tablespace|parameter) (?!to |from |[,.])'
    ELSE outline ~ '^(refresh|import) '
END;

-- The server shows the whole string of an EXECUTE, so its DDL statements are counted as they start.
CREATE FUNCTION chorus.running_statement(whole text, context text, tag text, settings jsonb)
RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    digest bytea := sha256(chorus.to_bytes(context));
    bodies text[];
    verbs text[];
    turn integer := 1;
BEGIN
    IF whole !~ ';\s*\S' THEN
        RETURN whole;
    ELSIF tag = 'SELECT INTO' THEN
        RETURN NULL;
    END IF;
    SELECT array_agg(body ORDER BY n), array_agg(split_part(outline, ' ', 1) ORDER BY n)
    INTO bodies, verbs
    FROM chorus.statements(whole, settings)
    WHERE chorus.fires_events(outline);
    IF cardinality(bodies) > 1 THEN
        INSERT INTO chorus.ddl_cursor AS c VALUES (pg_current_xact_id(), digest, 1)
        ON CONFLICT ON CONSTRAINT ddl_cursor_pkey DO UPDATE SET done = c.done + 1
        RETURNING done INTO turn;
        IF turn = cardinality(bodies) THEN
            DELETE FROM chorus.ddl_cursor AS c
            WHERE (c.xid, c.context) = (pg_current_xact_id(), digest);
        END IF;
    END IF;
    IF verbs[turn] IS DISTINCT FROM lower(split_part(tag, ' ', 1) COLLATE "C") THEN
        PERFORM chorus.refuse_ddl('this string of several statements',
            'Give each statement an EXECUTE of its own.');
    END IF;
    RETURN bodies[turn];
END
$$;

-- The call stack quotes a statement without escaping it, so its text could imitate the lines that
-- follow. But the stack of a syntax error leaves out exactly the innermost statement: `callers`
-- is such a stack, and the difference is the text.
CREATE FUNCTION chorus.nested_statement(stack text, callers text, tag text, settings jsonb)
RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    opening constant text := 'SQL statement "';
    closing text := '"' || coalesce(E'\n' || nullif(callers, ''), '');
BEGIN
    IF NOT starts_with(stack, opening) OR right(stack, length(closing)) <> closing THEN
        RETURN NULL;
    END IF;
    RETURN chorus.running_statement(
        substr(left(stack, -length(closing)), length(opening) + 1), stack, tag, settings);
END
$$;

-- A relation's columns, as CREATE TABLE takes them.
CREATE FUNCTION chorus.column_definitions(relation oid) RETURNS text
LANGUAGE sql STABLE
RETURN (
    SELECT coalesce(string_agg(
        concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
            'COLLATE ' || nullif(nullif(attcollation, typcollation), 0)::regcollation,
            -- From version 18 on NOT NULL is a named constraint, and LIKE keeps the name.
            'CONSTRAINT ' || quote_ident(conname),
            CASE WHEN attnotnull THEN 'NOT NULL' END,
            CASE WHEN connoinherit THEN 'NO INHERIT' END),
        ', ' ORDER BY attnum), '')
    FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
    LEFT JOIN pg_constraint ON (conrelid, contype, conkey[1]) = (attrelid, 'n', attnum)
    WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped
);

-- Whether the token is a string that a date or time type would read as the clock.
CREATE FUNCTION chorus.is_clock_literal(t chorus.token) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN t.kind = 'string' AND t.value ~* '^([^a-z]|infinity)*(now|today|tomorrow|yesterday)\M';

CREATE FUNCTION chorus.has_clock_literal(frame chorus.ddl_frame) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF frame.sql !~* '\m(now|today|tomorrow|yesterday)\M(?!\()' THEN
        RETURN false;
    END IF;
    RETURN EXISTS (
        SELECT FROM chorus.tokens(frame.sql, frame.settings) AS t WHERE chorus.is_clock_literal(t));
END
$$;

-- Where SESSION_USER names a role, it would name the applier on other nodes.
CREATE FUNCTION chorus.spell_out_session_user(frame chorus.ddl_frame, sql text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    t chorus.token[];
    depth integer := 0;
BEGIN
    IF sql !~* 'session_user' OR frame.tag !~ ('^(ALTER|GRANT|REVOKE|DROP OWNED|DROP USER'
        || '|CREATE (SCHEMA|POLICY|USER MAPPING))')
    THEN
        RETURN sql;
    END IF;
    t := chorus.token_list(sql, frame.settings);
    FOR i IN REVERSE cardinality(t)..2 LOOP
        depth := depth + CASE chorus.bare(t[i]) WHEN ')' THEN 1 WHEN '(' THEN -1 ELSE 0 END;
        IF depth = 0 AND chorus.bare(t[i]) = 'session_user'
            AND (chorus.bare(t[i - 1]) IN ('to', 'for', 'by', 'role', 'user', 'authorization')
                OR chorus.bare(t[i - 1]) IN ('from', ',') AND frame.tag <> 'CREATE SCHEMA')
        THEN
            sql := chorus.splice(sql, t[i].start, t[i].stop, quote_ident(session_user));
        END IF;
    END LOOP;
    RETURN sql;
END
$$;

-- A partition's bound may be any expression, such as current_date. It is evaluated once.
CREATE FUNCTION chorus.spell_out_bound(frame chorus.ddl_frame, sql text, tables oid[]) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    bound text;
    t chorus.token[];
    first integer;
    depth integer := 0;
    computed boolean := false;
BEGIN
    SELECT pg_get_expr(c.relpartbound, c.oid) INTO bound
    FROM pg_inherits AS i JOIN pg_class AS c ON c.oid = i.inhrelid
    WHERE i.inhparent = ANY (tables) AND chorus.wrote(frame, i.xmin, i.cmin) AND c.relispartition;
    IF bound IS NULL OR bound = 'DEFAULT' THEN
        RETURN sql;
    END IF;
    t := chorus.token_list(sql, frame.settings);
    FOR i IN 2..cardinality(t) LOOP
        IF first IS NULL THEN
            first := CASE WHEN chorus.bare(t[i - 1]) = 'for' AND chorus.bare(t[i]) = 'values'
                THEN i - 1 END;
            CONTINUE;
        END IF;
        depth := depth + CASE chorus.bare(t[i]) WHEN '(' THEN 1 WHEN ')' THEN -1 ELSE 0 END;
        computed := computed OR depth > 0 AND (chorus.is_clock_literal(t[i]) OR t[i].kind = 'name'
            OR t[i].kind = 'word' AND t[i].value !~ '^(\d+|minvalue|maxvalue|null|true|false)$');
        IF depth = 0 AND chorus.bare(t[i]) = ')' AND chorus.bare(t[i + 1]) <> 'to' THEN
            RETURN CASE WHEN computed THEN chorus.splice(sql, t[first].start, t[i].stop, bound)
                ELSE sql END;
        END IF;
    END LOOP;
    RETURN sql;
END
$$;
