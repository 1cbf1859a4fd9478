import { abandonOrphans } from '../../dist/actors/issuer/vaults/uploads.js';
import { asValue } from '../../dist/base/refusal.js';
import { proposeAs } from '../../dist/cluster/proposals.js';
import { VALIDATOR } from '../../dist/cluster/protocol/endpoints.js';
import { MULTIPARTS, plainTerms, VAULTS } from '../../dist/cluster/protocol/vaults.js';
import { shownVersionId } from '../../dist/events/vaults.js';
import { UPLOAD_ID_BYTES, vaultBatchOf } from '../../dist/formats/swarm/stamp.js';
import { VERSION_ID_BYTES } from '../../dist/formats/vaults/names.js';
import { spreadErasures } from '../../dist/node/erasure/spread.js';
import { proposeJump } from '../../dist/node/time/retention-times.js';
import { copyVersion } from '../../dist/node/vaults/copies.js';
import { multipartWithParts, storeParts } from '../../dist/node/vaults/multipart.js';
import { filesOf } from '../../dist/node/vaults/objects.js';
import { Directory } from '../../dist/rules/ledger/vaults/directory.js';
import { DAY_MS, IDLE_MULTIPART_DAYS } from '../../dist/rules/vaults/lifecycle.js';
import { lifecycleRule } from '../support/vaults.js';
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
    ...VAULT_TERMS.map((terms) => ({ type: 'CreateVault', objectLock: 'unset', ...terms })),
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
  world.acknowledged.versions.push({ vault, version, versionId: terms.versionId, references: [reference] });
}

/** Parts race for two numbers. Some of them then become a version, or the upload is aborted, or it is left to lie. */
async function putParts(world, services) {
  const { random } = world;
  const vault = await anyVault(world, services);
  const terms = { ...plainTerms(random.of(KEYS), ''), versionId: world.newId(VERSION_ID_BYTES) };
  const name = { key: terms.key, multipartId: terms.versionId };
  await services.issuers.askVault(vault, MULTIPARTS.start, { ...terms, ...name, checksumType: null });
  const sending = [1, 2, random.of([1, 2])].map((number) => {
    const order = { vault, part: { ...name, number }, source: [random.of(files).bytes] };
    return services.putObject(order, { id: world.newId(UPLOAD_ID_BYTES), leavesPerWindow: 8 }).catch(asValue);
  });
  await Promise.all(sending.slice(0, 2));
  const ending = random.of(['complete', 'complete', 'complete', 'abort', 'leave']);
  if (ending === 'abort') await services.issuers.askVault(vault, MULTIPARTS.abort, name);
  if (ending !== 'complete') return;
  const parts = (await multipartWithParts(services, vault, name)).parts.slice(random.of([0, 0, 1]));
  const version = await storeParts(services, vault, terms, parts);
  world.acknowledged.versions.push({
    vault,
    version,
    versionId: terms.versionId,
    references: parts.map(({ file }) => file.reference),
  });
}

/** The source may be removed or erased at any step of this. */
async function copy(world, services) {
  const { random } = world;
  const source = random.of(world.acknowledged.versions.slice(-4));
  const vault = await vaultNamed(
    services,
    random.of(VAULT_TERMS.filter(({ tenant }) => Boolean(tenant) === source.vault.owner > 0)).vault,
  );
  const terms = { ...plainTerms(random.of(KEYS), ''), versionId: world.newId(VERSION_ID_BYTES) };
  const version = await copyVersion({ services }, source, vault, terms);
  world.acknowledged.versions.push({ ...source, vault, version, versionId: terms.versionId });
}

/** The rule's date has passed, so it is due for whatever has the tag. */
async function expire(world, services) {
  const tags = [{ name: 'expire', value: '' }];
  const { vault } = await askAboutVersion(world, services, VAULTS.tag, { tags });
  await services.issuers.askVault(vault, VAULTS.setLifecycle, {
    rules: [lifecycleRule({ tags, currentDate: 0, noncurrentDays: 1 })],
  });
  await services.sweep();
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
async function askAboutVersion({ random, acknowledged }, { issuers }, endpoint, request) {
  const { vault, version } = random.of(acknowledged.versions.slice(-4));
  await issuers.askVault(vault, endpoint, {
    key: version.key,
    versionId: random.below(4) > 0 ? shownVersionId(version) : null,
    bypassGovernance: random.below(2) === 0,
    ...request,
  });
  return { vault };
}

function remove(world, services) {
  return askAboutVersion(world, services, VAULTS.remove, {
    markerId: world.newId(VERSION_ID_BYTES),
    ifMatch: null,
    evenIfAbsent: false,
  });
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
  const { vault, version } = random.of(acknowledged.versions);
  const { uploadId } = random.of(await filesOf(services, vault, version));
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
      { type: 'UpdateVault', vaultId, versioning, defaultRetention: null, objectLock: 'unset' },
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
  putParts,
  putParts,
  copy,
  expire,
  expire,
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
  world.time += world.jumpedMs + (IDLE_MULTIPART_DAYS + 2) * DAY_MS;
  for (const services of all) await abandonOrphans(services);
  for (const services of all) await services.sweep();
  await all[0].servers.ask(VAULT_LOG, VALIDATOR.anchor, { log: VAULT_LOG });
  for (const services of all) await services.collectReleased();
}
