import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { freePort } from '../../harness/nats.js';
import { Child } from '../../harness/processes.js';
import { findServerBinary } from '../../src/bus/server-binary.ts';
import { run } from '../support/tools.js';

const canBootstrap = process.getuid?.() === 0 && spawnSync('debootstrap', ['--version']).status === 0;
const [, buildStage, imageStage] = readFileSync('infra/Dockerfile', 'utf8').split(/^FROM .*$/m);
const argumentsOf = (stage, instruction) =>
  [...stage.matchAll(new RegExp(`^${instruction} (.*)$`, 'gm'))].map(([, text]) => text);

/** The build stage runs on this machine, which like its image has a compiler. */
async function runBuildStage(cwd) {
  for (const copy of argumentsOf(buildStage, 'COPY')) {
    for (const source of copy.split(' ').slice(0, -1)) cpSync(source, join(cwd, source), { recursive: true });
  }
  for (const command of argumentsOf(buildStage, 'RUN')) await run('sh', ['-c', command], { cwd });
}

// A minimal Debian 12 with Node and a user "node" stands in for node:20-bookworm-slim.
test.runIf(canBootstrap)(
  "the Dockerfile's steps give a system that runs a node (needs root and debootstrap)",
  async () => {
    const root = join(scratchFolder(), 'root');
    await run('debootstrap', ['--variant=minbase', 'bookworm', root]);
    mkdirSync(join(root, 'opt/skep'));
    await runBuildStage(join(root, 'opt/skep'));
    cpSync(process.execPath, join(root, 'usr/local/bin', basename(process.execPath)));
    const server = (await run('sh', ['-c', 'command -v "$0"', await findServerBinary(() => {})])).trim();
    cpSync(server, join(root, 'usr/local/bin/nats-server'), { dereference: true });
    writeFileSync(join(root, 'api.token'), 'ab'.repeat(32));

    const address = `127.0.0.1:${await freePort()}`;
    const env = {
      ...Object.fromEntries(
        argumentsOf(imageStage, 'ENV')[0]
          .split(' ')
          .map((pair) => pair.split('=')),
      ),
      PATH: '/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin',
      HOME: '/home/node',
      SKEP_API_ADDR: address,
      SKEP_API: address,
      SKEP_API_TOKEN_FILE: '/api.token',
      SKEP_NATS_PORT: '0',
    };
    const variables = Object.entries(env).map((pair) => pair.join('='));
    const inside = (user, ...command) => [
      'unshare',
      [
        `--mount-proc=${root}/proc`,
        'chroot',
        `--userspec=${user}`,
        root,
        'env',
        '-i',
        ...variables,
        ...command,
      ],
    ];
    await run(...inside('root', 'useradd', '--uid', '1000', '--create-home', 'node'));

    const bare = new Child(...inside('node', '/opt/skep/bin/skep.js', 'start'));
    expect([await bare.exited, bare.stderr]).toEqual([
      1,
      expect.stringMatching(/^error: .*libatomic.so.1 is missing.*\n$/),
    ]);

    for (const command of argumentsOf(imageStage, 'RUN')) await run(...inside('root', 'sh', '-c', command));
    const node = new Child(...inside('node', 'skep', 'start'));
    await node.printed(/Hasher +native[\s\S]*Ctrl-C/);
    const skep = (...args) => run(...inside('node', 'skep', ...args));
    const { reference } = JSON.parse(await skep('put', '/etc/debian_version', '--json'));
    expect(await skep('get', reference)).toMatch(/^12\./);
    expect(JSON.parse(await skep('audit', '--json')).ok).toBe(true);
    const healthCheck = JSON.parse(
      /\[.*/.exec(argumentsOf(imageStage, 'HEALTHCHECK')[0])[0].replace('127.0.0.1:1633', address),
    );
    await run(...inside('node', ...healthCheck));
    expect(await node.kill('SIGTERM')).toBe(0);
  },
  1_800_000,
);
