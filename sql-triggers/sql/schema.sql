-- The schemas, the applier's login, and the tables that all other scripts share.

CREATE SCHEMA chorus;
COMMENT ON SCHEMA chorus IS 'Replication by pgchorus. Remove it with pgchorus teardown.';

CREATE SCHEMA chorus_tables;
COMMENT ON SCHEMA chorus_tables IS 'Code that pgchorus generates for each replicated table.';

-- Roles belong to the server, where another database may have been set up already.
DO $$
BEGIN
    IF to_regrole('chorus_applier') IS NULL THEN
        CREATE ROLE chorus_applier;
    END IF;
    -- What the applier commits is on disk in the node's log already.
    EXECUTE format(
        'ALTER ROLE chorus_applier IN DATABASE %1$I SET session_replication_role = replica;
         ALTER ROLE chorus_applier IN DATABASE %1$I SET synchronous_commit = off',
        current_database());
END
$$;

-- One row: whose database this is.
CREATE TABLE chorus.node (
    cluster text NOT NULL,
    node int PRIMARY KEY,
    format int NOT NULL,
    fingerprint bytea NOT NULL
);

-- One row: the digest of the running proxy's secret. A crash empties the table, so nothing commits
-- until the proxy has recovered.
CREATE UNLOGGED TABLE chorus.secret (digest bytea PRIMARY KEY);

-- Each commit inserts its position. An update would fail under REPEATABLE READ.
CREATE TABLE chorus.positions (at bigint PRIMARY KEY);

-- What transactions wrote, in the form that src/captured.rs reads.
CREATE UNLOGGED TABLE chorus.captured (xid xid8 NOT NULL, entry bytea NOT NULL, n bigint);
ALTER TABLE chorus.captured ALTER entry SET STORAGE EXTERNAL, ALTER entry SET STATISTICS 0;
CREATE INDEX ON chorus.captured (xid);
-- Only serializable transactions number their entries: see isolation/numbered.sql.
CREATE UNIQUE INDEX ON chorus.captured (xid, n) WHERE n IS NOT NULL;

-- The replicated tables, as chorus.watch last saw them.
CREATE TABLE chorus.tables (
    rel oid PRIMARY KEY,
    space text NOT NULL,
    -- A digest of the table's capture triggers.
    triggers bytea,
    -- A digest of its foreign keys, in both directions.
    links bytea NOT NULL,
    -- Writing a row calls a function that is not built in.
    runs_code boolean NOT NULL,
    -- A check calls a volatile one, which may write.
    volatile_checks boolean NOT NULL
);

-- Unlogged tables that may hold rows, and would lose them in a crash.
CREATE TABLE chorus.filled (rel oid NOT NULL);
ALTER TABLE chorus.filled REPLICA IDENTITY FULL;

CREATE FUNCTION chorus.is_applier() RETURNS boolean
LANGUAGE sql STABLE
RETURN session_user = 'chorus_applier';

CREATE FUNCTION chorus.is_superuser() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_roles WHERE rolname = current_user AND rolsuper);

-- Only a superuser can make a value of this type. Generated functions demand an array of one, as
-- an array literal is checked once, when it is parsed: a trigger can hold one, and no caller can.
CREATE DOMAIN chorus.pass AS boolean CHECK (chorus.is_superuser());

CREATE FUNCTION chorus.deny() RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    RAISE insufficient_privilege USING MESSAGE = 'only pgchorus may call this function';
END
$$;

CREATE FUNCTION chorus.require_secret(secret bytea) RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM chorus.secret s WHERE s.digest = sha256(require_secret.secret)) THEN
        PERFORM chorus.deny();
    END IF;
END
$$;

-- Text crosses connections as bytes in the server's encoding, whatever the client's is.
CREATE FUNCTION chorus.to_bytes(value text) RETURNS bytea
LANGUAGE sql STABLE
RETURN convert_to(value, getdatabaseencoding());

CREATE FUNCTION chorus.to_text(value bytea) RETURNS text
LANGUAGE sql STABLE
RETURN convert_from(value, getdatabaseencoding());

-- Unlike quote_ident, this does not vary with settings or with the server's list of keywords.
CREATE FUNCTION chorus.quoted(name text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN '"' || replace(name, '"', '""') || '"';

-- A table's name, which is also the name of the key space of its rows.
CREATE FUNCTION chorus.table_space(rel regclass) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT chorus.quoted(n.nspname) || '.' || chorus.quoted(c.relname)
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.oid = rel);
END
$$;

CREATE FUNCTION chorus.is_user_schema(schema name) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN schema !~ '^pg_' AND schema NOT IN ('information_schema', 'chorus', 'chorus_tables');

CREATE VIEW chorus.replicated AS
SELECT c.oid::regclass AS rel, c.relkind, c.relpersistence
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p') AND chorus.is_user_schema(n.nspname);
