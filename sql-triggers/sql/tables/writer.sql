-- Writes the function through which the applier changes a table, as that table's owner.
--
-- Its `images` are an array literal: the old rows of the deletes, updates and moves, then the new
-- rows of the updates, moves and inserts. It may run under a user's search path, so every name in
-- it is qualified. Rows are found first and then written by ctid, which leaves the planner no
-- choice that could turn quadratic once the table has grown.

-- SQL for whether the stored row `t` has the key of `source`.
CREATE FUNCTION chorus.same_key_sql(index oid, source text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT string_agg(format('t.%1$s::%2$s OPERATOR(%3$s.%4$s) %5$s.%1$s::%2$s',
                                 c.definition, operand, o.oprnamespace::regnamespace, o.oprname, source),
                          ' AND ' ORDER BY c.place)
        FROM chorus.index_columns(index) c
        JOIN pg_operator o ON o.oid = c.equality
        JOIN pg_type declared ON declared.oid = o.oprleft
        CROSS JOIN format_type(
            CASE declared.typtype WHEN 'p' THEN chorus.base_type(c.type) ELSE declared.oid END, -1
        ) operand);
END
$$;

-- SQL for the ctids of the rows in the array `sought`, in its order, in a table without a key. Rows
-- are matched by their text. Any index narrows the search; without one it reads the whole table.
CREATE FUNCTION chorus.find_by_text_sql(rel regclass, sought text) RETURNS text
LANGUAGE plpgsql STABLE AS $body$
DECLARE
    image CONSTANT text := (
        SELECT format('pg_catalog.record_out(ROW(%s))::text COLLATE "C"',
                      string_agg('t.' || chorus.quoted(attname), ', ' ORDER BY attnum))
        FROM pg_attribute
        WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped AND attgenerated = '');
    listed CONSTANT text := format('pg_catalog.unnest(%s) t', sought);
    searches CONSTANT text[] := (
        SELECT ARRAY[
            format('t.%1$s::%2$s = ANY (ARRAY(SELECT t.%1$s::%2$s FROM %3$s))',
                   c.definition, format_type(o.oprleft, -1), listed),
            format('t.%1$s IS NULL AND EXISTS (SELECT FROM %2$s WHERE t.%1$s IS NULL)',
                   c.definition, listed)]
        FROM pg_index i
        JOIN pg_class ON pg_class.oid = i.indexrelid
        JOIN pg_am ON pg_am.oid = relam AND amname = 'btree'
        JOIN chorus.index_columns(i.indexrelid) c ON c.place = 1
        JOIN pg_attribute a ON a.attrelid = rel AND a.attname = c.name AND a.attcollation = c.collating
        JOIN pg_operator o ON o.oid = c.equality AND o.oprname = '='
        JOIN pg_type ON pg_type.oid = o.oprleft AND typtype = 'b'
        WHERE i.indrelid = rel AND i.indisvalid AND i.indpred IS NULL
            AND o.oprnamespace = 'pg_catalog'::regnamespace
        ORDER BY i.indisunique DESC, a.attnotnull DESC, a.attnum
        LIMIT 1);
    stored CONSTANT text := (
        SELECT string_agg(format(
            'SELECT %1$s, t.ctid, NULL::bigint FROM ONLY %2$s t
             WHERE %3$s AND (%1$s IN (SELECT %1$s FROM %4$s)) IS TRUE',
            image, chorus.table_space(rel), search, listed), ' UNION ALL ')
        FROM unnest(coalesce(searches, '{true}')) search);
BEGIN
    -- Equal rows are dealt out, one to each request.
    RETURN format($$ARRAY(
        SELECT dealt.place FROM (
            SELECT pg_catalog.array_agg(s.place) FILTER (WHERE s.place IS NOT NULL) AS stored,
                   pg_catalog.array_agg(s.number) FILTER (WHERE s.number IS NOT NULL) AS requests
            FROM (%s UNION ALL SELECT %s, NULL, pg_catalog.row_number() OVER () FROM %s)
                s (image, place, number)
            GROUP BY s.image
        ) alike, ROWS FROM (pg_catalog.unnest(alike.stored[1:pg_catalog.cardinality(alike.requests)]),
                            pg_catalog.unnest(alike.requests)) dealt (place, number)
        ORDER BY dealt.number)$$, stored, image, listed);
END
$body$;

CREATE FUNCTION chorus.find_sql(rel regclass, identity oid, sought text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF identity IS NULL THEN
        RETURN chorus.find_by_text_sql(rel, sought);
    END IF;
    RETURN format('ARRAY(SELECT (SELECT t.ctid FROM ONLY %s t WHERE %s) FROM pg_catalog.unnest(%s) s)',
                  chorus.table_space(rel), chorus.same_key_sql(identity, 's'), sought);
END
$$;

-- SQL that sets a row's columns from `source`. GENERATED ALWAYS identity columns can be set only
-- while that is set aside, so they are left out unless asked for, or nothing else is left.
CREATE FUNCTION chorus.assignments_sql(rel regclass, source text, identities boolean) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT coalesce(
            string_agg(assignment, ', ' ORDER BY attnum) FILTER (WHERE identities OR attidentity <> 'a'),
            min(assignment), 'ctid = NULL')
        FROM pg_attribute, concat(chorus.quoted(attname), ' = ', CASE attgenerated
            WHEN '' THEN source || '.' || chorus.quoted(attname) ELSE 'DEFAULT' END) assignment
        WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped);
END
$$;

-- The function returns how many of the rows it could not write.
CREATE FUNCTION chorus.writer_body(rel regclass) RETURNS text
LANGUAGE plpgsql STABLE AS $body$
DECLARE
    identity CONSTANT oid := chorus.identity_index(rel);
    stored record;
BEGIN
    SELECT '(' || string_agg(chorus.quoted(attname), ', ' ORDER BY attnum) || ')' AS columns,
           string_agg('s.' || chorus.quoted(attname), ', ' ORDER BY attnum) AS fields,
           array_agg(attname) FILTER (WHERE attidentity = 'a') AS identities
    INTO stored FROM pg_attribute
    WHERE attrelid = rel AND attnum > 0 AND NOT attisdropped AND attgenerated = '';

    RETURN format($$
        #variable_conflict use_variable
        DECLARE
            given %1$s[] := pg_catalog.textout(images);
            -- From an old row to its new one.
            ahead CONSTANT int := updates + moves;
            olds CONSTANT int := deletes + ahead;
            missed int := pg_catalog.cardinality(given) - ahead;
            written int;
            places tid[];
        BEGIN
            IF pass[1] IS NULL THEN RETURN chorus.deny(); END IF;
            IF deletes > 0 THEN
                places := %2$s;
                DELETE FROM ONLY %1$s t WHERE t.ctid = ANY (places);
                GET DIAGNOSTICS written = ROW_COUNT;
                missed := missed - written;
            END IF;
            IF updates >= %3$s THEN
                places := %4$s;
                UPDATE ONLY %1$s t SET %5$s
                FROM (SELECT pg_catalog.unnest(places) AS place,
                             pg_catalog.unnest(given[olds + 1:olds + updates]) AS image) s
                WHERE t.ctid = s.place;
                GET DIAGNOSTICS written = ROW_COUNT;
                missed := missed - written;
                deletes := deletes + updates;
            END IF;
            FOR i IN deletes + 1..olds LOOP
                IF %6$s THEN
                    UPDATE ONLY %1$s t SET %7$s WHERE %9$s;
                ELSE
                    UPDATE ONLY %1$s t SET %8$s WHERE %9$s;
                END IF;
                missed := missed - FOUND::int;
            END LOOP;
            IF pg_catalog.cardinality(given) > olds + ahead THEN
                INSERT INTO %1$s %10$s OVERRIDING SYSTEM VALUE
                SELECT %11$s FROM pg_catalog.unnest(given[olds + ahead + 1:]) s;
                GET DIAGNOSTICS written = ROW_COUNT;
                missed := missed - written;
            END IF;
            RETURN missed;
        END$$,
        chorus.table_space(rel),
        chorus.find_sql(rel, identity, 'given[1:deletes]'),
        -- A few updates by key are quicker one at a time, like moves.
        CASE WHEN identity IS NULL THEN 1 ELSE 3 END,
        chorus.find_sql(rel, identity, 'given[deletes + 1:deletes + updates]'),
        chorus.assignments_sql(rel, '(s.image)', false),
        chorus.changed_sql(stored.identities, '(given[i])', '(given[i + ahead])'),
        chorus.assignments_sql(rel, '(given[i + ahead])', true),
        chorus.assignments_sql(rel, '(given[i + ahead])', false),
        coalesce(chorus.same_key_sql(identity, '(given[i])'),
                 format('t.ctid = ANY (%s)', chorus.find_by_text_sql(rel, 'ARRAY[given[i]]'))),
        stored.columns, stored.fields);
END
$body$;
