import { hex, hex0x } from '../../base/bytes.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import { logsAddedBy } from '../../cluster/log-streams.ts';
import { proposeAs } from '../../cluster/proposals.ts';
import type { Command, CommandOf } from '../../events/commands.ts';
import type { ClusterParameters } from '../../events/ledger.ts';
import { nodeLogName } from '../../events/localstore.ts';
import { chooseOverlayNonce, overlayOf } from '../../formats/swarm/overlay.ts';
import { memberSignerOf } from '../../formats/transparency/signed-note.ts';
import { StreamLog } from '../../log/stream-log.ts';
import { shardLogNames } from '../../projections/log-kinds.ts';
import { isCurrent } from '../../rules/ledger/members.ts';
import type { Cluster, Member } from '../../rules/ledger/state.ts';
import { RULES_VERSION_NEWEST } from '../../rules/ledger/versions.ts';
import { checkAllocation, readAllocation } from '../config/genesis-file.ts';
import { type Config, flagOf, GENESIS_DEFAULTS } from '../config/options.ts';
import { DepartedRefusal } from './departure.ts';
import { type Environment, type Startup, withRetries } from './environment.ts';
import { createLedger, createLog } from './log-streams.ts';
import type { NodeKeys, Runners } from './runners.ts';

export type Admission = { startup: Startup; environment: Environment; runners: Runners; keys: NodeKeys };

/** Bee's price per chunk and block, so that bee-js's sums hold. */
const PRICE = 24_000n;

export function checkWallet(wallet: Buffer | null, keys: NodeKeys): void {
  if (!wallet || wallet.equals(keys.wallet.address)) return;
  const problem = `This is not the cluster's key: its address is ${hex0x(keys.wallet.address)}, and the cluster's is ${hex0x(wallet)}.`;
  throw new Refusal('wrong_cluster', `${problem} Give the key of the other nodes with --cluster-key-file.`);
}

/** Writes genesis, unless another node that started at the same moment is first. */
export async function found({ startup, environment: { bus }, runners, keys }: Admission): Promise<void> {
  const { config } = startup;
  if (config.light)
    throw new Refusal(
      'bad_configuration',
      'A node that holds no chunks cannot found a cluster. Start a full node first.',
    );
  const parameters: ClusterParameters = {
    name: bus.cluster,
    wallet: keys.wallet.address,
    admin: config.admin ?? keys.wallet.address,
    replicas: config.replicas ?? GENESIS_DEFAULTS.replicas,
    stampShards: config.stampShards ?? GENESIS_DEFAULTS.stampShards,
    messageShards: config.messageShards ?? GENESIS_DEFAULTS.messageShards,
    blockTimeMs: config.blockTime ?? GENESIS_DEFAULTS.blockTime,
    minimumValidityBlocks: config.minimumValidity ?? GENESIS_DEFAULTS.minimumValidity,
    price: PRICE,
  };
  const allocation = await readAllocation(config.genesisFile, keys.wallet.address);
  await withRetries(startup, async () => {
    await createLedger(startup, bus);
    await runners.ledgerRunner.sync();
    if (runners.ledger.size > 0) return;
    // A stream exists before the entry that names it, so a missing one is always a loss.
    await Promise.all(
      shardLogNames({ cluster: parameters, rulesVersion: 1 }).map((name) => createLog(config, bus, name)),
    );
    await runners.ledgerRunner.submit(({ entry }) =>
      entry.index === 0 ? { type: 'ClusterFounded', parameters, allocation } : null,
    );
  });
}

/** Returns this node's record, after joining if it has none. */
export async function join(admission: Admission): Promise<Member> {
  const {
    startup: { config },
    environment,
    runners: { ledger },
    keys,
  } = admission;
  checkWallet(ledger.cluster.wallet, keys);
  checkGenesisOptions(config, ledger.cluster);
  if (config.genesisFile && environment.founding)
    await checkAllocation(config.genesisFile, environment.founding);
  const record = (): Member | undefined =>
    ledger.roster.all.find(({ signer }) => signer.equals(keys.nodeKey.address));
  if (!record()) {
    if (environment.identity || (await environment.folder.hasChunks())) {
      const problem = `${environment.folder.path} holds a member's data, but the ledger does not know the key in keys/node.key.`;
      throw new Refusal(
        'wrong_cluster',
        `${problem} Restore that key or the ledger, or start with an empty --data-dir.`,
      );
    }
    await admit(admission);
  }
  const member = record() as Member;
  if (!isCurrent(member)) {
    const problem = `This node, ${hex(member.overlay)}, ${member.status === 'left' ? 'has left' : 'was removed from'} the cluster.`;
    throw new DepartedRefusal(`${problem} To join again, start with an empty --data-dir.`);
  }
  if ((config.light ?? member.light) !== member.light) {
    const problem = `This node joined as a ${member.light ? 'light' : 'full'} node, and stays one.`;
    throw new Refusal(
      'bad_configuration',
      `${problem} Check --light and --roles, or drain it and join with an empty --data-dir.`,
    );
  }
  return member;
}

async function admit({ startup, environment: { bus }, runners, keys }: Admission): Promise<void> {
  const { config } = startup;
  const signer = keys.nodeKey.address;
  const created = new Set<string>();
  await withRetries(startup, () =>
    runners.ledgerRunner.submitMany({ events: RULES_VERSION_NEWEST, bytes: 0 }, async (draft, record) => {
      const state = await draft.state();
      if (state.members.some((member) => member.signer.equals(signer))) return;
      const { genesis, replicas } = state.cluster;
      const light = config.light ?? false;
      // Only storing members share the address space. A light node just needs an overlay of its own.
      const others = state.members
        .filter((member) => isCurrent(member) && !member.light && !light)
        .map(({ overlay }) => overlay);
      const overlayNonce = chooseOverlayNonce(signer, genesis, others, replicas);
      const log = nodeLogName(overlayOf(signer, genesis, overlayNonce));
      created.add(log);
      await createLog(config, bus, log);
      const upgrades = state.members.length === 0 ? upgradesFrom(runners.ledger.rulesVersion) : [];
      const added = upgrades.flatMap(({ rulesVersion }) => logsAddedBy(state.cluster, rulesVersion));
      await Promise.all(added.map((name) => createLog(config, bus, name)));
      const commands: Command[] = [
        ...upgrades,
        {
          type: 'Join',
          signer,
          overlayNonce,
          light,
          checkpointKey: memberSignerOf(keys.nodeKey).key.publicKey,
        },
      ];
      for (const command of commands) await record(await proposeAs(keys.wallet, draft, command));
    }),
  );
  // Each node that joined in between changed our choice of overlay, and left an empty stream unused.
  created.delete(nodeLogName((runners.ledger.roster.find(signer) as Member).overlay));
  // A node's NATS user need not be allowed to delete one, and it does no harm.
  await Promise.all([...created].map((name) => new StreamLog(bus, name).stream.delete().catch(asValue)));
}

/**
 * Every ledger begins on version 1. A new cluster goes to the newest in the entry that admits its first
 * member.
 */
function upgradesFrom(inForce: number): CommandOf<'Upgrade'>[] {
  const length = RULES_VERSION_NEWEST - inForce;
  return Array.from({ length }, (_, step) => ({ type: 'Upgrade', rulesVersion: inForce + step + 1 }));
}

function checkGenesisOptions(config: Config, cluster: Cluster): void {
  const fixed: [keyof Config, given: unknown, actual: unknown][] = [
    ['admin', config.admin && hex0x(config.admin), hex0x(cluster.admin)],
    ['replicas', config.replicas, cluster.replicas],
    ['stampShards', config.stampShards, cluster.stampShards],
    ['messageShards', config.messageShards, cluster.messageShards],
    ['blockTime', config.blockTime && `${config.blockTime}ms`, `${cluster.blockTimeMs}ms`],
    ['minimumValidity', config.minimumValidity, cluster.minimumValidityBlocks],
  ];
  for (const [name, given, actual] of fixed) {
    if (given === undefined || given === actual) continue;
    throw new Refusal(
      'bad_configuration',
      `--${flagOf(name)} was fixed at genesis as ${actual}. Leave it out, or give that value.`,
    );
  }
}
