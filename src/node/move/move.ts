import { hex } from '../../base/bytes.ts';
import { collect, mapAhead } from '../../base/collections.ts';
import { asValue, isRefusal, Refusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import { setFrozen } from '../../bus/stream-freeze.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import { LEDGER } from '../../log/names.ts';
import { StreamLog } from '../../log/stream-log.ts';
import { DataFolder, type NodeIdentity } from '../data-folder.ts';
import { type Startup, withRetries } from '../start/environment.ts';
import { createLedger, createReplicated } from '../start/log-streams.ts';
import { compareLogs, otherHistory } from './comparison.ts';
import { copyLog } from './log-copy.ts';
import { type LogSpan, type LogSpans, spansIn } from './log-spans.ts';
import type { MoveRecord } from './move-journal.ts';
import { type MovePlan, planMove } from './move-plan.ts';
import {
  type ConnectionSettings,
  connectSides,
  requireNoNodes,
  requireSameTime,
  type Side,
  type Sides,
  sourceInUse,
} from './sides.ts';

export type MoveOptions = {
  from: ConnectionSettings;
  despiteEarlierMove: boolean;
  onProgress(done: number, total: number): void;
};

export type MoveReport = {
  cluster: string;
  genesis: string;
  from: string;
  to: string;
  logs: number;
  /** How many messages the source's streams hold, and how many of them this run had to copy. */
  messages: number;
  copied: number;
  /** How many messages are in no stream any more. They stay in the members' archives. */
  archived: number;
  replicas: number;
  warnings: string[];
};

type Moving = { startup: Startup; sides: Sides; plan: MovePlan; advance(messages: number): void };
type Outcome = { copies: LogSpans; copied: number; warnings: string[] };

const JOURNAL_DESCRIPTION = 'Skep moves: whether this NATS is the home of the logs';
const JOURNAL_BYTES_MAX = 2 ** 20;
const LOGS_COPIED_AT_ONCE = 4;
/** The source is read to check it, to copy it, and to compare the copy. */
const PASSES = 3;

/**
 * Copies a cluster's logs into another NATS, which then becomes their home. At no moment can nodes start
 * on both sides, and wherever a run is cut off, the next one goes on from what the two sides hold.
 */
export async function move(startup: Startup, options: MoveOptions): Promise<MoveReport> {
  const { folder, identity } = await lockStoppedNode(startup);
  // Loading it also puts the native Keccak in place.
  await loadHasher();
  const sides = await connectSides(startup, folder, identity.cluster, options.from);
  let done = 0;
  const onRead = (messages: number, originals: LogSpans): void => {
    done += messages;
    options.onProgress(done, PASSES * messagesIn(originals));
  };
  const plan = await planMove(startup, { ...options, sides, folder, identity, onRead });
  const { originals } = plan;
  const { copies, copied, warnings } = plan.isFinished
    ? { copies: plan.copies, copied: 0, warnings: await freeze(startup, sides.source, originals) }
    : await carryOut({ startup, sides, plan, advance: (messages) => onRead(messages, originals) });
  if (!plan.isCheckedAgainstNode)
    warnings.push(
      'The folder has no projections, so the source was not checked against what the node has seen.',
    );
  return {
    cluster: identity.cluster,
    genesis: hex(identity.genesis),
    from: sides.source.name,
    to: sides.target.name,
    logs: originals.size,
    messages: messagesIn(originals),
    copied,
    archived: [...originals.values()].reduce((sum, { start }) => sum + start, 0),
    replicas: Math.min(...[...copies.values()].map(({ replicas }) => replicas)),
    warnings,
  };
}

async function lockStoppedNode({
  config,
  teardown,
}: Startup): Promise<{ folder: DataFolder; identity: NodeIdentity }> {
  if (!DataFolder.isNodeFolder(config.dataDir))
    throw new Refusal('bad_configuration', `${config.dataDir} is no node's data folder. Check --data-dir.`);
  const folder = await DataFolder.lock(config.dataDir);
  teardown.add(() => folder.unlock());
  const identity = (await folder.identity()) as NodeIdentity;
  if ((config.cluster ?? identity.cluster) === identity.cluster) return { folder, identity };
  const problem = `${folder.path} belongs to the cluster "${identity.cluster}", and a move keeps that name.`;
  throw new Refusal('wrong_cluster', `${problem} Leave out --cluster.`);
}

async function carryOut(moving: Moving): Promise<Outcome> {
  const { startup, sides, plan } = moving;
  try {
    await record(moving, 'target', 'arriving');
    // An empty NATS tells its time only once it has a stream.
    requireSameTime(sides);
    const copied = await copyLogs(moving);
    const { copies, warnings } = await verify(moving);
    // Up to here the source is untouched, so its nodes can simply be started again.
    await requireUnchanged(moving);
    await record(moving, 'source', 'left');
    warnings.push(...(await freeze(startup, sides.source, plan.originals)));
    // A node that started just before the source was closed may still have written to it.
    await requireUnchanged(moving);
    await record(moving, 'target', 'arrived');
    return { copies, copied, warnings };
  } catch (cause) {
    if (!isRefusal(cause) || !cause.isTransient) throw cause;
    const advice = 'The move has not finished, and nothing is lost. Run it again to go on.';
    throw new Refusal(cause.reason, `${cause.message} ${advice}`, { cause });
  }
}

/** The options for new streams are meant for the target. The source's journal is kept like its ledger. */
async function createJournal({ startup, sides, plan }: Moving, side: keyof Sides): Promise<void> {
  const { stream } = plan.journals[side];
  if (side === 'target')
    return createReplicated(startup, sides.target.bus, stream, JOURNAL_DESCRIPTION, JOURNAL_BYTES_MAX);
  const { replicas = 1, maxBytes } = (await new StreamLog(sides.source.bus, LEDGER).stream.state()) ?? {};
  if (!(await stream.create(JOURNAL_DESCRIPTION, replicas, maxBytes && JOURNAL_BYTES_MAX)))
    throw new Refusal(
      'unavailable',
      `The source has too few servers for a new stream. Start all ${replicas}.`,
    );
}

async function record(moving: Moving, side: keyof Sides, stage: MoveRecord['stage']): Promise<void> {
  const { startup, sides, plan } = moving;
  await withRetries(startup, async () => {
    await createJournal(moving, side);
    await plan.journals[side].append({ stage, moves: plan.moves, to: sides.target.name });
  });
}

/** Returns how many messages the target lacked. */
async function copyLogs({ startup, sides: { target }, plan, advance }: Moving): Promise<number> {
  const { originals, copies } = plan;
  const copy = (span: LogSpan): Promise<void> => copyLog(startup, span, target.bus, () => advance(1));
  const lacking = [...originals].reduce(
    (sum, [name, { start, end }]) => sum + end - Math.max(start, copies.get(name)?.end ?? 0),
    0,
  );
  advance(messagesIn(originals) - lacking);
  // The other streams take their number of replicas from the ledger's.
  await withRetries(startup, () => createLedger(startup, target.bus));
  await collect(mapAhead(originals.values(), LOGS_COPIED_AT_ONCE, copy));
  return lacking;
}

/** Reads the copy back from the target, and holds every message against the source's. */
async function verify({
  startup,
  sides: { target },
  plan,
  advance,
}: Moving): Promise<Omit<Outcome, 'copied'>> {
  const copies = await spansIn(startup, target.bus);
  for (const [name, { start, end }] of plan.originals) {
    const copy = copies.get(name);
    if (copy?.end !== end || copy.start > start)
      throw otherHistory(target, `its log ${name} was changed while it was copied`);
  }
  const { redated } = await compareLogs(startup, target, [plan.originals, copies], advance);
  const warning =
    `NATS has given each copy a new time of arrival. For ${counted(redated, 'entry', 'entries')} that changes ` +
    'whether the entry is dated ahead of its arrival, which the audit checks. The source keeps the first times.';
  return { copies, warnings: redated > 0 ? [warning] : [] };
}

async function requireUnchanged({ startup, sides: { source }, plan }: Moving): Promise<void> {
  await requireNoNodes(source);
  for (const [name, { end }] of await spansIn(startup, source.bus)) {
    if (end !== plan.originals.get(name)?.end)
      throw sourceInUse(`The source is still being written: its log ${name} grew during the move.`);
  }
}

/**
 * The journal keeps nodes from starting on the source. Freezing its streams also stops those that read no
 * journal: an older Skep, or a node that was cut off from NATS during the move. Returns any warning.
 */
async function freeze(startup: Startup, { bus }: Side, originals: LogSpans): Promise<string[]> {
  for (const { log } of originals.values()) {
    const failure = await withRetries(startup, () => setFrozen(bus, log.stream.name, true)).catch(asValue);
    if (!failure) continue;
    const risk =
      'No node starts on them, but an older Skep, or a node that is running and cut off, could write there.';
    return [
      `The source's streams are not frozen. ${failure.message} ${risk} Shut the source down to rule that out.`,
    ];
  }
  return [];
}

function messagesIn(spans: LogSpans): number {
  return [...spans.values()].reduce((sum, { start, end }) => sum + end - start, 0);
}
