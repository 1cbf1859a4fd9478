import { attempt, Refusal } from '../../base/refusal.ts';
import type { Bus } from '../../bus/bus.ts';
import { headerOf, openEntry } from '../../log/entry.ts';
import type { KeptMessage } from '../../log/log-archive.ts';
import { LEDGER } from '../../log/names.ts';
import { logsInNats, StreamLog } from '../../log/stream-log.ts';
import { eventCodecOf } from '../../projections/log-kinds.ts';
import { readFounding, type Startup, withRetries } from '../start/environment.ts';

/** The part of a log that is in its stream: the positions from `start` up to, and without, `end`. */
export type LogSpan = { log: StreamLog; start: number; end: number; replicas: number };

/** All of a cluster's logs in one NATS, by name. */
export type LogSpans = Map<string, LogSpan>;

/** A page is read or copied in one attempt, so that a long log outlasts any number of NATS elections. */
const PAGE_MESSAGES = 64;

export async function spansIn(startup: Startup, bus: Bus): Promise<LogSpans> {
  const spans: LogSpans = new Map();
  for (const name of (await withRetries(startup, () => logsInNats(bus))).filter(eventCodecOf).sort()) {
    const log = new StreamLog(bus, name);
    const state = await withRetries(startup, () => log.stream.state());
    if (state)
      spans.set(name, { log, start: state.dropped, end: state.lastSequence, replicas: state.replicas });
  }
  return spans;
}

export function* pagesOf(start: number, end: number): Generator<[from: number, to: number]> {
  for (let from = start; from < end; from += PAGE_MESSAGES) yield [from, Math.min(end, from + PAGE_MESSAGES)];
}

/** Refuses if one of the messages has vanished, since a copy could not keep the positions after it. */
export async function readPage(log: StreamLog, from: number, to: number): Promise<KeptMessage[]> {
  const page: KeptMessage[] = [];
  for await (const { bytes, ...message } of log.read(from, to)) {
    if (!bytes) {
      const problem = `The stream ${log.stream.name} has a gap at position ${message.position}.`;
      throw new Refusal('log_halted', `${problem} Run "skep audit", and restore the stream from a backup.`);
    }
    page.push({ ...message, bytes });
  }
  return page;
}

/** Null if there is no ledger, or none that tells. It needs no archive. */
export async function genesisIn(startup: Startup, spans: LogSpans): Promise<Buffer | null> {
  const ledger = spans.get(LEDGER);
  if (!ledger || ledger.start === ledger.end) return null;
  if (ledger.start === 0) {
    const founding = await withRetries(startup, () => readFounding(ledger.log, false));
    return founding && founding !== 'empty' ? founding.genesis : null;
  }
  // A trimmed stream begins with the last archived entry, and every entry names its genesis.
  const [first] = await withRetries(startup, () => readPage(ledger.log, ledger.start, ledger.start + 1));
  const header = first && attempt(() => headerOf(openEntry(first.bytes)));
  return !header || header instanceof Refusal ? null : header.genesis;
}
