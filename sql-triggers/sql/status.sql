-- `pgchorus status` as a view.

-- What the node last found, which a caller's next statement can see.
CREATE UNLOGGED TABLE chorus.status_board (one boolean PRIMARY KEY DEFAULT true, value jsonb NOT NULL);

CREATE FUNCTION chorus.status_json() RETURNS jsonb
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') NOT LIKE 'read %' THEN
        RAISE feature_not_supported USING
            MESSAGE = 'the status of the cluster cannot be read from a snapshot',
            HINT = 'Use READ COMMITTED.';
    ELSIF chorus.ask('status') <> 1 THEN
        RAISE cannot_connect_now USING MESSAGE = 'the pgchorus node cannot tell the status of the cluster';
    END IF;
    RETURN (SELECT value FROM chorus.status_board);
END
$$;

CREATE VIEW chorus.status AS
SELECT * FROM jsonb_to_recordset(chorus.status_json() -> 'nodes') AS node (
    name text, site text, role text, state text, position bigint, lag bigint, round_trip_ms float8,
    connections bigint, commits bigint, conflicts bigint);

CREATE VIEW chorus.conflicts AS
SELECT * FROM jsonb_to_recordset(chorus.status_json() -> 'conflicts') AS spot (
    "table" text, key bigint, conflicts bigint);
