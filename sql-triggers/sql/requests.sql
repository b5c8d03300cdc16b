-- Request ids: each role's are its own, and each commits at most once.

CREATE TABLE chorus.requests (
    digest bytea PRIMARY KEY,
    -- When this node committed it. Each node forgets by its own clock.
    at timestamptz NOT NULL
);
CREATE INDEX ON chorus.requests (at);

-- Names the role that the client has set, whichever function's owner is running.
CREATE FUNCTION chorus.request_digest(id text) RETURNS bytea
LANGUAGE sql STABLE
RETURN sha256(
    convert_to(coalesce(nullif(current_setting('role'), 'none'), session_user), getdatabaseencoding())
    || '\x00'::bytea || convert_to(id, getdatabaseencoding()));

-- The row's unique index keeps out other attempts here, as its key does those on other nodes.
CREATE FUNCTION chorus.record_request() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    own CONSTANT bytea := chorus.request_digest(current_setting('chorus.request_id'));
BEGIN
    INSERT INTO chorus.requests VALUES (own, clock_timestamp());
    PERFORM chorus.record('q'::bytea || own);
EXCEPTION WHEN unique_violation THEN
    RAISE SQLSTATE 'CH001' USING
        MESSAGE = 'a transaction with this chorus.request_id has committed already',
        HINT = 'Nothing was changed a second time. Give each new request an id of its own.';
END
$$;

-- The origin may have forgotten an id that this node still has.
CREATE FUNCTION chorus.apply_request(step jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO chorus.requests VALUES (decode(step ->> 'digest', 'hex'), clock_timestamp())
    ON CONFLICT (digest) DO UPDATE SET at = excluded.at;
END
$$;

CREATE FUNCTION chorus.forget_requests(seconds float8) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off AS $$
BEGIN
    DELETE FROM chorus.requests WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM chorus.requests WHERE at < now() - make_interval(secs => seconds)
        LIMIT 100000 FOR UPDATE SKIP LOCKED));
END
$$;

-- The node answers, so that the answer holds whatever becomes of the caller's transaction.
CREATE FUNCTION chorus.outcome(request_id text) RETURNS text
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    CASE chorus.ask('outcome ' || encode(chorus.request_digest(request_id), 'hex'))
    WHEN 1 THEN RETURN 'committed';
    WHEN 2 THEN RETURN 'aborted';
    ELSE
        RAISE cannot_connect_now USING
            MESSAGE = 'this node could not settle the request within commit_timeout',
            HINT = 'The outcome is still unknown. Ask again, here or on another node.';
    END CASE;
END
$$;
