-- The cluster's members, once they have changed. A change is a writeset like any other.

-- At most one row, which only the proxy reads.
CREATE TABLE chorus.roster (value jsonb NOT NULL);
ALTER TABLE chorus.roster REPLICA IDENTITY FULL;

CREATE FUNCTION chorus.apply_roster(step jsonb) RETURNS void
LANGUAGE sql AS $$
    DELETE FROM chorus.roster;
    INSERT INTO chorus.roster VALUES (step -> 'value');
$$;
