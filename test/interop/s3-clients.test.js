import { createWriteStream, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { randomPieces } from '../../bench/measure.js';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster } from '../../harness/cluster.js';
import { skep } from '../../harness/node.js';
import { Child, until } from '../../harness/processes.js';
import { seededBytes } from '../support/data.js';
import { installPythonVerifier } from '../support/python-verifier.js';
import { MIB, s3AccessOf, sdkFor } from '../support/s3.js';
import { clientEnvironment, installAwsTools, startS3Proxy } from '../support/s3-clients.js';
import { installFromCondaForge, run } from '../support/tools.js';

const NAMES = [
  'a.b/c',
  'a/b',
  'a0',
  'with space/plus+and%25',
  'quote"<&>\'',
  'ü/u\u0308',
  '\uffee',
  '😀',
  '?#=;,@$',
  ' lead',
  'trail ',
  '-dash',
  '.hidden/..dots',
];
let [cluster, proxy, conda, python] = [];

beforeAll(async () => {
  [conda, python] = await Promise.all([installFromCondaForge('rclone', 'restic'), installAwsTools()]);
  cluster = await Cluster.start(3);
  proxy = await startS3Proxy(cluster.nodes);
});

function newTree() {
  const tree = scratchFolder();
  for (const [index, name] of NAMES.entries()) {
    mkdirSync(dirname(join(tree, name)), { recursive: true });
    writeFileSync(join(tree, name), seededBytes(index * 1001, name));
  }
  writeFileSync(join(tree, 'large'), seededBytes(20 * MIB + 7, tree));
  return tree;
}

async function newFile(mebibytes) {
  const path = join(scratchFolder(), 'file');
  await pipeline(randomPieces(mebibytes), createWriteStream(path));
  return path;
}

const differences = (one, other) => run('diff', ['--recursive', '--brief', one, other]);
const awsWith =
  (env) =>
  (...args) =>
    run(join(python, 'aws'), args, { env });

describe.each(['http', 'https'])('over %s, through a proxy before three nodes', (scheme) => {
  let env;
  beforeAll(async () => {
    env = await clientEnvironment(cluster.nodes[0], proxy[scheme], proxy.ca);
  });

  test('restic backs up, checks, restores and prunes', async () => {
    const [tree, target] = [newTree(), scratchFolder()];
    const settings = {
      ...env,
      RESTIC_REPOSITORY: `s3:${proxy[scheme]}/restic-${scheme}`,
      RESTIC_PASSWORD: 'secret',
      RESTIC_CACERT: proxy.ca,
    };
    const restic = (...args) => run(join(conda, 'restic'), args, { env: settings, cwd: tree });
    await restic('init');
    await restic('backup', '.');
    rmSync(join(tree, 'large'));
    await restic('backup', '.');
    expect(await restic('check', '--read-data')).toContain('no errors were found');
    await restic('forget', '--keep-last', '1', '--prune');
    expect(await restic('check', '--read-data')).toContain('no errors were found');
    await restic('restore', 'latest', '--target', target);
    expect(await differences(tree, target)).toBe('');
    expect((await cluster.nodes[1].json(`/skep/vaults/restic-${scheme}`)).size).toBeLessThan(MIB);
  });

  test('rclone syncs and checks a tree with awkward names', async () => {
    const [tree, target, remote] = [newTree(), scratchFolder(), `skep:rclone-${scheme}`];
    const settings = {
      ...env,
      AWS_CA_BUNDLE: undefined,
      RCLONE_CONFIG_SKEP_TYPE: 's3',
      RCLONE_CONFIG_SKEP_PROVIDER: 'Other',
      RCLONE_CONFIG_SKEP_ENV_AUTH: 'true',
      RCLONE_CONFIG_SKEP_ENDPOINT: proxy[scheme],
    };
    const flags = [
      '--ca-cert',
      proxy.ca,
      '--retries',
      '1',
      '--low-level-retries',
      '1',
      '--s3-upload-cutoff',
      '6M',
      '--s3-list-chunk',
      '3',
    ];
    const rclone = (...args) => run(join(conda, 'rclone'), [...args, ...flags], { env: settings });
    await rclone('sync', tree, remote);
    // A new time alone makes rclone copy the object onto itself.
    await run('touch', ['--date', '2001-02-03', join(tree, 'a0'), join(tree, 'large')]);
    rmSync(join(tree, 'a/b'));
    writeFileSync(join(tree, 'a/new'), 'new');
    await rclone('sync', tree, remote);
    await rclone('check', tree, remote);
    await rclone('check', '--download', tree, remote);
    await rclone('sync', remote, target);
    expect([await differences(tree, target), await rclone('lsl', `${remote}/a0`)]).toEqual([
      '',
      expect.stringContaining('2001-02-03'),
    ]);
    await rclone('purge', remote);
    expect(await rclone('lsd', 'skep:')).not.toContain(`rclone-${scheme}`);
  });

  test('aws-cli copies 1 GiB in and out, and syncs a tree twice, the second time copying nothing', async () => {
    const [aws, bucket, tree, target, file] = [
      awsWith(env),
      `s3://aws-${scheme}`,
      newTree(),
      scratchFolder(),
      await newFile(1024),
    ];
    await aws('s3', 'mb', bucket);
    await aws('s3', 'cp', '--quiet', file, `${bucket}/gibibyte`);
    await aws('s3', 'cp', '--quiet', `${bucket}/gibibyte`, `${bucket}/copy`);
    await aws('s3', 'cp', '--quiet', `${bucket}/copy`, `${file}.copy`);
    expect(await differences(file, `${file}.copy`)).toBe('');
    const sync = async (...places) =>
      (await aws('s3', 'sync', '--no-progress', '--delete', '--page-size', '3', ...places)).split('\n')
        .length - 1;
    expect([
      await sync(tree, `${bucket}/tree`),
      await sync(tree, `${bucket}/tree`),
      await sync(`${bucket}/tree`, target),
    ]).toEqual([NAMES.length + 1, 0, NAMES.length + 1]);
    expect(await differences(tree, target)).toBe('');
    await aws('s3', 'rb', '--force', bucket);
  }, 1_800_000);

  test('boto3 streams, copies, lists and presigns', async () => {
    expect(
      JSON.parse(
        await run(join(python, 'python'), [resolve('test/interop/s3-boto3.py'), `boto-${scheme}`], { env }),
      ),
    ).toEqual({
      keys: ['a b+ü', 'control\x01', 'copy', 'empty', 'large'],
      metadata: { 'with_underscore.dot': '1' },
      isWhole: true,
      checksum: expect.stringMatching(/=-3$/),
      presigned: 'text',
      presignedByDefault: expect.stringMatching(/^text$|s3v4/),
    });
  });
});

test('what aws-cli has locked in compliance mode has a receipt that two verifiers check offline', async () => {
  const [node] = cluster.nodes;
  const [aws, verifyInPython, cwd] = [
    awsWith(await clientEnvironment(node, proxy.https, proxy.ca)),
    await installPythonVerifier(),
    scratchFolder(),
  ];
  const files = { single: await newFile(1), parts: await newFile(9) };
  const until = '2140-01-01T00:00:00.000Z';
  await aws('s3api', 'create-bucket', '--bucket', 'locked', '--object-lock-enabled-for-bucket');
  await aws(
    's3api',
    'put-object',
    '--bucket',
    'locked',
    '--key',
    'single',
    '--body',
    files.single,
    '--object-lock-mode',
    'COMPLIANCE',
    '--object-lock-retain-until-date',
    until,
  );
  await aws('s3', 'cp', files.parts, 's3://locked/parts');
  await aws(
    's3api',
    'put-object-retention',
    '--bucket',
    'locked',
    '--key',
    'parts',
    '--retention',
    `Mode=COMPLIANCE,RetainUntilDate=${until}`,
  );
  const { genesis } = await node.status();
  const both = async (receipt, content) => {
    const args = [join(cwd, receipt), '--genesis', genesis, '--content', content];
    return [
      (await skep(['verify', ...args, '--json'])).json,
      await verifyInPython(...args).catch(() => ({ ok: false })),
    ];
  };
  for (const [key, file] of Object.entries(files)) {
    await node.skep('receipt', `locked/${key}`, '-o', join(cwd, key));
    expect(await both(key, file)).toMatchObject(
      Array(2).fill({ ok: true, vault: 'locked', key, mode: 'compliance', retainUntil: until }),
    );
    const [altered, bytes] = [join(cwd, 'altered'), readFileSync(file)];
    bytes[bytes.length - 1] ^= 1;
    writeFileSync(altered, bytes);
    expect((await both(key, altered)).map(({ ok }) => ok)).not.toContain(true);
  }

  const range = { start: 8 * MIB + 5, end: 8 * MIB + 100 };
  await node.skep(
    'receipt',
    'locked/parts',
    '--range',
    `${range.start}-${range.end - 1}`,
    '-o',
    join(cwd, 'range'),
  );
  writeFileSync(join(cwd, 'bytes'), readFileSync(files.parts).subarray(range.start, range.end));
  expect(await both('range', join(cwd, 'bytes'))).toMatchObject(Array(2).fill({ ok: true, range }));
  await aws('s3', 'cp', files.parts, 's3://locked/erased');
  await node.skep('erase', 'locked/erased', '--reason', 'asked', '--yes', '--receipt', join(cwd, 'erased'));
  expect(await both('erased', files.parts)).toMatchObject(
    Array(2).fill({ ok: true, kind: 'erasure', erased: [{ size: 9 * MIB }] }),
  );
});

test("a node is killed during a multipart upload, aws-cli's own retries finish it, and the audit passes", async () => {
  const own = await Cluster.start(3, { 'stamp-shards': 1 });
  const { http, ca } = await startS3Proxy(own.nodes);
  const [env, file] = [await clientEnvironment(own.nodes[0], http, ca), await newFile(256)];
  const aws = awsWith(env);
  await aws('s3', 'mb', 's3://survivor');
  const s3 = sdkFor({ ...(await s3AccessOf(own.nodes[0])), s3Url: http });
  const copying = new Child(join(python, 'aws'), ['s3', 'cp', '--no-progress', file, 's3://survivor/file'], {
    env,
  });
  await until(async () => {
    const [upload] = (await s3.listMultipartUploads({ Bucket: 'survivor' })).Uploads ?? [];
    return upload && (await s3.listParts({ Bucket: 'survivor', ...upload })).Parts?.length >= 3;
  }, 'some parts');
  // The node that appends to the vault's log is the one whose loss costs most.
  const appends = await Promise.all(
    own.nodes.map(async (node) =>
      Number(
        /skep_append_seconds_count{log="vaults-0"} (\d+)/.exec((await node.succeed('/metrics')).body)?.[1] ??
          0,
      ),
    ),
  );
  const victim = own.nodes[appends.indexOf(Math.max(...appends))];
  expect(copying.running).toBe(true);
  await victim.kill();
  expect([await copying.exited, copying.stderr]).toEqual([0, '']);
  await aws('s3', 'cp', '--quiet', 's3://survivor/file', `${file}.copy`);
  expect(await differences(file, `${file}.copy`)).toBe('');
  await victim.start();
  await own.settled();
  expect((await victim.audit()).findings).toEqual([]);
});
