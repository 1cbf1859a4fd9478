import type { Export } from '../../audit/export-folder.ts';
import { exportedLength } from '../../audit/exported-state.ts';
import { EMPTY } from '../../base/bytes.ts';
import { attempt, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import { isSameMessage } from '../../log/blanks.ts';
import { headerOf, openEntry } from '../../log/entry.ts';
import { StreamLog } from '../../log/stream-log.ts';
import { eventTypesIn } from '../move/log-copy.ts';
import { type Startup, withRetries } from '../start/environment.ts';
import { createLedger, createLog } from '../start/log-streams.ts';
import { exportedAt } from './later-data.ts';

/** Refuses a NATS with another history. Returns, by log, how many messages it has beyond the export's. */
export async function compareLogs(
  startup: Startup,
  bus: Bus,
  exported: Export,
): Promise<Map<string, number>> {
  const later = new Map<string, number>();
  for (const { name } of exported.index.manifest.logs) {
    const stored = await withRetries(startup, () => storedLength(new StreamLog(bus, name), exported));
    const surplus = stored - exportedLength(exported, name);
    if (surplus > 0) later.set(name, surplus);
  }
  return later;
}

/** The ledger goes last, so that no node starts on logs that are not whole yet. Nothing in NATS is replaced. */
export async function writeLogs(
  startup: Startup,
  bus: Bus,
  exported: Export,
  onProgress: (done: number, total: number) => void,
): Promise<void> {
  const logs = exported.index.manifest.logs
    .map(({ name, messages }) => ({ log: new StreamLog(bus, name), end: messages ?? 0 }))
    .reverse();
  const total = logs.reduce((sum, { end }) => sum + end, 0);
  await withRetries(startup, () => createLedger(startup, bus));
  let done = 0;
  for (const { log, end } of logs) {
    await withRetries(startup, async () => {
      await createLog(startup.config, bus, log.name);
      for await (const { position, bytes } of exported.logs.read(
        log.name,
        await storedLength(log, exported),
        end,
      )) {
        startup.signal.throwIfAborted();
        const outcome = await log.append(position, bytes, eventTypesIn(log.name, bytes));
        if (outcome !== 'appended')
          throw new Refusal(
            'unavailable',
            `Log ${log.name} did not take entry ${position}. Check NATS, and run this again.`,
          );
        onProgress(Math.min(++done, total), total);
      }
    });
  }
}

/** How many messages the stream has had. As far as both reach, they must be the export's. */
async function storedLength(log: StreamLog, exported: Export): Promise<number> {
  const { lastSequence = 0, dropped = 0 } = (await log.stream.state()) ?? {};
  const shared = Math.min(lastSequence, exportedLength(exported, log.name));
  if (shared > dropped) {
    const ours = await exportedAt(exported, log.name, shared - 1);
    if (isSameMessage((await log.stream.get(shared))?.bytes, ours)) return lastSequence;
  } else {
    // The stream is empty, or trimmed past the export's end. What it has left still names its cluster.
    const first = lastSequence > dropped ? await log.stream.get(dropped + 1) : null;
    const header = attempt(() => headerOf(openEntry(first?.bytes ?? EMPTY)));
    if (header instanceof Refusal || header.genesis.equals(exported.index.manifest.genesis))
      return lastSequence;
  }
  throw new Refusal(
    'wrong_cluster',
    `NATS holds another history in ${log.stream.name}. Restore into an empty NATS, or under another --cluster.`,
  );
}
