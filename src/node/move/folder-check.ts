import { existsSync } from 'node:fs';
import { hex, hex0x } from '../../base/bytes.ts';
import { attempt, quote, Refusal } from '../../base/refusal.ts';
import { openEntry } from '../../log/entry.ts';
import { LEDGER } from '../../log/names.ts';
import { type Cursor, cursorRecord } from '../../log/projection.ts';
import { cursorKey } from '../../log/replayer.ts';
import { Ledger } from '../../projections/ledger/ledger.ts';
import { logNamesOf } from '../../projections/log-kinds.ts';
import { trimmedOf } from '../../rules/ledger/logs.ts';
import { readRow } from '../../storage/keys.ts';
import { readKeyFile } from '../config/key-files.ts';
import type { DataFolder, NodeIdentity } from '../data-folder.ts';
import { openProjectionStore } from '../projection-store.ts';
import { type Startup, withRetries } from '../start/environment.ts';
import { genesisIn, type LogSpan, type LogSpans, readPage } from './log-spans.ts';

/** What a node's projections know of one log. `cursor` is null for a log that the node never followed. */
type Seen = { cursor: Cursor | null; trimmed: number };

/** What a node's projections know of its cluster: the address of the cluster key, and each log by name. */
export type NodeMemory = { wallet: Buffer; logs: Map<string, Seen> };

export async function requireCluster(
  startup: Startup,
  spans: LogSpans,
  { cluster, genesis }: NodeIdentity,
): Promise<void> {
  const found = await genesisIn(startup, spans);
  if (found?.equals(genesis)) return;
  const holds = found ? `holds another, ${hex(found)}` : 'has no ledger for it';
  const problem = `This node's cluster "${cluster}" has the genesis ${hex(genesis)}, but the source ${holds}.`;
  throw new Refusal('wrong_cluster', `${problem} Check --from-nats-url and --data-dir.`);
}

/** Null if the projections were deleted. */
export async function readNodeMemory(folder: DataFolder): Promise<NodeMemory | null> {
  if (!existsSync(folder.pathOf('projections'))) return null;
  const store = await openProjectionStore(folder.pathOf('projections'));
  try {
    const ledger = await Ledger.open(store);
    if (ledger.size === 0) return null;
    const logs = new Map<string, Seen>();
    for (const name of logNamesOf(ledger, ledger.roster.all)) {
      const cursor = await readRow(store, cursorKey(name), cursorRecord);
      logs.set(name, { cursor, trimmed: await trimmedOf(ledger, name) });
    }
    return { wallet: ledger.cluster.wallet, logs };
  } finally {
    await store.close();
  }
}

/** A move needs no key. But the settings for a new NATS may bring a new one, with which no node would start. */
export async function requireClusterKey({ config }: Startup, { wallet }: NodeMemory): Promise<void> {
  if (!config.clusterKeyFile) return;
  const { address } = await readKeyFile(config.clusterKeyFile, config.keyPasswordFile);
  if (address.equals(wallet)) return;
  const problem = `${quote(config.clusterKeyFile, 300)} is not this cluster's key, whose address is ${hex0x(wallet)}.`;
  const remedy =
    "A cluster keeps its key when it moves. A generated one is keys/cluster.key in the first node's data folder.";
  throw new Refusal('wrong_cluster', `${problem} ${remedy}`);
}

/** A faithful copy of logs that are stale or damaged would still lose what the node has acknowledged. */
export async function requireAllSeen(
  startup: Startup,
  { logs: seen }: NodeMemory,
  spans: LogSpans,
  side: 'source' | 'target',
): Promise<void> {
  // Only a node that has read the whole ledger knows how far each log may be trimmed.
  const knowsTrims = seen.get(LEDGER)?.cursor?.position === spans.get(LEDGER)?.end;
  for (const [name, { cursor, trimmed }] of seen) {
    const span = spans.get(name);
    const problem =
      span && knowsTrims && span.start > trimmed
        ? `has lost its first ${span.start} messages`
        : await shortfallOf(startup, span, cursor);
    if (!problem) continue;
    const remedy = 'Give --from-nats-url the NATS that the node last ran on, or restore that from a backup.';
    throw new Refusal('log_halted', `In the ${side}, the log ${name} ${problem}. ${remedy}`);
  }
}

async function shortfallOf(
  startup: Startup,
  span: LogSpan | undefined,
  cursor: Cursor | null,
): Promise<string | null> {
  if (!span) return 'is missing';
  if (!cursor) return null;
  const { position, size, head, headPosition } = cursor;
  if (span.end < position) return `has ${span.end} messages, but this node has seen ${position}`;
  if (size === 0 || headPosition < span.start) return null;
  const [message] = await withRetries(startup, () => readPage(span.log, headPosition, headPosition + 1));
  const entry = message && attempt(() => openEntry(message.bytes));
  const isSame = entry && !(entry instanceof Refusal) && entry.hash.equals(head);
  return isSame ? null : `has another entry ${size - 1} than this node saw`;
}
