import { asBuffer, hex } from '../base/bytes.ts';
import { asValue, Refusal } from '../base/refusal.ts';
import type { Bus } from '../bus/bus.ts';
import { blob, decode, encode, hash32, uint } from '../codec/codec.ts';
import { list, struct } from '../codec/composite.ts';
import { messageIn } from '../log/log-archive.ts';
import { logName } from '../log/names.ts';
import { StreamLog } from '../log/stream-log.ts';
import { ITEM_BYTES_MAX } from '../storage/archive/table-files.ts';
import { ARCHIVE_DEPTH } from './protocol/large-replies.ts';

export const archiveRequest = struct({ log: logName, from: uint, count: uint, except: list(hash32, 64) });
export const archiveReply = list(blob(ITEM_BYTES_MAX), 4096);

const FIND_TIMEOUT_MS = 1000;
const READ_TIMEOUT_MS = 5000;
const ARCHIVE_ID_BYTES = 32;
const HOLDERS_TRIED_MAX = 5;

/** Some items of a log, from whichever archive has them, but for those that are named. */
export async function fetchArchived(
  bus: Bus,
  log: string,
  from: number,
  count: number,
  passedOver: Buffer[] = [],
): Promise<Buffer[]> {
  const except = [...passedOver];
  const ask = (token: string, timeoutMs: number, bytes: number): Promise<Buffer | Refusal> =>
    bus
      .read(bus.subject('archive', token), encode(archiveRequest, { log, from, count, except }), timeoutMs, {
        bytes,
        depth: ARCHIVE_DEPTH,
      })
      .then(({ data }) => asBuffer(data), asValue);
  while (except.length <= HOLDERS_TRIED_MAX) {
    const holder = await ask('find', FIND_TIMEOUT_MS, ARCHIVE_ID_BYTES);
    if (holder instanceof Refusal) break;
    const answer = await ask(hex(holder), READ_TIMEOUT_MS, bus.payloadBytesMax);
    const items = answer instanceof Refusal ? [] : decode(archiveReply, answer, 'reply');
    if (items.length > 0) return items.slice(0, count);
    except.push(holder);
  }
  const problem = `Log ${log} is trimmed past position ${from}, and no running node has that part in its archive.`;
  throw new Refusal('unavailable', `${problem} Start the other members, or restore from an export.`);
}

/** A log whole: its stream, and before that the items that `fetch` gives. */
export function archivedLog(
  bus: Bus,
  name: string,
  fetch: (from: number, count: number) => Promise<Buffer[]>,
): StreamLog {
  return new StreamLog(bus, name, async function* (_, from, to) {
    for (let position = from; position < to; )
      for (const item of await fetch(position, to - position)) yield messageIn(item, position++);
  });
}
