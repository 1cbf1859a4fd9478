import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'nats';
import { scratchFolder } from '../../harness/cleanup.js';
import { loadConfig } from '../../src/node/config/config.ts';
import { OPTIONS } from '../../src/node/config/options.ts';
import { createLogger } from '../../src/node/monitoring/logger.ts';
import { move } from '../../src/node/move/move.ts';
import { Teardown } from '../../src/node/start/teardown.ts';

/** Fewer logs make for fewer steps. */
export const FEW_SHARDS = { 'stamp-shards': 1, 'message-shards': 1 };

export function copyOf(folder) {
  const copy = join(scratchFolder(), 'data');
  cpSync(folder, copy, { recursive: true });
  return copy;
}

/** Runs `use` with a plain NATS client and its JetStream manager. */
export async function withNats(url, use) {
  const { host, username: user, password: pass } = new URL(url);
  const connection = await connect({ servers: host, ...(pass && { user, pass: decodeURIComponent(pass) }) });
  try {
    return await use(await connection.jetstreamManager(), connection);
  } finally {
    await connection.close();
  }
}

/** Every message of every log, as a plain NATS client reads it: its sequence number, events and bytes. */
export function logsIn(url, cluster = 'main') {
  return withNats(url, async ({ streams }) => {
    const logs = {};
    for await (const name of streams.names(`skep.${cluster}.log.*`)) {
      const { config, state } = await streams.info(name, { deleted_details: true });
      const sequences = Array.from(
        { length: state.messages && state.last_seq - state.first_seq + 1 },
        (_, index) => state.first_seq + index,
      ).filter((seq) => !state.deleted?.includes(seq));
      const messages = await Promise.all(sequences.map((seq) => streams.getMessage(config.name, { seq })));
      logs[config.name] = messages.map(({ seq, header, data }) => [
        seq,
        header.get('Skep-Events'),
        Buffer.from(data),
      ]);
    }
    return logs;
  });
}

/** A move between two outside servers, in the test's process. Aborting `signal` also hangs up. */
export async function moveInProcess(dataDir, from, to, signal = new AbortController().signal) {
  const config = await loadConfig({ dataDir, natsUrl: to, logLevel: 'silent' }, {});
  const teardown = new Teardown((error) => {
    throw error;
  });
  const hungUp = [];
  signal.addEventListener('abort', () => hungUp.push(teardown.run()));
  const options = {
    from: { natsUrl: OPTIONS.natsUrl.parse(from) },
    despiteEarlierMove: false,
    onProgress() {},
  };
  try {
    return await move({ config, logger: await createLogger(config), teardown, signal }, options);
  } finally {
    await Promise.all([...hungUp, teardown.run()]);
  }
}
