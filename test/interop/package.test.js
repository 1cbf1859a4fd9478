import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Child } from '../../harness/processes.js';
import { run } from '../support/tools.js';

const TYPED_USE = `import { SkepClient } from 'skep';
const reference: string = await new SkepClient({ url: process.env.SKEP_API }).files.put('typed');
// @ts-expect-error A number is no content.
const mistake = () => new SkepClient().files.put(1);
console.log(reference);`;

const ways = {
  'the tarball, with no compiler': async () => {
    const folder = scratchFolder();
    const name = (await run('npm', ['pack', '--pack-destination', folder])).trim().split('\n').at(-1);
    return { source: join(folder, name), hasher: 'wasm', CC: 'no-such-compiler' };
  },
  'a git URL of the last commit': async () => ({
    source: `git+file://${resolve('.')}`,
    hasher: 'native',
    CC: 'cc',
  }),
};

test.each(Object.keys(ways))(
  'installed from %s, it starts, stores, fetches and audits, and its library is typed',
  async (way) => {
    const { source, hasher, CC } = await ways[way]();
    const cwd = scratchFolder();
    writeFileSync(join(cwd, 'package.json'), '{"type":"module"}');
    await run('npm', ['install', source], { cwd });

    const bin = join(cwd, 'node_modules', '.bin', 'skep');
    const env = { CC, XDG_CACHE_HOME: scratchFolder() };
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
    expect(await run(process.execPath, ['use.js'], { cwd, env })).toMatch(/^[0-9a-f]{64}\n$/);
    await node.stop();
  },
);
