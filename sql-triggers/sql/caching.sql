-- What a node must know to vouch for a result that a cache node may keep.

-- A function is pure if its result depends only on its arguments, the catalogs, and the settings in
-- chorus.cache_context. A user's declaration is believed only for compiled code.
CREATE VIEW chorus.function_purity AS
SELECT p.proname::text AS name, p.oid, p.pronargs >= 1 AND p.pronargs - p.pronargdefaults <= 1 AS is_unary,
       p.proargtypes[0] AS argument,
       CASE WHEN p.oid < 16384
           THEN p.provolatile = 'i' OR p.provolatile = 's' AND (
               p.proname ~ '^(jsonb?_build_(array|object)|(|plain|phrase|websearch_)to_ts(vector|query))$'
               OR p.proname IN (
                   'array_to_json', 'array_to_string', 'concat', 'concat_ws', 'convert', 'convert_from',
                   'convert_to', 'date_part', 'date_trunc', 'extract', 'format', 'generate_series',
                   'json_agg', 'json_object_agg', 'jsonb_agg', 'jsonb_object_agg', 'length',
                   'make_timestamptz', 'overlaps', 'quote_literal', 'quote_nullable', 'row_to_json',
                   'timezone', 'to_char', 'to_date', 'to_json', 'to_jsonb', 'to_number', 'to_timestamp',
                   'ts_headline'))
           ELSE p.provolatile = 'i' AND p.prokind <> 'a' AND l.lanname IN ('c', 'internal')
       END AS is_pure
FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang JOIN pg_namespace n ON n.oid = p.pronamespace
WHERE n.nspname NOT IN ('chorus', 'chorus_tables');

-- src/caching.rs explains the columns.
CREATE FUNCTION chorus.purity(
    OUT functions text[], OUT row_fields text[], OUT scalar_fields text[], OUT domains text[],
    OUT operators text[], OUT has_unseen_calls boolean, OUT has_times_of_day boolean)
LANGUAGE sql STABLE SET jit = off SET standard_conforming_strings = on AS $$
    WITH f AS MATERIALIZED (SELECT * FROM chorus.function_purity),
    operator (name) AS (
        SELECT DISTINCT oprname::text FROM pg_operator o JOIN f ON f.oid = o.oprcode
        WHERE o.oid >= 16384 AND NOT is_pure)
    SELECT ARRAY(SELECT name FROM f GROUP BY name HAVING every(is_pure)),
           ARRAY(SELECT DISTINCT name FROM f JOIN pg_type t ON t.oid = argument
                 WHERE is_unary AND NOT is_pure AND t.typtype IN ('c', 'd', 'p')),
           ARRAY(SELECT name FROM f WHERE is_unary AND NOT is_pure
                 UNION SELECT typname::text FROM pg_type WHERE typtype IN ('d', 'm', 'r')),
           ARRAY(SELECT DISTINCT typname::text FROM pg_constraint k JOIN pg_type t ON t.oid = contypid,
                     regexp_matches(conbin::text, ':(?:op)?funcid (\d+)|SQLVALUEFUNCTION', 'g') called
                 WHERE NOT EXISTS (SELECT FROM f WHERE f.oid = called[1]::oid AND is_pure)),
           ARRAY(SELECT name FROM operator),
           -- IN, BETWEEN, LIKE and the like use these operators without spelling them.
           EXISTS (SELECT FROM operator WHERE name ~ '^([<=>]+|!?~~?\*?)$')
               OR EXISTS (SELECT FROM pg_cast c JOIN chorus.user_code u ON u.oid = c.castfunc),
           EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                   WHERE attrelid >= 16384 AND 'time'::regtype IN (t.oid, typbasetype, typelem))
$$;

-- Every view with its query, and with null the relations that must not be cached whatever they hold:
-- a `timetz` is read with today's offset, and a locked view cannot be looked at.
CREATE FUNCTION chorus.definitions() RETURNS TABLE (id oid, query text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '10ms'
SET standard_conforming_strings = on AS $$
BEGIN
    FOR id IN
        SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind = 'v' AND chorus.is_user_schema(n.nspname)
    LOOP
        BEGIN
            query := pg_get_viewdef(id);
        EXCEPTION WHEN lock_not_available OR undefined_table OR internal_error THEN
            query := NULL;
        END;
        RETURN NEXT;
    END LOOP;
    RETURN QUERY
        SELECT DISTINCT attrelid, NULL::text FROM pg_attribute
        WHERE attrelid >= 16384 AND atttypid IN ('timetz'::regtype, 'timetz[]'::regtype);
END
$$;

-- A digest of all in a connection that can change a pure query's reply, or null if nothing of it may
-- be cached. The role goes by its OID, since its name can pass to another.
CREATE FUNCTION chorus.cache_context() RETURNS bytea
LANGUAGE sql STABLE
RETURN (
    SELECT sha256(textsend(concat((SELECT oid FROM pg_roles WHERE rolname = current_user),
                                  array_agg(current_setting(name)))))
    FROM unnest('{search_path, client_encoding, DateStyle, IntervalStyle, TimeZone,
        timezone_abbreviations, extra_float_digits, bytea_output, lc_monetary, lc_numeric, lc_time,
        standard_conforming_strings, backslash_quote, escape_string_warning, array_nulls,
        transform_null_equals, row_security, xmlbinary, xmloption, default_text_search_config,
        quote_all_identifiers, gin_fuzzy_search_limit, client_min_messages, statement_timeout,
        lock_timeout}'::text[]) name
    -- The server would end a session that only the cache hears from.
    HAVING current_setting('idle_session_timeout') = '0'
        AND NOT current_schemas(false) && '{information_schema, chorus}'
        AND (pg_my_temp_schema() = 0 OR NOT EXISTS (
            SELECT FROM pg_depend
            WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema())));

-- The hashes of these keys in a row, or null if SQL's PREPARE has taken over the statement's name.
CREATE FUNCTION chorus.cache_keys(request bytea) RETURNS bytea
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    asked CONSTANT jsonb := convert_from(request, 'UTF8');
    hashes bytea := '';
    look_up jsonb;
BEGIN
    IF asked ->> 'statement' <> '' THEN
        PERFORM FROM pg_prepared_statements WHERE name = asked ->> 'statement' AND NOT from_sql;
        IF NOT FOUND THEN
            RETURN NULL;
        END IF;
    END IF;
    FOR look_up IN SELECT jsonb_array_elements(asked -> 'look_ups') LOOP
        hashes := hashes || int8send(chorus.key_hashes(look_up -> 'types', look_up -> 'keys'));
    END LOOP;
    RETURN hashes;
END
$$;
