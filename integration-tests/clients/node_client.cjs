// Transactions, prepared statements and batches with node-postgres.
const { Client } = require("pg");

async function main() {
  const client = new Client(process.argv[2]);
  const show = ({ command, rowCount, rows, fields }) =>
    console.log(JSON.stringify([command, rowCount, rows, fields.map((field) => field.name)]));
  await client.connect();
  await client.query("CREATE TABLE t (id int PRIMARY KEY, v text)");
  await client.query("BEGIN ISOLATION LEVEL SERIALIZABLE");
  for (const id of [1, 2, 3]) {
    show(await client.query({ name: "add", text: "INSERT INTO t VALUES ($1, $2)", values: [id, `v${id}`] }));
  }
  (await client.query("UPDATE t SET v = 'b' WHERE id = 1; SELECT * FROM t ORDER BY id; COMMIT")).forEach(show);
  show(await client.query({ text: "SELECT * FROM t WHERE id > $1 ORDER BY id", values: [0], rows: 2 }));
  await client.query("UPDATE t SET v = $1 WHERE nope", ["x"]).catch((error) => console.log(error.code, error.position));
  await client.end();
}

main();
