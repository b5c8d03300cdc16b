-- Reads SQL text that the server has already parsed, as far as schema changes need it.
-- Time is linear, but PL/pgSQL is slow: callers first check with a pattern that it is needed.

CREATE TYPE chorus.token AS (
    n integer,
    -- 'word' (folded to lower case), 'name' (was quoted), 'string' or 'symbol'.
    kind text,
    value text,
    -- Byte offsets from zero; `stop` is just past the token.
    start integer,
    stop integer
);

CREATE FUNCTION chorus.bytes_text(source bytea, start integer, stop integer) RETURNS text
LANGUAGE sql STABLE
RETURN convert_from(substr(source, start + 1, stop - start), getdatabaseencoding());

CREATE FUNCTION chorus.is_word_byte(byte integer) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN byte BETWEEN 97 AND 122 OR byte BETWEEN 65 AND 90 OR byte BETWEEN 48 AND 57
    OR byte = 95 OR byte > 127;

-- Each of the skip functions gets the offset of an opening delimiter and returns the offset just
-- past its partner. `source` ends with two zero bytes, which no text contains.

CREATE FUNCTION chorus.skip_quoted(source bytea, at integer, escapes boolean) RETURNS integer
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    quote integer := get_byte(source, at);
    byte integer;
BEGIN
    LOOP
        at := at + 1;
        byte := get_byte(source, at);
        IF byte = 0 THEN
            RETURN at;
        ELSIF byte = 92 AND escapes OR byte = quote AND get_byte(source, at + 1) = quote THEN
            at := at + 1;
        ELSIF byte = quote THEN
            RETURN at + 1;
        END IF;
    END LOOP;
END
$$;

CREATE FUNCTION chorus.skip_comment(source bytea, at integer) RETURNS integer
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    depth integer := 0;
BEGIN
    IF substr(source, at + 1, 2) = '--' THEN
        WHILE get_byte(source, at) NOT IN (0, 10, 13) LOOP
            at := at + 1;
        END LOOP;
        RETURN at;
    END IF;
    WHILE get_byte(source, at) <> 0 LOOP
        IF substr(source, at + 1, 2) IN ('/*', '*/') THEN
            depth := depth + CASE get_byte(source, at) WHEN 47 THEN 1 ELSE -1 END;
            at := at + 2;
            EXIT WHEN depth = 0;
        ELSE
            at := at + 1;
        END IF;
    END LOOP;
    RETURN at;
END
$$;

-- Returns `at + 1` if the dollar sign opens no string.
CREATE FUNCTION chorus.skip_dollar_quoted(source bytea, at integer) RETURNS integer
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    stop integer := at + 1;
    tag bytea;
BEGIN
    WHILE chorus.is_word_byte(get_byte(source, stop)) LOOP
        stop := stop + 1;
    END LOOP;
    IF get_byte(source, stop) <> 36 OR get_byte(source, at + 1) BETWEEN 48 AND 57 THEN
        RETURN at + 1;
    END IF;
    tag := substr(source, at + 1, stop + 1 - at);
    RETURN stop + position(tag IN substr(source, stop + 2)) + length(tag);
END
$$;

-- `settings` are the author's, as chorus.ddl_settings() gives them.
CREATE FUNCTION chorus.tokens(sql text, settings jsonb) RETURNS SETOF chorus.token
LANGUAGE plpgsql STABLE AS $$
DECLARE
    source bytea := chorus.to_bytes(sql) || decode('0000', 'hex');
    legacy boolean := settings ->> 'standard_conforming_strings' = 'off';
    escapes boolean;
    t chorus.token := (0, '', '', 0, 0);
    at integer := 0;
    byte integer;
BEGIN
    LOOP
        byte := get_byte(source, at);
        EXIT WHEN byte = 0;
        IF byte <= 32 THEN
            at := at + 1;
            CONTINUE;
        ELSIF substr(source, at + 1, 2) IN ('--', '/*') THEN
            at := chorus.skip_comment(source, at);
            CONTINUE;
        END IF;
        IF byte = 39 THEN
            -- A string that follows a string continues it, and keeps its kind of escapes.
            IF t.kind <> 'string' THEN
                escapes := legacy OR (t.kind, t.value, t.stop) = ('word', 'e', at);
            END IF;
            t := (t.n + 1, 'string', '', at, chorus.skip_quoted(source, at, escapes));
            t.value := chorus.bytes_text(source, at + 1, greatest(t.stop - 1, at + 1));
        ELSIF byte = 34 THEN
            t := (t.n + 1, 'name', '', at, chorus.skip_quoted(source, at, false));
            t.value := replace(chorus.bytes_text(source, at + 1, t.stop - 1), '""', '"');
        ELSIF chorus.is_word_byte(byte) THEN
            t := (t.n + 1, 'word', '', at, at + 1);
            WHILE chorus.is_word_byte(get_byte(source, t.stop)) OR get_byte(source, t.stop) = 36
            LOOP
                t.stop := t.stop + 1;
            END LOOP;
            t.value := lower(chorus.bytes_text(source, at, t.stop) COLLATE "C");
        ELSE
            t := (t.n + 1, 'symbol', chr(byte), at, at + 1);
            IF byte = 36 THEN
                t.stop := chorus.skip_dollar_quoted(source, at);
            END IF;
            IF t.stop > at + 1 THEN
                t.kind := 'string';
                t.value := regexp_replace(
                    chorus.bytes_text(source, at, t.stop), '^\$[^$]*\$|\$[^$]*\$\Z', '', 'g');
            END IF;
        END IF;
        at := t.stop;
        RETURN NEXT t;
    END LOOP;
END
$$;

CREATE FUNCTION chorus.token_list(sql text, settings jsonb) RETURNS chorus.token[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT t FROM chorus.tokens(sql, settings) AS t);

-- A token's text if it is a key word or a symbol, else the empty string.
CREATE FUNCTION chorus.bare(t chorus.token) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN t.kind IN ('word', 'symbol') THEN t.value ELSE '' END;

-- The parts of the possibly qualified name that starts at token `i`.
CREATE FUNCTION chorus.name_at(t chorus.token[], i integer) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    parts text[] := '{}';
BEGIN
    WHILE t[i].kind IN ('word', 'name') LOOP
        parts := parts || t[i].value;
        EXIT WHEN chorus.bare(t[i + 1]) <> '.';
        i := i + 2;
    END LOOP;
    RETURN parts;
END
$$;

-- Replaces a range of bytes.
CREATE FUNCTION chorus.splice(sql text, start integer, stop integer, replacement text) RETURNS text
LANGUAGE sql STABLE
RETURN convert_from(
    overlay(chorus.to_bytes(sql)
        PLACING chorus.to_bytes(' ' || replacement || ' ')
        FROM start + 1 FOR stop - start),
    getdatabaseencoding());

-- The statements of a text. `outline` is a statement's key words and symbols, with `?` for each
-- other token and a space after each.
CREATE FUNCTION chorus.statements(sql text, settings jsonb)
RETURNS TABLE (n integer, body text, outline text)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    source bytea := chorus.to_bytes(sql);
    t chorus.token;
    word text;
    words text[] := '{}';
    start integer := 0;
    parentheses integer := 0;
    blocks integer := 0;
BEGIN
    n := 0;
    FOR t IN SELECT * FROM chorus.tokens(sql || E'\n;', settings) LOOP
        word := chorus.bare(t);
        IF word = ';' AND (parentheses = 0 AND blocks = 0 OR t.start > length(source)) THEN
            IF words <> '{}' THEN
                n := n + 1;
                body := chorus.bytes_text(source, start, t.start);
                outline := array_to_string(words, ' ') || ' ';
                RETURN NEXT;
            END IF;
            words := '{}';
            start := t.stop;
            CONTINUE;
        END IF;
        parentheses := parentheses + CASE word WHEN '(' THEN 1 WHEN ')' THEN -1 ELSE 0 END;
        -- The END of a routine's body comes where a statement would start.
        IF word = 'atomic' AND words[cardinality(words)] = 'begin' AND parentheses = 0
            AND (words[2] IN ('function', 'procedure') OR words[4] IN ('function', 'procedure'))
        THEN
            blocks := 1;
        ELSIF word = 'end' AND words[cardinality(words)] IN (';', 'atomic') THEN
            blocks := 0;
        END IF;
        words := words || coalesce(nullif(word, ''), '?');
    END LOOP;
END
$$;
