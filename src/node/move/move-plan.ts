import { randomBytes } from 'node:crypto';
import { hex } from '../../base/bytes.ts';
import { printable, Refusal } from '../../base/refusal.ts';
import { crashRiskOf } from '../../bus/server-version.ts';
import type { DataFolder, NodeIdentity } from '../data-folder.ts';
import { type Startup, withRetries } from '../start/environment.ts';
import { compareLogs, otherHistory, requireRoom } from './comparison.ts';
import { readNodeMemory, requireAllSeen, requireCluster, requireClusterKey } from './folder-check.ts';
import { genesisIn, type LogSpans, spansIn } from './log-spans.ts';
import { MOVE_ID_BYTES, MOVE_IDS_MAX, MoveJournal, type MoveRecord } from './move-journal.ts';
import { requireNoNodes, type Side, type Sides, separationCheck } from './sides.ts';

export type Journals = { source: MoveJournal; target: MoveJournal };

export type MovePlan = {
  journals: Journals;
  /** The ids that this move's records carry. */
  moves: Buffer[];
  originals: LogSpans;
  copies: LogSpans;
  /** Whether an earlier run has done it all. */
  isFinished: boolean;
  /** False if the folder has no projections to hold the logs against. */
  isCheckedAgainstNode: boolean;
};

export type PlanInput = {
  sides: Sides;
  folder: DataFolder;
  identity: NodeIdentity;
  despiteEarlierMove: boolean;
  onRead(messages: number, originals: LogSpans): void;
};

/** Refuses every move that would lose or fork history. It writes nothing to either NATS. */
export async function planMove(startup: Startup, input: PlanInput): Promise<MovePlan> {
  const { sides, folder, identity } = input;
  const { source, target } = sides;
  const requireSeparate = await separationCheck(sides);
  await requireSeparate();
  await requireNoNodes(source);
  const journals = {
    source: await withRetries(startup, () => MoveJournal.read(source.bus)),
    target: await withRetries(startup, () => MoveJournal.read(target.bus)),
  };
  const [originals, copies] = [await spansIn(startup, source.bus), await spansIn(startup, target.bus)];
  const found = await genesisIn(startup, copies);
  if (found && !found.equals(identity.genesis)) {
    const problem = `NATS at ${target.name} holds another cluster named "${identity.cluster}", with the genesis ${hex(found)}.`;
    throw new Refusal(
      'wrong_cluster',
      `${problem} Move into a NATS, or an account, that has no such cluster.`,
    );
  }
  const hasArrived = checkJournals(input, journals);
  await requireCluster(startup, originals, identity);

  const isFinished = hasArrived && holdsAll(copies, originals);
  if (!isFinished) requireContinuable(target, journals.target, [originals, copies]);
  const memory = await readNodeMemory(folder);
  if (memory) {
    await requireClusterKey(startup, memory);
    await requireAllSeen(startup, memory, isFinished ? copies : originals, isFinished ? 'target' : 'source');
  }
  const sizes = await compareLogs(startup, target, [originals, copies], (read) =>
    input.onRead(read, originals),
  );
  if (!isFinished) {
    const risk = crashRiskOf(target.bus.serverVersion);
    if (risk) throw new Refusal('bad_configuration', `The target: ${risk}`);
    requireRoom(sides, originals, sizes);
  }
  requireReplicas(startup, copies);
  // By now the check's subscription has had time to reach every server of a cluster.
  await requireSeparate();
  const isCheckedAgainstNode = memory !== null;
  return { journals, moves: idsFor(journals), originals, copies, isFinished, isCheckedAgainstNode };
}

function holdsAll(copies: LogSpans, originals: LogSpans): boolean {
  return [...originals].every(([name, { end }]) => (copies.get(name)?.end ?? -1) >= end);
}

/** Refuses if the logs' home is neither side. True if they have moved from this source to this target. */
function checkJournals({ sides, despiteEarlierMove }: PlanInput, journals: Journals): boolean {
  const [source, target] = [journals.source.last, journals.target.last];
  if (source?.stage === 'arriving') {
    const problem = 'The source is the target of another move, which has not finished.';
    throw new Refusal('wrong_cluster', `${problem} Finish that one, or move from the NATS that it began at.`);
  }
  // A NATS that the logs have left takes them back only from a NATS that they reached by that move.
  if (target?.stage === 'left' && !tookPartIn(source, target)) throw movedOn(sides.target.name, target, '');
  if (source?.stage !== 'left') return false;
  if (tookPartIn(target, source)) return target?.stage === 'arrived';
  if (despiteEarlierMove) return false;
  const override = ' If that NATS is lost for good, add --despite-earlier-move.';
  throw movedOn('the source', source, override);
}

/** Whether the first record knows the latest move of the second. */
function tookPartIn(record: MoveRecord | null, { moves }: MoveRecord): boolean {
  return record?.moves.some((id) => moves.at(-1)?.equals(id)) ?? false;
}

function movedOn(from: string, { to }: MoveRecord, override: string): Refusal {
  const problem = `These logs have been moved from ${from} to NATS at ${printable(to)}, and may have grown there.`;
  return new Refusal('wrong_cluster', `${problem} Name that one with --from-nats-url.${override}`);
}

/** A run that goes on with an unfinished move keeps that move's id. */
function idsFor({ source, target }: Journals): Buffer[] {
  const known = [...(source.last?.moves ?? []), ...(target.last?.moves ?? [])];
  const distinct = [...new Map(known.map((id) => [hex(id), id])).values()];
  if (target.last?.stage !== 'arriving') distinct.push(randomBytes(MOVE_ID_BYTES));
  return distinct.slice(-MOVE_IDS_MAX);
}

/** Each of the target's logs must be a beginning of the source's. `compareLogs` then checks the bytes. */
function requireContinuable(
  target: Side,
  journal: MoveJournal,
  [originals, copies]: [LogSpans, LogSpans],
): void {
  for (const [name, copy] of copies) {
    const { start = 0, end = 0 } = originals.get(name) ?? {};
    if (copy.end > end)
      throw otherHistory(target, `its log ${name} has ${copy.end} messages, and the source's only ${end}`);
    if (copy.start > start)
      throw otherHistory(target, `its log ${name} lacks the first ${copy.start} messages`);
    // The source has trimmed all that this copy holds. Only a journal can vouch that it is a copy at all.
    if (copy.start < copy.end && copy.end <= start && !journal.last)
      throw otherHistory(target, `its log ${name} ends before the source's stream begins`);
  }
}

function requireReplicas({ config: { logReplicas } }: Startup, copies: LogSpans): void {
  const other = [...copies.values()].find(({ replicas }) => replicas !== (logReplicas ?? replicas));
  if (!other) return;
  const problem = `The target has the stream ${other.log.stream.name} already, with ${other.replicas} and not ${logReplicas} replicas.`;
  const remedy = 'Leave out --log-replicas, or change the streams with "nats stream edit --replicas".';
  throw new Refusal('bad_configuration', `${problem} ${remedy}`);
}
