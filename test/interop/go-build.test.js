import { appendFileSync, chmodSync, readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { GO_MODULE } from '../../src/bus/server-sources/go-build.ts';
import { machineWith } from '../support/server-lookup.js';
import { run } from '../support/tools.js';

const { path: MODULE, version, sum } = GO_MODULE;
const goSetting = async (name) => (await run('go', ['env', name])).trim();

test("two starts at once build the makers' source once, whatever Go's settings, and again when it is damaged", async () => {
  const machine = machineWith('go');
  const env = {
    GOCACHE: await goSetting('GOCACHE'),
    GOFLAGS: '-mod=vendor',
    GOOS: 'windows',
    GO111MODULE: 'off',
  };
  const both = await Promise.all([machine.lookUp(env), machine.lookUp(env)]);
  const [{ path }] = both;
  expect(both).toMatchObject([{ code: 0 }, { code: 0, path }]);
  expect(both.filter(({ said }) => said.includes('Building'))).toHaveLength(1);
  expect(await run('go', ['version', '-m', path])).toContain(`mod\t${MODULE}\t${version}\t${sum}`);
  expect(await machine.lookUp(env)).toEqual({ code: 0, path, said: '' });

  const built = readFileSync(path);
  truncateSync(path, built.length - 1);
  expect((await machine.lookUp(env)).said).toMatch(/is damaged.*Building/s);
  expect(readFileSync(path)).toEqual(built);
});

test('source that differs from the pinned checksum is not built, though Go itself accepts it', async () => {
  const env = { GOMODCACHE: scratchFolder(), GOSUMDB: 'off' };
  const download = ['mod', 'download', '-modcacherw', '-json', `${MODULE}@${version}`];
  const source = join(JSON.parse(await run('go', download, { env, cwd: scratchFolder() })).Dir, 'main.go');
  chmodSync(source, 0o644);
  appendFileSync(source, '// changed\n');
  expect(await machineWith('go').lookUp(env)).toMatchObject({
    code: 1,
    said: expect.stringContaining('does not match its pinned checksum'),
  });
});
