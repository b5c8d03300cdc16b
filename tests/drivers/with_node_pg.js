// The driver exercise of tests/tests/drivers.rs, with node-pg. It has no COPY of its own.
"use strict";

const assert = require("node:assert/strict");
const { Client } = require("pg");
const Cursor = require("pg-cursor");

/** @type {(id: number) => {id: number, label: string}} */
const item = (id) => ({ id, label: `é${id}` });

/** @type {(first: number, last: number) => number[]} */
const range = (first, last) => Array.from({ length: last - first + 1 }, (_, i) => first + i);

/** @type {(db: Client, id: number) => Promise<unknown>} */
const insert = (db, id) =>
  db.query({ name: "insert", text: "INSERT INTO items VALUES ($1, $2)", values: [id, `é${id}`] });

/** @type {(db: Client, ids: number[]) => Promise<unknown>} */
const insertInOneQuery = (db, ids) =>
  db.query(ids.map((id) => `INSERT INTO items VALUES (${id}, 'é${id}')`).join(";"));

/** @param {Client} db */
async function prepared(db) {
  for (const id of range(1, 10)) {
    await insert(db, id);
  }
  const cursor = db.query(new Cursor("TABLE items ORDER BY id"));
  assert.deepEqual(await cursor.read(4), range(1, 4).map(item));
  assert.deepEqual(await cursor.read(4), range(5, 8).map(item));
  await cursor.close();
}

/** @param {Client} db */
async function batches(db) {
  await insertInOneQuery(db, range(11, 20));
  await assert.rejects(insertInOneQuery(db, [99, 1]), { code: "23505" });
  const queued = range(21, 30);
  await Promise.all([db.query("BEGIN"), ...queued.map((id) => insert(db, id)), db.query("COMMIT")]);
}

/** @param {Client} db */
async function conflict(db) {
  const update = "UPDATE items SET label = $1 WHERE id = 1 RETURNING stall()";
  await assert.rejects(db.query(update, ["loser"]), { code: "40001" });
  await insert(db, 31);
}

async function main() {
  const db = new Client();
  await db.connect();
  for (const step of [prepared, batches, conflict]) {
    await step(db);
  }
  await db.end();
}

main();
