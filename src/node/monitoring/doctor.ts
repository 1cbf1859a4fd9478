import { join } from 'node:path';
import { collect, mapAhead } from '../../base/collections.ts';
import { asValue, attempt, quote, Refusal } from '../../base/refusal.ts';
import { counted, formatDuration, formatSize } from '../../base/text/quantities.ts';
import type { Bus } from '../../bus/bus.ts';
import type { StreamState } from '../../bus/jetstream.ts';
import { describeServerBinary } from '../../bus/server-binary.ts';
import { crashRiskOf } from '../../bus/server-version.ts';
import { ACTOR_NAMES } from '../../cluster/protocol/roles.ts';
import type { Hasher } from '../../formats/swarm/chunk.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import { LEDGER } from '../../log/names.ts';
import { logsInNats, StreamLog } from '../../log/stream-log.ts';
import { describeStake } from '../../rules/ledger/incentives/reports.ts';
import { freeDiskBytes } from '../../storage/durable-file.ts';
import { loadRocksDB } from '../../storage/rocks-library.ts';
import { remedyForLapse } from '../batches/lapses.ts';
import type { Config } from '../config/options.ts';
import { FolderInUse } from '../data-folder.ts';
import type { GameStatus } from '../incentives/game-status.ts';
import { moveObstacle } from '../move/move-journal.ts';
import type { SkepNode } from '../skep-node.ts';
import { connectBus } from '../start/environment.ts';
import { describeJump, type HeldJump } from '../time/held-jump.ts';
import type { AttestationStatus } from '../witnessing/attester.ts';
import { readWitnessSettings } from '../witnessing/settings.ts';
import type { PartyStatus } from '../witnessing/submitter.ts';
import { obstacleInFolder } from './start-check.ts';
import { type Status, statusOf } from './status.ts';

/** A `problem` needs action now. A `warning` is worth a look. */
export type Check = { name: string; verdict: 'ok' | 'warning' | 'problem'; detail: string };

const SKEW_MS_MAX = 2000;
const STALE_ROUNDS_PER_STAKE = 8;
const SLOW_ANSWER_MS = 2000;
/** Two readings of one disk differ by what was written between them. */
const SAME_DISK_BYTES = 64 * 2 ** 20;
const LOW_DISK_BYTES = 5 * 2 ** 30;

function judged(
  name: string,
  fine: string,
  ...faults: [applies: boolean, Check['verdict'], string][]
): Check {
  const [, verdict = 'ok', detail = fine] = faults.find(([applies]) => applies) ?? [];
  return { name, verdict, detail };
}

export async function examineNode(node: SkepNode): Promise<Check[]> {
  const { services, config } = node;
  const status = await statusOf(node);
  const { members } = status;
  const problem = status.problem ?? (await node.uploadHealth.examine())?.message ?? null;
  const archiveProblem = services.archives.problem();
  const silent = members.filter(({ live }) => !live).map(({ overlay }) => overlay.slice(0, 16));
  const unfilled = ACTOR_NAMES.filter(
    (actor) => !members.some(({ live, roles }) => live && roles.includes(actor)),
  );
  return [
    judged('Writes', 'Accepted.', [problem !== null, 'problem', String(problem)]),
    judged(
      'Members',
      `${members.length} of ${members.length} are live.`,
      [unfilled.length > 0, 'problem', `No live member runs the ${unfilled.join(' or the ')}. See --roles.`],
      [
        silent.length > 0,
        'warning',
        `Silent: ${silent.join(', ')}. Start each again, or give it up with "skep member remove".`,
      ],
    ),
    examineReplication(status),
    judged('Archive', 'No fault found.', [archiveProblem !== null, 'problem', String(archiveProblem)]),
    examineBatches(status),
    ...(status.game ? [examineProofs(status.game)] : []),
    ...(status.attestation ? [examineOutsideParties(status.attestation)] : []),
    ...(await examineNats(services.messenger.bus, config, status.heldJump)),
    ...(await examineMachine(config, services.hasher)),
  ];
}

function examineReplication({ losses, underReplicated }: Status): Check {
  const { withRemovedMembers, example, damagedHere, damagedElsewhere } = losses;
  const uploadAgain =
    'The scrub mends them from other members or from parities, while the disk has room. PUT /stewardship mends an encrypted file with parities. If they stay, upload their files again.';
  return judged(
    'Replication',
    'Complete.',
    [
      withRemovedMembers > 0,
      'problem',
      `${withRemovedMembers} paid chunks, such as ${example}, are lost: only a removed member had them. "skep audit" names the entries that paid for them. Upload their files again.`,
    ],
    [
      damagedHere > 0,
      'problem',
      `${counted(damagedHere, 'chunk is', 'chunks are')} damaged here. ${uploadAgain}`,
    ],
    [
      damagedElsewhere > 0,
      'problem',
      `${counted(damagedElsewhere, 'chunk is', 'chunks are')} damaged on other members. ${uploadAgain}`,
    ],
    [
      underReplicated > 0,
      'warning',
      `Up to ${underReplicated} copies are missing. They return once all members are live and have room.`,
    ],
  );
}

/** All three can apply at once, and none may hide another. */
function examineBatches({ renewalProblem, lapsedBatches, expiringBatches }: Status): Check {
  const [lapse] = lapsedBatches;
  const faults = [
    renewalProblem,
    lapse &&
      `${counted(lapsedBatches.length, 'batch', 'batches')} expired in the last 30 days, the latest at ${lapse.expiredAt}. ${remedyForLapse(lapse.batchID)}`,
    expiringBatches.length > 0 &&
      `${expiringBatches.length} expire soon, first ${expiringBatches[0]}. Run "skep batch topup", or start with --renew-batches.`,
  ].filter(Boolean);
  return judged('Batches', 'None expires soon.', [
    faults.length > 0,
    renewalProblem ? 'problem' : 'warning',
    faults.join(' '),
  ]);
}

function examineProofs({ round, waiting, stakes }: GameStatus): Check {
  // With more members than replicas, each is drawn only in some rounds.
  const staleAfter = STALE_ROUNDS_PER_STAKE * stakes.length;
  const doubtful = stakes.filter(
    ({ offence, lastProvedRound }) => offence || !lastProvedRound || round - lastProvedRound > staleAfter,
  );
  const shown = doubtful.length > 0 ? doubtful : stakes;
  const detail = [...shown.map(describeStake), ...(waiting ? [waiting] : [])].join(' ');
  return judged(
    'Storage proofs',
    detail,
    [
      stakes.some(({ offence }) => offence && offence !== 'withheld'),
      'problem',
      `${detail} Check the disk of the member that failed, and run "skep audit --bytes".`,
    ],
    [doubtful.length > 0 || waiting !== null, 'warning', detail],
  );
}

function examineOutsideParties({ problem, parties }: AttestationStatus): Check {
  const named = ({ kind, name }: PartyStatus): string => `The ${kind} ${quote(name)}`;
  const failing = parties
    .filter((party) => party.problem)
    .sort((one, other) => Number(other.fork) - Number(one.fork));
  const doubtsOf = ({ answered, answerMs, caveat }: PartyStatus): string[] => [
    ...(caveat ? [caveat] : []),
    ...(Number(answerMs) > SLOW_ANSWER_MS
      ? [`It is slow, and takes ${Math.round(Number(answerMs) / 1000)} s to answer.`]
      : []),
    ...(answered ? [] : ['It has not answered since this node started.']),
  ];
  const troubles = [
    ...failing.map((party) => `${named(party)}: ${party.problem}`),
    ...parties
      .filter((party) => !party.problem && doubtsOf(party).length > 0)
      .map((party) => `${named(party)}: ${doubtsOf(party).join(' ')}`),
  ];
  const reached = `${parties.map(({ name, attestedSize }) => `${quote(name)} has attested ${attestedSize} ledger entries`).join(', and ')}.`;
  const detail = [...troubles, reached].join(' ');
  return judged(
    'Witnesses',
    reached,
    [problem !== null, 'problem', String(problem)],
    [failing.some(({ fork }) => fork), 'problem', detail],
    [troubles.length > 0, 'warning', detail],
  );
}

function examineClock({ clock }: Bus, heldJump: HeldJump | null): Check {
  const skew = clock.reported() - Date.now();
  return judged(
    'Clock',
    `Within ${SKEW_MS_MAX / 1000} s of the NATS server's.`,
    [heldJump !== null, 'problem', heldJump ? describeJump(heldJump) : ''],
    [
      clock.isBehind,
      'warning',
      `The NATS server's clock is ${formatDuration((clock.recorded - clock.steady()) / 1000)} behind the last entry. Until it gets there, the ledger's time stands still and nothing expires. Check that clock.`,
    ],
    [
      Math.abs(skew) > SKEW_MS_MAX,
      'warning',
      `This machine is ${Math.round(Math.abs(skew) / 1000)} s ${skew < 0 ? 'ahead of' : 'behind'} the NATS server, whose time decides expiries. Run NTP on both.`,
    ],
  );
}

/** What can be told with no node running, which includes why one does not start. */
export async function examineEnvironment(config: Config): Promise<Check[]> {
  const checks = await examineSurroundings(config);
  if (checks.some(({ verdict }) => verdict === 'problem')) return checks;
  const obstacle =
    (await obstacleInFolder(config)) ?? (await readWitnessSettings(config).then(() => null, asValue));
  if (obstacle instanceof FolderInUse)
    return [
      ...checks,
      {
        name: 'Start',
        verdict: 'warning',
        detail: 'Not tried, because a process is using the data folder. Ask that node with --api.',
      },
    ];
  return [
    ...checks,
    judged('Start', 'No obstacle found.', [obstacle !== null, 'problem', String(obstacle?.message)]),
  ];
}

async function examineSurroundings(config: Config): Promise<Check[]> {
  const machine = await examineMachine(config, await loadHasher(config.hasher === 'wasm' ? 'wasm' : 'auto'));
  const failure = ({ message }: Refusal): Check[] => [
    { name: 'NATS server', verdict: 'problem', detail: message },
    ...machine,
  ];
  if (!config.natsUrl) {
    const server = await describeServerBinary().catch(asValue);
    if (server instanceof Refusal) return failure(server);
    const { description, isThirdParty } = server;
    return [judged('NATS server', description, [isThirdParty, 'warning', description]), ...machine];
  }
  const bus = await connectBus(config, config.natsUrl, config.cluster ?? 'main').catch(asValue);
  if (bus instanceof Refusal) return failure(bus);
  return [...(await examineNats(bus, config).finally(() => bus.close())), ...machine];
}

async function examineNats(
  bus: Bus,
  { natsUrl }: Config,
  heldJump: HeldJump | null = null,
): Promise<Check[]> {
  const obstacle = await moveObstacle(bus).catch(asValue);
  if (obstacle) return [{ name: 'Streams', verdict: 'problem', detail: obstacle.message }];
  const syncing = natsUrl ? ' Skep cannot see its sync_interval, which must be "always".' : '';
  const risk = crashRiskOf(bus.serverVersion);
  const server = judged('NATS server', `Version ${bus.serverVersion}.${syncing}`, [
    risk !== null,
    'warning',
    `${risk}${syncing}`,
  ]);
  const states = await statesOfLogs(bus).catch(asValue);
  if (states instanceof Refusal)
    return [server, { name: 'Streams', verdict: 'problem', detail: states.message }];
  const unsafe = states.filter(({ unsafeSettings }) => unsafeSettings.length > 0);
  const fragile = states.filter(({ replicas }) => bus.clustered && replicas < 3);
  return [
    server,
    judged(
      'Streams',
      `${states.length} streams, none with a setting that drops entries.`,
      [
        unsafe.length > 0,
        'problem',
        `${unsafe.map(({ name, unsafeSettings }) => `${name} has ${unsafeSettings.join(', ')}`).join('; ')}. Undo that with "nats stream edit".`,
      ],
      [
        fragile.length > 0,
        'warning',
        `${fragile.length} streams, such as ${fragile[0]?.name}, have fewer than 3 replicas. Raise that with "nats stream edit --replicas 3".`,
      ],
    ),
    examineClock(bus, heldJump),
  ];
}

async function statesOfLogs(bus: Bus): Promise<(StreamState & { name: string })[]> {
  // The ledger is asked for even if it is not listed, since any answer tells the server's time.
  const states = mapAhead(new Set([LEDGER, ...(await logsInNats(bus))]), 16, async (log) => {
    const { stream } = new StreamLog(bus, log);
    const state = await stream.state();
    return state ? [{ ...state, name: stream.name }] : [];
  });
  return (await collect(states)).flat();
}

async function examineMachine({ dataDir, minFreeDisk }: Config, hasher: Hasher): Promise<Check[]> {
  // The chunks may lie on a disk of their own.
  const chunksDir = join(dataDir, 'chunks');
  const [forData, forChunks] = await Promise.all([freeDiskBytes(dataDir), freeDiskBytes(chunksDir)]);
  const free = Math.min(forData, forChunks);
  const space = `${formatSize(free)} are free for ${forChunks < forData - SAME_DISK_BYTES ? chunksDir : dataDir}`;
  const rocks = attempt(loadRocksDB);
  return [
    ...(rocks instanceof Refusal
      ? [{ name: 'RocksDB', verdict: 'problem', detail: rocks.message } as const]
      : []),
    judged(
      'Disk',
      `${space}.`,
      [
        free <= minFreeDisk,
        'problem',
        `${space}, and --min-free-disk keeps that back, so uploads are refused. Free some space or add a node.`,
      ],
      [free < minFreeDisk + LOW_DISK_BYTES, 'warning', `Only ${space}. Free some space or add a node.`],
    ),
    judged('Hasher', `Native, ${hasher.lanes} lanes.`, [
      hasher.name === 'wasm',
      'warning',
      'The slow WebAssembly one is in use. Install gcc or clang, and start the node without --hasher wasm.',
    ]),
  ];
}
