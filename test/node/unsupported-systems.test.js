import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { freePort } from '../../harness/nats.js';
import { flagsOf, NodeProcess, skep } from '../../harness/node.js';

const NO_LIBATOMIC = 'libatomic.so.1: cannot open shared object file: No such file or directory';

/** Options for a process in which `script` runs first. */
function after(script) {
  const file = join(scratchFolder(), 'preload.cjs');
  writeFileSync(file, script);
  return { env: { NODE_OPTIONS: `--require ${JSON.stringify(file)}` } };
}

/** test/interop has a system that really lacks the library. */
const failingToLoad = (message) => `process.dlopen = () => { throw new Error(${JSON.stringify(message)}); };`;

describe.runIf(process.platform === 'linux')('on a system that cannot run RocksDB', () => {
  test.each([
    ['libatomic', failingToLoad(NO_LIBATOMIC), /libatomic.so.1 is missing.*apt-get install libatomic1/],
    [
      'an old glibc',
      failingToLoad("libc.so.6: version `GLIBC_2.34' not found"),
      /needs glibc 2.34.*Debian 12/,
    ],
    [
      'an old libstdc++',
      failingToLoad("libstdc++.so.6: version `GLIBCXX_3.4.30' not found"),
      /libstdc\+\+ of GCC 12/,
    ],
    [
      'musl',
      `${failingToLoad('Error relocating')} process.report.getReport = () => ({ header: {} });`,
      /no build for musl.*with glibc/,
    ],
    [
      'another processor',
      `${failingToLoad('wrong ELF class')} Object.defineProperty(process, 'arch', { value: 's390x' });`,
      /no build for linux-s390x/,
    ],
    ['a damaged package', failingToLoad('file too short'), /file too short.*npm ci/],
  ])('start names %s in one line, and makes no data folder', async (_, script, message) => {
    const { options } = new NodeProcess({ 'data-dir': join(scratchFolder(), 'data') });
    const { code, stderr } = await skep(['start', ...flagsOf(options)], after(script));
    expect([code, stderr.trim().split('\n')]).toEqual([1, [expect.stringMatching(message)]]);
    expect(existsSync(options['data-dir'])).toBe(false);
  });

  test('a client stores, fetches and verifies, and audit and doctor name the cause', async () => {
    const node = await NodeProcess.start();
    const cwd = scratchFolder();
    const { env } = after(failingToLoad(NO_LIBATOMIC));
    const client = (...args) => skep(args, { cwd, env: { ...env, SKEP_API: node.api } });
    writeFileSync(join(cwd, 'file'), 'content');
    const { reference } = (await client('put', 'file', '--json')).json;
    expect((await client('get', reference)).stdout).toBe('content');
    await client('receipt', reference, '-o', 'receipt.json');
    const { genesis } = await node.status();
    expect((await client('verify', 'receipt.json', '--genesis', genesis, '--content', 'file')).code).toBe(0);

    const named = expect.stringContaining('libatomic.so.1 is missing');
    expect(await client('audit', '--json')).toMatchObject({ code: 1, json: { error: { message: named } } });
    const doctor = await client('doctor', '--data-dir', cwd, '--api', `127.0.0.1:${await freePort()}`);
    expect(doctor).toMatchObject({ code: 1, stdout: named });
  });
});

test.each(['18.20.8', '20.18.0', '21.7.3'])('Node %s is refused in one line', async (version) => {
  const options = after(`Object.defineProperty(process.versions, 'node', { value: '${version}' });`);
  const { code, stderr } = await skep(['--version'], options);
  expect([code, stderr.trim().split('\n')]).toEqual([
    1,
    [expect.stringContaining(`this is Node ${version}`)],
  ]);
});
