import { abandonOrphans } from '../../dist/actors/issuer/vaults/uploads.js';
import { asValue } from '../../dist/base/refusal.js';
import { proposeAs } from '../../dist/cluster/proposals.js';
import { VALIDATOR } from '../../dist/cluster/protocol/endpoints.js';
import { plainTerms, VAULTS } from '../../dist/cluster/protocol/vaults.js';
import { shownVersionId } from '../../dist/events/vaults.js';
import { UPLOAD_ID_BYTES, vaultBatchOf } from '../../dist/formats/swarm/stamp.js';
import { VERSION_ID_BYTES } from '../../dist/formats/vaults/names.js';
import { spreadErasures } from '../../dist/node/erasure/spread.js';
import { proposeJump } from '../../dist/node/time/retention-times.js';
import { Directory } from '../../dist/rules/ledger/vaults/directory.js';
import { files } from './contents.js';
import { BLOCK_MS } from './world.js';

// Each takes the world, the services of one running member, and that member. Any may go on over several steps.

export const VAULT_LOG = 'vaults-0';
const TENANT = 'team';
const QUOTAS = [9000, 18_000, 27_000];
const JUMP_MS = 3_600_000;
const MODES = ['governance', 'compliance'];
const KEYS = ['minutes', 'report'];

/** The tenant's two vaults share its quota. */
const VAULT_TERMS = [
  { vault: 'scratch', tenant: TENANT, versioning: 'off', defaultRetention: null },
  { vault: 'drafts', tenant: TENANT, versioning: 'enabled', defaultRetention: null },
  {
    vault: 'records',
    tenant: '',
    versioning: 'enabled',
    defaultRetention: { mode: 'compliance', years: 0, milliseconds: 6 * BLOCK_MS },
  },
];

const transact = ({ wallet, ledgerRunner }, command) =>
  ledgerRunner.submit((draft) => proposeAs(wallet, draft, command));

/** The rules refuse whatever of this an earlier try has done. */
async function upgrade({ random, tenants }, services) {
  if (services.ledger.rulesVersion < 2) await transact(services, { type: 'Upgrade', rulesVersion: 2 });
  const tenant = { tenant: TENANT, account: tenants[0].address, quota: random.of(QUOTAS), disabled: false };
  const commands = [
    { type: 'CreateTenant', ...tenant },
    ...VAULT_TERMS.map((terms) => ({ type: 'CreateVault', ...terms })),
  ];
  await Promise.all(commands.map((command) => transact(services, command).catch(asValue)));
}

const vaultNamed = ({ ledger }, name) => new Directory(ledger).vaultNamed(name);
const anyVault = ({ random }, services) => vaultNamed(services, random.of(VAULT_TERMS).vault);
const soon = ({ random }, { messenger }) => messenger.bus.clock.now() + BLOCK_MS * (1 + random.below(20));

async function putInto(world, services, vault, { leavesPerWindow }) {
  const { random } = world;
  const { bytes, reference } = random.of(files);
  const terms = { ...plainTerms(random.of(KEYS), ''), versionId: world.newId(VERSION_ID_BYTES) };
  if (vault.versioning === 'enabled') {
    terms.legalHold = random.below(6) === 0;
    if (random.below(3) === 0)
      Object.assign(terms, { retainUntil: soon(world, services), mode: random.of(MODES) });
  }
  const order = { vault, terms, source: [bytes], size: random.of([bytes.length, undefined]) };
  const version = await services.putObject(order, { id: world.newId(UPLOAD_ID_BYTES), leavesPerWindow });
  world.acknowledged.versions.push({ vault, version, versionId: terms.versionId, reference });
}

/** With one leaf in a window, a longer file is opened and then extended. */
async function put(world, services) {
  await putInto(world, services, await anyVault(world, services), {
    leavesPerWindow: world.random.of([1, 8]),
  });
}

/** The first two go by themselves, and the bundler gathers the others into one run. */
async function putMany(world, services) {
  const vault = await anyVault(world, services);
  await Promise.all(
    Array.from({ length: 4 }, () => putInto(world, services, vault, { leavesPerWindow: 8 }).catch(asValue)),
  );
}

/** Asks about one of the latest versions, by its id or only by its key, whether or not it is locked or gone. */
function askAboutVersion({ random, acknowledged }, { issuers }, endpoint, request) {
  const { vault, version } = random.of(acknowledged.versions.slice(-4));
  return issuers.askVault(vault, endpoint, {
    key: version.key,
    versionId: random.below(4) > 0 ? shownVersionId(version) : null,
    bypassGovernance: random.below(2) === 0,
    ...request,
  });
}

function remove(world, services) {
  return askAboutVersion(world, services, VAULTS.remove, { markerId: world.newId(VERSION_ID_BYTES) });
}

function changeLock(world, services) {
  const { random } = world;
  if (random.below(2))
    return askAboutVersion(world, services, VAULTS.hold, { legalHold: random.below(2) === 0 });
  const until = random.below(4) > 0 ? soon(world, services) : null;
  return askAboutVersion(world, services, VAULTS.retain, { until, mode: random.of([...MODES, null]) });
}

async function erase(world, services) {
  await askAboutVersion(world, services, VAULTS.erase, { reason: 'It was asked for.' });
  await spreadErasures(services, [VAULT_LOG]);
}

/** As a careless collector would, it first asks to drop what a version may still name. */
async function collect({ random, acknowledged }, services) {
  const [{ uploadId }] = random.of(acknowledged.versions).version.parts;
  const event = { type: 'UploadDropped', batchId: vaultBatchOf(0), uploadId };
  await services.messenger.ask(VALIDATOR.record, { event }).catch(asValue);
  await services.collectReleased();
}

async function changeSettings({ random }, services) {
  const { id: vaultId } = await vaultNamed(services, 'drafts');
  const versioning = random.of(['enabled', 'suspended']);
  await transact(
    services,
    random.of([
      { type: 'UpdateVault', vaultId, versioning, defaultRetention: null },
      { type: 'UpdateTenant', tenant: TENANT, quota: random.of(QUOTAS), disabled: false },
    ]),
  );
}

/** The server's clock jumps, unless this member has yet to take the last jump. It records one before it takes it. */
async function takeJump(world, { ledgerRunner }, member) {
  if (member.jumpedMs === world.jumpedMs) world.jumpedMs += JUMP_MS;
  const { time, jumpedMs } = world;
  await ledgerRunner.submit((draft) => proposeJump(draft, time + jumpedMs));
  member.jumpedMs = Math.max(member.jumpedMs, jumpedMs);
}

const ACTIONS = [
  put,
  put,
  put,
  put,
  putMany,
  remove,
  remove,
  remove,
  remove,
  changeLock,
  changeLock,
  erase,
  erase,
  collect,
  collect,
  collect,
  (_, services) => abandonOrphans(services),
  changeSettings,
  takeJump,
];

/** Upgrades the cluster and makes the vaults, if this member has not seen that done. */
export async function actOnVaults(world, services, member) {
  if (services.ledger.rulesVersion < 2 || !(await vaultNamed(services, VAULT_TERMS.at(-1).vault)))
    return upgrade(world, services);
  const action = world.acknowledged.versions.length > 0 ? world.random.of(ACTIONS) : put;
  return action(world, services, member);
}

/** What the background tasks come to, once the faults are over and the uploads have ended. */
export async function settleVaults(world) {
  const all = world.members.map(({ services }) => services);
  if (all[0].ledger.rulesVersion < 2) return;
  world.time += world.jumpedMs + JUMP_MS;
  for (const services of all) await abandonOrphans(services);
  await all[0].servers.ask(VAULT_LOG, VALIDATOR.anchor, { log: VAULT_LOG });
  for (const services of all) await services.collectReleased();
}
