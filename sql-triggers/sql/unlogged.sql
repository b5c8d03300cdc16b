-- Lets a cluster go on when no node has the rows of its unlogged tables any more.
--
-- The nodes stopped at different positions, and the writesets that remain may change rows that are
-- gone. So a node leaves those changes out, and serves nobody, until it reaches a step at which
-- every node empties these tables.

-- Holds a row from the decision until that step.
CREATE TABLE chorus.unlogged_given_up ();
ALTER TABLE chorus.unlogged_given_up REPLICA IDENTITY FULL;

CREATE FUNCTION chorus.has_given_up_unlogged() RETURNS boolean
LANGUAGE sql STABLE SET enable_seqscan = on
RETURN EXISTS (SELECT FROM chorus.unlogged_given_up);

CREATE FUNCTION chorus.give_up_unlogged() RETURNS void
LANGUAGE sql AS $$
    INSERT INTO chorus.unlogged_given_up DEFAULT VALUES;
    DELETE FROM chorus.filled;
$$;

CREATE FUNCTION chorus.empty_unlogged() RETURNS void
LANGUAGE sql AS $$
    SELECT chorus.empty_tables(jsonb_agg(chorus.qualified_name(rel)), '{}')
    FROM chorus.replicated WHERE relkind = 'r' AND relpersistence = 'u';
    DELETE FROM chorus.unlogged_given_up;
$$;
