import { existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, test } from 'vitest';
import { onCleanup, scratchFolder } from '../../harness/cleanup.js';
import { freePort } from '../../harness/nats.js';
import { NodeProcess, SKEP, skep } from '../../harness/node.js';
import { Child, until } from '../../harness/processes.js';
import { collect } from '../../src/base/collections.ts';
import { findServerBinary } from '../../src/bus/server-binary.ts';
import { seededBytes } from '../support/data.js';
import { clientOf } from '../support/messages.js';
import { FEW_SHARDS, withNats } from '../support/moves.js';

const RECIPIENT = `0x${'12'.repeat(20)}`;

/** The commands of each numbered step, on free ports. `ports` gives the one that stands for each of the page's. */
async function stepsOfTheManual() {
  const page = readFileSync(new URL('../../docs/growing.md', import.meta.url), 'utf8');
  const blocks = [...page.matchAll(/^ {3}```sh\n([\s\S]*?)^ {3}```/gm)].map(([, block]) =>
    block.replace(/^ {3}/gm, ''),
  );
  const portPattern = /\b\d{4}\b/g;
  const ports = { 1633: await freePort() };
  for (const port of blocks.join('').match(portPattern)) ports[port] ??= await freePort();
  return { ports, steps: blocks.map((block) => block.replace(portPattern, (port) => ports[port])) };
}

/** One shell with `skep` and `nats-server` on its PATH. All that it starts ends with the test. */
async function openShell(env) {
  const bin = scratchFolder();
  writeFileSync(join(bin, 'skep'), `#!/bin/sh\nexec "${process.execPath}" "${SKEP}" "$@"\n`, { mode: 0o755 });
  const server = await findServerBinary(console.error);
  if (existsSync(server)) symlinkSync(server, join(bin, 'nats-server'));
  const PATH = `${bin}${delimiter}${process.env.PATH}`;
  const shell = new Child('sh', [], {
    cwd: scratchFolder(),
    env: { ...env, PATH },
    detached: true,
    owned: true,
  });
  onCleanup(() => {
    process.kill(-shell.process.pid, 'SIGKILL');
    return shell.exited;
  });
  /** Resolves with what was printed once the commands have succeeded, and `isReady` accepts it. */
  return async (commands, isReady = () => true) => {
    const start = shell.stdout.length;
    const output = () => shell.stdout.slice(start);
    shell.process.stdin.write(`${commands}\necho "exit code $?"\n`);
    const [, code] = await until(() => /exit code (\d+)\n/.exec(output()), commands);
    expect(code, output() + shell.stderr).toBe('0');
    await until(() => isReady(output()), commands).catch((cause) => {
      throw new Error(output() + shell.stderr, { cause });
    });
    return output();
  };
}

test.skipIf(process.platform === 'win32')(
  "one embedded node becomes three nodes on three NATS servers by the manual's steps",
  async () => {
    const home = scratchFolder();
    const archiving = { 'archive-after': '300ms', 'archive-step': 10 };
    const node = await NodeProcess.start({
      'data-dir': join(home, '.local/share/skep'),
      ...FEW_SHARDS,
      ...archiving,
    });
    const [client, batch] = [clientOf(node), await node.buyBatch()];
    const streamId = await client.streams.create('readings');
    const files = new Map();
    for (let round = 0; round < 12; round++) {
      const content = seededBytes(round === 0 ? 600_000 : 9000, round);
      files.set(await node.upload(batch, content, { 'swarm-pin': String(round % 4 === 0) }), content);
      await client.streams.publish(streamId, round);
      await client.token.transfer(RECIPIENT, 5n);
    }
    const { NATS_URL } = (await node.skep('nats-env', '--json')).json;
    await until(
      () =>
        withNats(
          NATS_URL,
          async ({ streams }) => (await streams.info('SKEP_main_ledger')).state.first_seq > 1,
        ),
      'the ledger to be trimmed',
    );
    const [checkpoint, exported] = [join(home, 'checkpoint'), join(home, 'export')];
    expect(await node.skep('checkpoint', checkpoint)).toMatchObject({ code: 0 });
    expect(await node.skep('export', exported)).toMatchObject({ code: 0 });
    const [{ genesis }, pins] = [await node.status(), await node.json('/pins')];
    expect(pins.references).toHaveLength(3);
    await node.stop();

    const { steps, ports } = await stepsOfTheManual();
    const [nameFolder, startServers, moveLogs, resume, joinTwo, showStatus, audit] = steps;
    const apis = [1633, 1634, 1635].map((port) => `http://127.0.0.1:${ports[port]}`);
    // The manual's reader may have run "skep nats-env" in this shell.
    const paste = await openShell({
      HOME: home,
      XDG_CACHE_HOME: process.env.XDG_CACHE_HOME ?? join(process.env.HOME, '.cache'),
      NATS_URL,
      SKEP_API: apis[0],
      SKEP_API_ADDR: new URL(apis[0]).host,
    });
    const started = (count) => (output) => output.match(/Ctrl-C/g)?.length === count;
    await paste(nameFolder + startServers);
    expect(await paste(moveLogs)).toMatch(/3 replicas of each log[\s\S]*still in the members' archives/);
    expect(await paste(resume, started(1))).toMatch(new RegExp(`It resumed[\\s\\S]*Genesis +${genesis}`));
    const joined = await paste(joinTwo, started(2));
    expect([joined.match(/It joined/g).length, joined.split(genesis).length - 1]).toEqual([2, 2]);

    const nodes = apis.map((api) => Object.assign(new NodeProcess(), { api }));
    const reserve = await nodes[0].chunks('reserve');
    expect(reserve.length).toBeGreaterThan(150);
    for (const each of nodes) await expect.poll(() => each.chunks('reserve')).toEqual(reserve);
    await expect.poll(() => paste(showStatus)).toMatch(/Replication +complete/);
    expect(await paste(audit)).toContain('Audit passed');

    const last = nodes[2];
    for (const [reference, content] of files) expect(await last.download(reference)).toEqual(content);
    expect(await last.json('/pins')).toEqual(pins);
    const messages = await collect(
      await clientOf(last).streams.subscribe(streamId, { from: 0, live: false }),
    );
    expect(messages.map(({ data }) => data)).toEqual([...Array(12).keys()]);
    expect(await clientOf(last).token.balanceOf(RECIPIENT)).toBe(60n);
    expect(String(await nodes[1].download(await last.upload(batch, 'after')))).toBe('after');
    const sinceBefore = await last.skep('audit', '--genesis', genesis, '--since', checkpoint, '--json');
    expect(sinceBefore.json).toMatchObject({ ok: true, findings: [] });
    expect(await last.skep('export', exported)).toMatchObject({ code: 0 });
    expect(await skep(['audit', '--archive', exported, '--genesis', genesis])).toMatchObject({ code: 0 });
  },
);
