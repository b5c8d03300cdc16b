-- What generated conversations work on.

SET client_min_messages = warning;

CREATE TABLE item (id int PRIMARY KEY, label text CHECK (label <> 'bad'));

-- Its constraints fail only at commit.
CREATE TABLE late (
    id int UNIQUE DEFERRABLE INITIALLY DEFERRED,
    item int REFERENCES item DEFERRABLE INITIALLY DEFERRED
);

CREATE TABLE journal (n int);

CREATE FUNCTION note(n int) RETURNS int LANGUAGE sql
AS 'INSERT INTO journal VALUES (n) RETURNING n';

-- Two ways to write that a statement's text does not show.
CREATE OPERATOR @@@ (FUNCTION = note, RIGHTARG = int);
CREATE VIEW noting AS SELECT note(7);

-- At commit, speaks and writes.
CREATE FUNCTION review() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE NOTICE 'reviewed %', NEW.id;
    PERFORM note(NEW.id);
    RETURN NULL;
END
$$;

CREATE CONSTRAINT TRIGGER review AFTER INSERT ON late DEFERRABLE INITIALLY DEFERRED
FOR EACH ROW EXECUTE FUNCTION review();

CREATE PROCEDURE store(n int) LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO item VALUES (n, 'stored');
EXCEPTION WHEN unique_violation THEN
    RAISE WARNING 'already stored';
END
$$;

-- Reads a table that conversations create, alter and drop.
CREATE FUNCTION extra_rows() RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT string_agg(extra::text, ' ' ORDER BY id) FROM extra);
END
$$;
