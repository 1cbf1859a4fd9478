import { existsSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { loadConfig } from '../../src/node/config/config.ts';
import { restore } from '../../src/node/recovery/restore.ts';
import { Teardown } from '../../src/node/start/teardown.ts';
import { copyOf } from './backups.js';
import { sweepFaults } from './fault-sweep.js';
import { bareMember } from './members.js';

async function restoreInProcess(from, flags) {
  const teardown = new Teardown(() => {});
  const startup = {
    config: await loadConfig(flags, {}),
    logger: pino({ level: 'silent' }),
    teardown,
    signal: new AbortController().signal,
  };
  const options = { from, fillsNode: true, setAside: true, onProgress: () => {} };
  return restore(startup, options).finally(() => teardown.run());
}

/**
 * Restores a folder that is ahead of the export and has lost its first chunks, into an empty NATS. A
 * restore that fails is run again. Either way, a node must then read both the earlier and the later file.
 */
export async function sweepRestore({ dataDir, backup, first, second }, selects) {
  const source = copyOf(dataDir, 'nats');
  const slots = await open(join(source, 'chunks', '000000.slots'), 'r+');
  await slots.write(Buffer.alloc(3 * 4096), 0, 3 * 4096, 0).finally(() => slots.close());
  return sweepFaults({
    selects,
    async prepare() {
      const [under, nats] = [copyOf(source), await startNats()];
      return { under, nats, flags: { dataDir: under, natsUrl: nats.url } };
    },
    work: ({ flags }) => restoreInProcess(backup, flags),
    async check({ under, nats, flags }, outcome) {
      if (outcome instanceof Error) {
        expect(outcome.name).toBe('Refusal');
        if (existsSync(join(under, 'restoring')))
          await expect(bareMember(flags)).rejects.toThrow('did not finish');
        await restoreInProcess(backup, flags);
      }
      const member = await bareMember(flags);
      for (const { reference, content } of [first, second]) {
        const read = (addresses) => member.chunks.read(addresses, { touch: false });
        const [root] = await read([Buffer.from(reference, 'hex')]);
        const leaves = await read(
          Array.from({ length: root.payload.length / 32 }, (_, index) =>
            root.payload.subarray(index * 32, index * 32 + 32),
          ),
        );
        expect(Buffer.concat(leaves.map(({ payload }) => payload))).toEqual(content);
      }
      await member.stop();
      await nats.servers[0].kill();
    },
  });
}
