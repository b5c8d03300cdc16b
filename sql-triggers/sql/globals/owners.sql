-- Notices REASSIGN OWNED, which fires no event trigger.
--
-- It moves all that a role owns, so one object per role is enough to watch: if that has a new
-- owner and no DDL gave it one, everything went the same way.

CREATE TABLE chorus.sample_objects (owner oid NOT NULL, catalog oid NOT NULL, id oid NOT NULL);
ALTER TABLE chorus.sample_objects REPLICA IDENTITY FULL;

CREATE VIEW chorus.ownerships AS
SELECT d.refobjid AS owner, d.classid AS catalog, d.objid AS id
FROM pg_shdepend AS d
WHERE d.refclassid = 'pg_authid'::regclass AND d.deptype = 'o' AND d.objsubid = 0
    AND d.dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
    -- REASSIGN OWNED leaves the first two alone, and the others change owners without DDL events.
    AND d.classid <> ALL ('{pg_default_acl,pg_user_mapping,pg_event_trigger,pg_largeobject}'::regclass[]);

-- One replicated object of a role's, if it has any.
CREATE FUNCTION chorus.sample_object(role oid) RETURNS SETOF chorus.ownerships
LANGUAGE sql STABLE AS $$
    SELECT * FROM (SELECT * FROM chorus.ownerships WHERE owner = role OFFSET 0) AS o
    WHERE coalesce((pg_identify_object(o.catalog, o.id, 0)).schema, '') !~ '^"?(pg_temp|chorus(_tables)?"?$)'
    LIMIT 1
$$;

CREATE VIEW chorus.moved_samples AS
SELECT s.ctid AS address, s.* FROM chorus.sample_objects AS s
WHERE NOT EXISTS (
    SELECT FROM chorus.ownerships AS o WHERE (o.owner, o.catalog, o.id) = (s.owner, s.catalog, s.id) OFFSET 0);

CREATE FUNCTION chorus.choose_sample_objects() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM chorus.sample_objects WHERE ctid = ANY (ARRAY(SELECT address FROM chorus.moved_samples));
    INSERT INTO chorus.sample_objects
    SELECT sample.*
    FROM (
        SELECT oid FROM pg_authid
        WHERE NOT starts_with(rolname, 'pg_') AND oid NOT IN (SELECT owner FROM chorus.sample_objects) OFFSET 0
    ) AS role, chorus.sample_object(role.oid) AS sample;
END
$$;

-- Reads the object's own catalog, because pg_shdepend omits what built-in roles own.
CREATE FUNCTION chorus.owner_of_object(catalog oid, id oid) RETURNS oid
LANGUAGE plpgsql STABLE AS $$
DECLARE
    owner oid;
BEGIN
    EXECUTE format('SELECT %I FROM %s WHERE oid = $1',
        (SELECT attname FROM pg_attribute WHERE attrelid = catalog AND attname LIKE '%owner'), catalog::regclass)
        INTO owner USING id;
    RETURN owner;
END
$$;

-- Maps the last recorded name of each role that gave its objects away to their owner's present name.
CREATE FUNCTION chorus.reassigned_roles() RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        WITH moves AS MATERIALIZED (
            SELECT s.owner AS giver, chorus.owner_of_object(s.catalog, s.id) AS taker FROM chorus.moved_samples AS s
        )
        SELECT jsonb_object_agg(known.key ->> 'name', pg_get_userbyid(m.taker))
        FROM moves AS m JOIN chorus.known_globals AS known ON known.kind = 'role' AND known.ids = ARRAY[m.giver]
        WHERE m.taker <> m.giver
            AND (m.giver IN (SELECT taker FROM moves) OR NOT EXISTS (SELECT FROM chorus.sample_object(m.giver))));
END
$$;

CREATE FUNCTION chorus.follow_new_owners() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    previous text := chorus.begin_internal();
BEGIN
    PERFORM chorus.watch_all();
    PERFORM chorus.end_internal(previous);
    PERFORM chorus.choose_sample_objects();
END
$$;

-- `moves` maps roles to the names of those who take their objects.
CREATE FUNCTION chorus.apply_reassignments(moves jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    move record;
BEGIN
    -- Everything passes through a holder, since a role may both give and take.
    FOR move IN SELECT key::oid AS giver FROM jsonb_each_text(moves) LOOP
        EXECUTE format('CREATE ROLE chorus_holder_%s SUPERUSER', move.giver);
        EXECUTE format('REASSIGN OWNED BY %s TO chorus_holder_%s', move.giver::regrole, move.giver);
    END LOOP;
    FOR move IN SELECT key::oid AS giver, value AS taker FROM jsonb_each_text(moves) LOOP
        EXECUTE format('REASSIGN OWNED BY chorus_holder_%s TO %I', move.giver, move.taker);
        EXECUTE format('DROP ROLE chorus_holder_%s', move.giver);
    END LOOP;
    PERFORM chorus.follow_new_owners();
END
$$;
