"""Logs in with a current libpq, once for each connection string given, and prints how it went.

A line is `ok`, the protocol version and `tls` or `plain`; or `refused` and libpq's message.
Each login also cancels a statement, which takes a second connection of the same kind.
"""

import sys

import psycopg


def cancel_a_statement(db: psycopg.Connection) -> None:
    db.add_notice_handler(lambda _notice: db.cancel_safe())
    try:
        db.execute("DO $$ BEGIN RAISE NOTICE 'running'; PERFORM pg_sleep(60); END $$")
    except psycopg.errors.QueryCanceled:
        return
    raise AssertionError("the statement was not cancelled")


def log_in(settings: str) -> str:
    try:
        db = psycopg.connect(settings, autocommit=True)
    except psycopg.OperationalError as error:
        return "refused " + " ".join(str(error).split())
    with db:
        cancel_a_statement(db)
        major, minor = divmod(db.pgconn.full_protocol_version, 10_000)
        return f"ok {major}.{minor} {'tls' if db.pgconn.ssl_in_use else 'plain'}"


for argument in sys.argv[1:]:
    print(log_in(argument))
