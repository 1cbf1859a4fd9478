import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { fileWith } from '../../harness/cluster.js';
import { NodeProcess } from '../../harness/node.js';
import { seededBytes } from '../support/data.js';
import { MIB } from '../support/s3.js';
import { clientEnvironment } from '../support/s3-clients.js';
import { installFromCondaForge, run } from '../support/tools.js';

test("version 2 of aws-cli uploads with CRC64NVME, copies and moves, and takes the manual's lifecycle rule", async () => {
  const [tools, node] = await Promise.all([installFromCondaForge('awscli>=2'), NodeProcess.start()]);
  const env = await clientEnvironment(node, (await node.status()).s3Url);
  const aws = (...args) => run(join(tools, 'aws'), args, { env });
  await aws('s3', 'mb', 's3://backups');
  for (const size of [100, 9 * MIB]) {
    const [content, copy] = [seededBytes(size, 'content'), join(scratchFolder(), 'copy')];
    await aws('s3', 'cp', fileWith(content), 's3://backups/first');
    const head = await aws(
      's3api',
      'head-object',
      '--bucket',
      'backups',
      '--key',
      'first',
      '--checksum-mode',
      'ENABLED',
    );
    await aws('s3', 'mv', 's3://backups/first', 's3://backups/second');
    await aws('s3', 'cp', 's3://backups/second', copy);
    expect([JSON.parse(head).ChecksumCRC64NVME, readFileSync(copy).equals(content)]).toEqual([
      expect.any(String),
      true,
    ]);
  }
  const [, rules] = /--lifecycle-configuration '([^']+)'/.exec(readFileSync('docs/s3.md', 'utf8'));
  await aws(
    's3api',
    'put-bucket-lifecycle-configuration',
    '--bucket',
    'backups',
    '--lifecycle-configuration',
    rules,
  );
  expect(
    JSON.parse(await aws('s3api', 'get-bucket-lifecycle-configuration', '--bucket', 'backups')),
  ).toMatchObject(JSON.parse(rules));
});
