-- The one call through which the applier commits writesets.

-- `images` and the three counts are those of the table's function, in tables/writer.sql.
CREATE FUNCTION chorus.apply_rows(
    name text, path text, images text, deletes int, updates int, moves int, lenient boolean)
RETURNS void
LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET xmloption = content SET array_nulls = on
SET enable_seqscan = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    target CONSTANT regclass := name;
    call CONSTANT text := format('SELECT chorus_tables.write_%s($1, $2, $3, $4, $5)', target::oid);
    pass CONSTANT chorus.pass[] := '{t}'::chorus.pass[];
    known record;
    undo text[];
    missed int;
BEGIN
    IF lenient THEN
        PERFORM chorus.watch(target);
    END IF;
    SELECT runs_code, volatile_checks, relpersistence,
           relforcerowsecurity OR relhasrules OR EXISTS (
               SELECT FROM chorus.insistent_triggers WHERE tgrelid = target) AS obstructed
    INTO STRICT known
    FROM chorus.tables JOIN pg_class ON oid = rel WHERE rel = target;
    IF known.relpersistence = 'u' THEN
        IF chorus.has_given_up_unlogged() THEN
            RETURN;
        END IF;
        PERFORM chorus.note_filled(target);
    END IF;
    IF lenient THEN
        undo := chorus.set_aside(target, rights => true, checks => true)
            || chorus.set_aside_identities(target);
    ELSIF known.obstructed OR known.volatile_checks THEN
        undo := chorus.set_aside(target, checks => known.volatile_checks);
    END IF;
    IF known.runs_code THEN
        PERFORM set_config('search_path', chorus.trusted_path(target, path), true);
    END IF;

    EXECUTE call INTO missed USING pass, images, deletes, updates, moves;
    path := pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);

    IF missed IS DISTINCT FROM 0 THEN
        RAISE data_corrupted USING
            MESSAGE = format('table %s lacks %s of the rows that a writeset changes', name, missed);
    ELSIF undo <> '{}' THEN
        PERFORM chorus.put_back(undo);
    END IF;
END
$$;

SELECT chorus.pin_formats('chorus.apply_rows');

-- Whatever CASCADE reaches was emptied by the same statement at the origin.
CREATE FUNCTION chorus.apply_truncate(tables text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    on_truncate CONSTANT int := 32;
    undo CONSTANT text[] := ARRAY(
        SELECT unnest(chorus.set_aside(tgrelid)) FROM (
            SELECT DISTINCT tgrelid FROM chorus.insistent_triggers WHERE tgtype & on_truncate <> 0
        ) firing);
BEGIN
    EXECUTE format('TRUNCATE ONLY %s CASCADE', tables);
    PERFORM chorus.put_back(undo);
END
$$;

-- The arrays hold one action at each index. Its kind says what its subject is:
--   rows      a table's name
--   truncate  a list of tables' names
--   step      JSON for chorus.apply_step
-- `at` is null while more of the transaction is to come. `lenient` sets aside checks and
-- privileges, after an attempt with them has failed.
CREATE FUNCTION chorus.apply(
    secret bytea, at bigint, lenient boolean, kinds text[], subjects bytea[], paths bytea[],
    images bytea[], deletes int[], updates int[], moves int[])
RETURNS void
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET session_replication_role = replica AS $$
BEGIN
    PERFORM chorus.require_secret(secret);
    FOR i IN 1..cardinality(kinds) LOOP
        CASE kinds[i]
        WHEN 'rows' THEN
            PERFORM chorus.apply_rows(chorus.to_text(subjects[i]), chorus.to_text(paths[i]),
                chorus.to_text(images[i]), deletes[i], updates[i], moves[i], lenient);
        WHEN 'truncate' THEN
            PERFORM chorus.apply_truncate(chorus.to_text(subjects[i]));
        WHEN 'step' THEN
            PERFORM chorus.apply_step(chorus.to_text(subjects[i])::jsonb);
        END CASE;
    END LOOP;
    IF at IS NOT NULL THEN
        INSERT INTO chorus.positions VALUES (apply.at);
    END IF;
END
$$;
