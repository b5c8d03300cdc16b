-- What each driver's exercise starts from, in a schema of its own.
CREATE SCHEMA :name AUTHORIZATION app;
ALTER ROLE app SET search_path = :name;
-- So that the driver gets to see a lost conflict.
ALTER ROLE app SET chorus.retry = off;
SET ROLE app;

CREATE TABLE :name.items (id int PRIMARY KEY, label text NOT NULL);

-- Holds a statement up, after it has written, for as long as the test holds this lock.
CREATE FUNCTION :name.stall() RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(1);
    RETURN true;
END
$$;
