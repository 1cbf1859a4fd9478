import { execFileSync } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import { tryLock } from 'fs-native-extensions';
import { expect, test } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { Child } from '../../harness/processes.js';
import { Bus } from '../../src/bus/bus.ts';
import { EmbeddedServer } from '../../src/bus/embedded-server.ts';

async function startServer(directory) {
  const lines = [];
  const log = (line) => lines.push(line);
  const server = await EmbeddedServer.start(directory, 0, { info: log, warn: log, error: log });
  onCleanup(() => server.stop());
  return { server, lines };
}

test("the server's line about a slow consumer reaches the node's log", async () => {
  const { server, lines } = await startServer(scratchFolder());
  const { url, user, password } = server;
  const deaf = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
  onCleanup(() => deaf.destroy());
  // Each subscription gets its own copy of every message.
  const subscriptions = Array.from({ length: 50 }, (_, id) => `SUB flood ${id}\r\n`).join('');
  deaf.write(`CONNECT ${JSON.stringify({ user, pass: password, verbose: false })}\r\n${subscriptions}`);
  const bus = await Bus.connect({ urls: [url], user, password, cluster: 'flood' });
  onCleanup(() => bus.close());
  await expect
    .poll(() => {
      bus.notify('flood', Buffer.alloc(1_000_000));
      return lines.join('\n');
    })
    .toContain('Slow Consumer');
});

test.skipIf(process.platform === 'win32')('a stale pid file gets no other process killed', async () => {
  const directory = scratchFolder();
  const bystander = new Child('cat', []);
  const lock = openSync(join(directory, 'lock'), 'a+');
  expect(tryLock(lock)).toBe(true);
  // A pipe, so that the test knows when the file has been read.
  execFileSync('mkfifo', [join(directory, 'server.pid')]);
  const starting = startServer(directory);
  await writeFile(join(directory, 'server.pid'), String(bystander.process.pid));
  for (const word of ['one', 'two', 'three']) {
    bystander.process.stdin.on('error', () => {}).write(word);
    await bystander.printed(new RegExp(word));
  }
  closeSync(lock);
  await starting;
  expect(bystander.running).toBe(true);
});
