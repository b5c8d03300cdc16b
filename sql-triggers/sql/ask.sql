-- How a running function asks its node something, and waits for the answer.
--
-- The question travels as a notice, which the node keeps from the client. The answer comes back in
-- a sequence, because that is read without regard to the asker's snapshot.

DO $$
BEGIN
    FOR box IN 0..15 LOOP
        EXECUTE format('CREATE UNLOGGED SEQUENCE chorus.mailbox_%s MINVALUE 0', box);
    END LOOP;
END
$$;

CREATE FUNCTION chorus.mailbox(nonce bigint) RETURNS regclass
LANGUAGE sql STABLE
RETURN ('chorus.mailbox_' || (nonce % 16)::text)::regclass;

-- A mailbox holds a nonce of 47 bits and an answer of 16.
CREATE FUNCTION chorus.post(nonce bigint, answer int) RETURNS bigint
LANGUAGE sql
RETURN setval(chorus.mailbox(nonce), nonce << 16 | answer);

-- Unlike random(), this leaves the client's seed alone.
CREATE FUNCTION chorus.new_nonce() RETURNS bigint
LANGUAGE sql
RETURN ('x' || encode(substr(uuid_send(gen_random_uuid()), 1, 6), 'hex'))::bit(47)::bigint;

-- Sends a question. A new nonce ends the handler of any earlier one.
CREATE FUNCTION chorus.tell(question text, nonce bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    key CONSTANT bytea := (SELECT digest FROM chorus.secret);
    signed CONSTANT text := format('%s %s', nonce, encode(convert_to(question, 'UTF8'), 'hex'));
    mac CONSTANT bytea :=
        sha256(key || sha256(key || convert_to(format('%s %s', pg_backend_pid(), signed), 'UTF8')));
BEGIN
    IF current_setting('chorus.position', true) IS NULL OR key IS NULL THEN
        RAISE feature_not_supported USING
            MESSAGE = 'this function needs a pgchorus node, and the connection is not through one',
            HINT = 'Connect through the pgchorus proxy.';
    END IF;
    -- INFO reaches the client's end whatever client_min_messages is.
    RAISE INFO USING ERRCODE = 'CHASK', MESSAGE = format('%s %s', encode(mac, 'hex'), signed);
END
$$;

-- For our SECURITY DEFINER functions only. Returns 0 to 65534. The wait is as long as the node's
-- handler takes, and ends like any other at a cancel or statement_timeout.
CREATE FUNCTION chorus.ask(question text) RETURNS int
LANGUAGE plpgsql AS $$
DECLARE
    nonce CONSTANT bigint := chorus.new_nonce();
    mailbox CONSTANT regclass := chorus.mailbox(nonce);
    pause float8 := 0.001;
    since_told float8 := 'infinity';
    posted bigint;
BEGIN
    LOOP
        -- Another answer may have overwritten ours, and then the node posts it again.
        IF since_told >= 0.1 THEN
            PERFORM chorus.tell(question, nonce);
            since_told := 0;
        END IF;
        PERFORM pg_sleep(pause);
        posted := pg_sequence_last_value(mailbox);
        EXIT WHEN posted >> 16 = nonce;
        since_told := since_told + pause;
        pause := least(greatest(since_told / 8, pause), 0.02);
    END LOOP;
    IF posted & 65535 = 65535 THEN
        RAISE internal_error USING MESSAGE = 'the pgchorus node did not understand a question';
    END IF;
    RETURN posted & 65535;
END
$$;
