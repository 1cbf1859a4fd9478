import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { call } from '../../harness/http.js';
import { Child } from '../../harness/processes.js';
import { findServerBinary } from '../../src/bus/server-binary.ts';
import { installFromCondaForge, run } from '../support/tools.js';

const TYPED_USE = `import { SkepClient } from 'skep';
const reference: string = await new SkepClient({ url: process.env.SKEP_API }).files.put('typed');
// @ts-expect-error A number is no content.
const mistake = () => new SkepClient().files.put(1);
console.log(reference);`;

let tarball;

beforeAll(async () => {
  const folder = scratchFolder();
  tarball = join(
    folder,
    (await run('npm', ['pack', '--pack-destination', folder])).trim().split('\n').at(-1),
  );
});

test.each([
  { way: 'the tarball, with no compiler', major: 20, hasher: 'wasm' },
  { way: 'the tarball', major: 22, hasher: 'native' },
  { way: 'the tarball', major: 24, hasher: 'native' },
  { way: 'a git URL of the last commit', major: 20, hasher: 'native' },
])(
  'installed on Node $major from $way, it warns of no engine, stores, fetches and audits, and its library is typed',
  async ({ way, major, hasher }) => {
    const cwd = scratchFolder();
    const env = {
      PATH: `${await installFromCondaForge(`nodejs=${major}`)}:${process.env.PATH}`,
      CC: hasher === 'wasm' ? 'no-such-compiler' : 'cc',
      XDG_CACHE_HOME: scratchFolder(),
      SKEP_NATS_SERVER: await findServerBinary(() => {}),
    };
    expect(await run('node', ['--version'], { env })).toMatch(`v${major}.`);
    writeFileSync(join(cwd, 'package.json'), '{"type":"module"}');
    const source = way.includes('git') ? `git+file://${resolve('.')}` : tarball;
    const install = new Child('npm', ['install', source], { cwd, env });
    expect([await install.exited, install.stderr]).toEqual([
      0,
      expect.not.stringMatching(/EBADENGINE|deprecated/),
    ]);

    const bin = join(cwd, 'node_modules', '.bin', 'skep');
    const node = new Child(
      bin,
      ['start', '--data-dir', 'data', '--api-addr', '127.0.0.1:0', '--nats-port', '0'],
      { cwd, env },
    );
    env.SKEP_API = (await node.printed(/API +(\S+)\n[\s\S]*Ctrl-C/))[1];
    const skep = async (...args) => JSON.parse(await run(bin, [...args, '--json'], { cwd, env }));
    await skep('get', (await skep('put', 'package-lock.json')).reference, '-o', 'copy');
    expect(readFileSync(join(cwd, 'copy'), 'utf8')).toBe(
      readFileSync(join(cwd, 'package-lock.json'), 'utf8'),
    );
    expect([
      (await skep('audit')).ok,
      (await skep('status')).hasher,
      (await fetch(`${env.SKEP_API}/console/app.js`)).status,
    ]).toEqual([true, hasher, 200]);

    writeFileSync(join(cwd, 'use.ts'), TYPED_USE);
    await run(
      resolve('node_modules/.bin/tsc'),
      [
        '--strict',
        '--skipLibCheck',
        '--module',
        'nodenext',
        '--target',
        'es2023',
        '--types',
        'node',
        'use.ts',
      ],
      { cwd },
    );
    expect(await run('node', ['use.js'], { cwd, env })).toMatch(/^[0-9a-f]{64}\n$/);
    // The search for a nonce runs in a file of its own, which the package must have.
    const [{ batchID }] = (await call(`${env.SKEP_API}/stamps`)).json.stamps;
    const message = { method: 'POST', headers: { 'swarm-postage-batch-id': batchID }, body: 'hello' };
    expect((await call(`${env.SKEP_API}/pss/send/topic/00`, message)).status).toBe(201);
    const h2c = { connection: 'Upgrade', upgrade: 'h2c' };
    const rpc = { method: 'POST', headers: h2c, body: '{"jsonrpc":"2.0","id":1,"method":"eth_chainId"}' };
    expect((await call(`${env.SKEP_API}/rpc`, rpc)).json).toHaveProperty('result');
    expect([await node.stop(), node.stderr]).toEqual([0, expect.not.stringContaining('Warning:')]);
  },
);
