"""The driver exercise of tests/tests/drivers.rs, with asyncpg."""

import asyncio
import io

import asyncpg
from asyncpg.prepared_stmt import PreparedStatement


def item(key: int) -> tuple[int, str]:
    return key, f"é{key}"


async def prepared(db: asyncpg.Connection, insert: PreparedStatement) -> None:
    for key in range(1, 11):
        await insert.fetch(*item(key))
    async with db.transaction():
        rows = db.cursor("TABLE items ORDER BY id", prefetch=3)
        assert [tuple(row) async for row in rows] == [item(key) for key in range(1, 11)]


async def batches(_db: asyncpg.Connection, insert: PreparedStatement) -> None:
    await insert.executemany(map(item, range(11, 21)))
    try:
        await insert.executemany([item(99), item(1)])
    except asyncpg.UniqueViolationError:
        return
    raise AssertionError("a duplicate key was accepted")


async def copy(db: asyncpg.Connection, _insert: PreparedStatement) -> None:
    assert await db.copy_records_to_table("items", records=map(item, range(21, 31))) == "COPY 10"
    text = io.BytesIO()
    await db.copy_from_query("TABLE items ORDER BY id", output=text)
    assert text.getvalue().decode() == "".join(f"{key}\té{key}\n" for key in range(1, 31))


async def conflict(db: asyncpg.Connection, insert: PreparedStatement) -> None:
    try:
        await db.fetchval("UPDATE items SET label = $1 WHERE id = 1 RETURNING stall()", "loser")
    except asyncpg.SerializationError:
        await insert.fetch(*item(31))
        return
    raise AssertionError("the conflict was not lost")


async def main() -> None:
    db = await asyncpg.connect()
    insert = await db.prepare("INSERT INTO items VALUES ($1, $2)")
    for step in (prepared, batches, copy, conflict):
        await step(db, insert)
    await db.close()


asyncio.run(main())
