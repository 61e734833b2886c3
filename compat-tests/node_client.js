// Run by test_clients.py.
const assert = require("node:assert/strict");
const { Pool } = require("pg");

async function main() {
  const pool = new Pool({ connectionString: process.argv[2], max: 4 });
  await pool.query("CREATE TABLE t (id serial PRIMARY KEY, at timestamptz, doc jsonb, tags text[], raw bytea)");
  const row = { at: new Date(1e12), doc: { a: [1, null] }, tags: ["x y", '"'], raw: Buffer.from([0, 255]) };
  const insert = { name: "insert", text: "INSERT INTO t VALUES (DEFAULT, $1, $2, $3, $4)", values: Object.values(row) };
  await Promise.all(Array.from({ length: 20 }, () => pool.query(insert)));
  assert.deepEqual((await pool.query("SELECT at, doc, tags, raw FROM t WHERE id = ANY ($1)", [[20, 21]])).rows, [row]);
  await assert.rejects(pool.query("INSERT INTO t (id) VALUES (1)"), { code: "23505", constraint: "t_pkey" });
  await pool.end();
  console.log("done");
}

main();
