import { join } from 'node:path';
import { Counter, Gauge, Registry as MetricRegistry } from 'prom-client';
import { hex } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import { erasureBacklogOf } from '../../cluster/erasures.ts';
import { canStore } from '../../cluster/protocol/roles.ts';
import { LEDGER } from '../../log/names.ts';
import type { StakeReport } from '../../rules/ledger/incentives/reports.ts';
import { freeDiskBytes } from '../../storage/durable-file.ts';
import type { Services } from '../services.ts';
import type { SkepNode } from '../skep-node.ts';
import type { PartyStatus } from '../witnessing/submitter.ts';
import { labelOf } from './metrics.ts';
import { statusOf } from './status.ts';

type Reading = number | [labels: Record<string, string>, value: number][];

const BATCHES_LISTED_MAX = 100;

/** The node's metrics in Prometheus's text format. */
export async function prometheusMetricsOf(node: SkepNode): Promise<string> {
  const { services, metrics, config } = node;
  const [status, lags] = await Promise.all([statusOf(node), lagsOf(services)]);
  const { members, actors } = status;
  const traffic = services.messenger.bus.connection.stats();
  const { user, system } = process.cpuUsage();
  const directed = (incoming: number, outgoing: number): Reading => [
    [{ direction: 'in' }, incoming],
    [{ direction: 'out' }, outgoing],
  ];
  const byParty = (read: (party: PartyStatus) => number): Reading =>
    (status.attestation?.parties ?? []).map((party) => [{ kind: party.kind, name: party.name }, read(party)]);
  const byStake = (read: (stake: StakeReport) => number): Reading =>
    (status.game?.stakes ?? []).map((stake) => [{ member: stake.overlay }, read(stake)]);
  const readings: [name: string, help: string, Reading][] = [
    [
      'skep_info',
      'Always 1',
      [
        [
          {
            version: status.version,
            cluster: status.cluster,
            overlay: status.overlay,
            hasher: status.hasher,
          },
          1,
        ],
      ],
    ],
    ['skep_ready', 'Whether the node takes writes', Number(status.problem === null)],
    ['skep_halted_logs', 'Logs whose damage halts this node', services.halts.all.length],
    ['skep_ledger_entries', 'Ledger entries that this node has applied', status.ledgerSize],
    ['skep_projection_lag_entries', 'Entries in a followed log that are not applied yet', lags],
    [
      'skep_members',
      'Members, by whether they are heard',
      [true, false].map((live) => [
        { live: String(live) },
        members.filter((member) => member.live === live).length,
      ]),
    ],
    [
      'skep_under_replicated_chunks',
      'Copies that the cluster still has to make, at most',
      status.underReplicated,
    ],
    ['skep_reserve_chunks', 'Paid or pinned chunks on this node', status.reserve],
    ['skep_unsynced_chunks', 'Stamp references in the push index', status.unsynced],
    ['skep_lost_chunks', 'Paid chunks that are damaged here, or were lost with removed members', status.lost],
    [
      'skep_clock_jump_seconds',
      "The jump of the NATS server's clock that is held back, or 0",
      (status.heldJump?.jumpMs ?? 0) / 1000,
    ],
    [
      'skep_lapsed_batches',
      'Batches with files that expired in the last 30 days',
      status.lapsedBatches.length,
    ],
    [
      'skep_renewal_failing',
      'Whether the wallet lacks the tokens to renew its batches',
      Number(status.renewalProblem !== null),
    ],
    [
      'skep_witness_up',
      'Whether a witness or time-stamp authority gave a good answer when last asked',
      byParty(({ answered, problem }) => Number(answered && problem === null)),
    ],
    [
      'skep_witness_fork',
      'Whether a witness has seen a history that the ledger does not extend',
      byParty(({ fork }) => Number(fork)),
    ],
    [
      'skep_witness_answer_seconds',
      'How long its last answer took, or the present one is taking',
      byParty(({ answerMs }) => (answerMs ?? 0) / 1000),
    ],
    [
      'skep_witness_attested_entries',
      'Ledger entries in the latest checkpoint that it attested',
      byParty(({ attestedSize }) => attestedSize),
    ],
    [
      'skep_pending_erasures',
      'Erasures that the ledger announces and this node has yet to carry out',
      canStore(services.messenger.roles)
        ? (await erasureBacklogOf(services)).reduce(
            (sum, { announced, finished }) => sum + announced - finished,
            0,
          )
        : 0,
    ],
    ['skep_stake_tokens', "A member's stake", byStake(({ amount }) => Number(amount) / 1e18)],
    [
      'skep_stake_frozen',
      "Whether a member's stake is frozen",
      byStake(({ frozenUntilRound }) => Number(frozenUntilRound !== null)),
    ],
    [
      'skep_storage_proved_timestamp_seconds',
      'When a staked member last proved its storage, or 0',
      byStake(({ lastProvedAt }) => (lastProvedAt ? Date.parse(lastProvedAt) / 1000 : 0)),
    ],
    ['skep_gc_size_chunks', 'Cached chunks, which stand in the GC index', status.gcSize],
    ['skep_cache_capacity_chunks', 'The gcSize at which collection starts', config.cacheCapacity],
    [
      'skep_disk_free_bytes',
      'Free space where the chunks lie',
      await freeDiskBytes(join(config.dataDir, 'chunks')),
    ],
    [
      'skep_batch_expiry_seconds',
      `Time left to the ${BATCHES_LISTED_MAX} batches that expire first`,
      await expiriesOf(services),
    ],
    [
      'skep_actor_restarts_total',
      'Restarts after a fault',
      Object.entries(actors).map(([actor, { restarts }]) => [{ actor }, restarts]),
    ],
    [
      'skep_content_bytes_total',
      'Bytes of chunks that clients stored and read here',
      directed(services.throughput.uploaded, services.throughput.downloaded),
    ],
    [
      'skep_nats_messages_total',
      'Messages on the NATS connection',
      directed(traffic.inMsgs, traffic.outMsgs),
    ],
    [
      'skep_nats_bytes_total',
      'Payload bytes on the NATS connection',
      directed(traffic.inBytes, traffic.outBytes),
    ],
    ['process_cpu_seconds_total', 'Processor time, user and system', (user + system) / 1e6],
    ['process_resident_memory_bytes', 'Resident memory', process.memoryUsage.rss()],
  ];

  const registry = new MetricRegistry();
  for (const [name, help, reading] of readings) {
    const series: Exclude<Reading, number> = typeof reading === 'number' ? [[{}, reading]] : reading;
    if (series.length === 0) continue;
    const settings = { name, help, labelNames: Object.keys(at(series, 0)[0]), registers: [registry] };
    const metric = name.endsWith('_total') ? new Counter(settings) : new Gauge(settings);
    for (const [labels, value] of series) metric.inc(labels, value);
  }
  return MetricRegistry.merge([registry, metrics.registry]).metrics();
}

/** A log whose stream does not answer is left out. */
async function lagsOf({ logs, servers, localstore }: Services): Promise<Reading> {
  const followed = logs.runners.filter(
    ({ log: { name } }) => name === LEDGER || name === localstore.log || servers.isFollowedHere(name),
  );
  const lags = followed.map(async ({ log, cursor }): Promise<Exclude<Reading, number>> => {
    const end = await log.end().catch(asValue);
    return end instanceof Refusal ? [] : [[{ log: labelOf(log.name) }, Math.max(0, end - cursor.position)]];
  });
  return (await Promise.all(lags)).flat();
}

async function expiriesOf({ ledger, messenger }: Services): Promise<Reading> {
  const ids = await ledger.dueBatchIds(Number.MAX_SAFE_INTEGER, BATCHES_LISTED_MAX);
  const batches = await Promise.all(ids.map((id) => ledger.batch(id)));
  return batches
    .filter((batch) => batch !== null)
    .map((batch) => [{ batch: hex(batch.id) }, ledger.secondsLeft(batch, messenger.bus.clock.now())]);
}
