"""The driver exercise of tests/tests/drivers.rs, with psycopg."""

import psycopg

INSERT = "INSERT INTO items VALUES (%s, %s)"


def item(key: int) -> tuple[int, str]:
    return key, f"é{key}"


def prepared(db: psycopg.Connection) -> None:
    for key in range(1, 11):
        db.execute(INSERT, item(key), prepare=True)
        found = db.execute("SELECT * FROM items WHERE id = %s", [key], prepare=True, binary=True)
        assert found.fetchall() == [item(key)]


def batches(db: psycopg.Connection) -> None:
    db.cursor().executemany(INSERT, map(item, range(11, 21)))
    try:
        with db.pipeline():
            db.execute(INSERT, item(99))
            db.execute(INSERT, item(1))
    except psycopg.errors.UniqueViolation:
        return
    raise AssertionError("a duplicate key was accepted")


def copy(db: psycopg.Connection) -> None:
    with db.cursor().copy("COPY items FROM STDIN") as rows:
        for key in range(21, 31):
            rows.write_row(item(key))
    with db.cursor().copy("COPY (TABLE items ORDER BY id) TO STDOUT (FORMAT binary)") as rows:
        rows.set_types(["int4", "text"])
        assert list(rows.rows()) == [item(key) for key in range(1, 31)]


def conflict(db: psycopg.Connection) -> None:
    try:
        db.execute("UPDATE items SET label = %s WHERE id = 1 RETURNING stall()", ["loser"])
    except psycopg.errors.SerializationFailure:
        db.execute(INSERT, item(31), prepare=True)
        return
    raise AssertionError("the conflict was not lost")


with psycopg.connect(autocommit=True) as connection:
    for step in (prepared, batches, copy, conflict):
        step(connection)
