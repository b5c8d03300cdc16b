-- The guard fails any commit whose writes the proxy has not certified.
--
-- A transaction's first captured entry inserts a row here, which queues a deferred trigger. The
-- trigger is content once chorus.mark has deleted the row. The table is apart from users' tables
-- because a pending trigger would stop ALTER TABLE on them.
CREATE UNLOGGED TABLE chorus.guard (
    xid xid8 NOT NULL,
    -- n: new. w: waiting, after it fired early. p: a probe. In upper case if serializable.
    stage "char" NOT NULL
);
CREATE INDEX ON chorus.guard (xid);

CREATE FUNCTION chorus.refuse_read_only() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    RAISE feature_not_supported USING
        MESSAGE = 'pgchorus cannot commit a transaction that became read-only after it wrote',
        HINT = 'Leave out SET TRANSACTION READ ONLY, or write in a separate transaction.';
END
$$;

CREATE FUNCTION chorus.refuse_unseen_commit() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    RAISE feature_not_supported USING
        MESSAGE = 'this database is replicated by pgchorus, and the proxy did not see this commit',
        HINT = 'Connect through the pgchorus proxy, and commit outside procedures and DO blocks.',
        CONSTRAINT = 'chorus_guard';
END
$$;

-- SET CONSTRAINTS ALL IMMEDIATE fires the trigger too, and then it must queue itself again.
CREATE FUNCTION chorus.check_guard() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS $$
BEGIN
    IF NEW.stage < 'a' THEN
        PERFORM chorus.check_numbered_guard(NEW.stage, NEW.ctid);
        RETURN NULL;
    ELSIF NEW.stage = 'p' THEN
        DELETE FROM chorus.guard WHERE xid = pg_current_xact_id() AND stage = 'p';
        RETURN NULL;
    END IF;
    PERFORM FROM chorus.guard WHERE xid = pg_current_xact_id() LIMIT 1;
    IF NOT FOUND THEN
        RETURN NULL;
    ELSIF current_setting('transaction_read_only')::boolean THEN
        PERFORM chorus.refuse_read_only();
    END IF;

    -- The proxy fires many a transaction's guard once, so the first firing is spared the probe. At
    -- a real commit the second follows at once.
    IF NEW.stage = 'w' THEN
        -- The probe removes itself at once if the trigger is immediate. If not, this is the commit.
        INSERT INTO chorus.guard VALUES (pg_current_xact_id(), 'p');
        IF EXISTS (SELECT FROM chorus.guard WHERE xid = pg_current_xact_id() AND stage = 'p') THEN
            PERFORM chorus.refuse_unseen_commit();
        END IF;
    END IF;
    SET CONSTRAINTS chorus.chorus_guard DEFERRED;
    INSERT INTO chorus.guard VALUES (pg_current_xact_id(), 'w');
    RETURN NULL;
END
$$;

CREATE CONSTRAINT TRIGGER chorus_guard AFTER INSERT ON chorus.guard
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION chorus.check_guard();
ALTER TABLE chorus.guard ENABLE ALWAYS TRIGGER chorus_guard;
