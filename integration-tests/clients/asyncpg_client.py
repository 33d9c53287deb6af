"""Transactions, prepared statements, batches, cursors and COPY with asyncpg."""

import asyncio
import sys

import asyncpg


async def main():
    connection = await asyncpg.connect(sys.argv[1])
    await connection.execute("CREATE TABLE t (id int PRIMARY KEY, v text, n numeric, tags text[])")
    async with connection.transaction(isolation="serializable"):
        await connection.executemany("INSERT INTO t VALUES ($1, $2, $3)", [(n, f"v{n}", n) for n in range(20)])
        update = await connection.prepare("UPDATE t SET tags = $1 WHERE id = $2")
        print(update.get_parameters(), update.get_attributes(), await update.fetchval(["a"], 1), update.get_statusmsg())
        print([dict(row) async for row in connection.cursor("SELECT * FROM t ORDER BY id", prefetch=6)])
    print(await connection.fetchrow("SELECT * FROM t WHERE id = $1", 1))
    print(await connection.fetchval("SELECT t FROM t WHERE id = 2"))
    print(await connection.fetchrow("INSERT INTO t (id) VALUES (30) RETURNING *"))
    print(await connection.copy_records_to_table("t", records=[(40, "copied", 1, [])]))
    await connection.execute("ALTER TABLE t ADD later int")
    print(await connection.fetchrow("SELECT * FROM t WHERE id = $1", 1))
    await connection.close()


asyncio.run(main())
