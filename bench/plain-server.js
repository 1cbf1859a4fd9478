// The baseline: what any durable, checked store must do at least. POST hashes the body with SHA-256,
// writes it and syncs it. GET reads it back and hashes it.
import { createHash, randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';

const folder = process.argv[2];
const highWaterMark = 1024 * 1024;

const hashingInto = (hash) =>
  async function* (pieces) {
    for await (const piece of pieces) {
      hash.update(piece);
      yield piece;
    }
  };

const server = createServer(async (request, response) => {
  const hash = createHash('sha256');
  if (request.method === 'POST') {
    const name = randomUUID();
    await pipeline(
      request,
      hashingInto(hash),
      createWriteStream(join(folder, name), { flush: true, highWaterMark }),
    );
    response
      .writeHead(201, { 'content-type': 'application/json' })
      .end(JSON.stringify({ name, hash: hash.digest('hex') }));
  } else {
    await pipeline(
      createReadStream(join(folder, request.url), { highWaterMark }),
      hashingInto(hash),
      response,
    );
  }
});

server.keepAliveTimeout = 0;
server.listen(0, '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}`));
