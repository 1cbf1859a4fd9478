import { randomBytes } from 'node:crypto';
import { hex, sha256 } from '../../../base/bytes.ts';
import { collect, mapAhead } from '../../../base/collections.ts';
import { isRefusal } from '../../../base/refusal.ts';
import type { ServiceEndpoint } from '../../../bus/service.ts';
import type { AnsweredVersion } from '../../../cluster/protocol/vaults.ts';
import { VAULTS } from '../../../cluster/protocol/vaults.ts';
import { decode } from '../../../codec/codec.ts';
import type { LifecycleRule } from '../../../events/vaults.ts';
import { vaultLogName } from '../../../events/vaults.ts';
import { VERSION_ID_BYTES } from '../../../formats/vaults/names.ts';
import { LOG_KINDS } from '../../../projections/log-kinds.ts';
import { readLifecycle, readTotals, VAULT_SPACES } from '../../../projections/vaults/rows.ts';
import type { VersionRows } from '../../../projections/vaults/version-rows.ts';
import { Directory } from '../../../rules/ledger/vaults/directory.ts';
import type { Standing } from '../../../rules/vaults/lifecycle.ts';
import { abortOf, DAY_MS, decideExpiry, expiryOf, newerNeededBy } from '../../../rules/vaults/lifecycle.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import { versionRecord } from '../../../rules/vaults/versions.ts';
import type { KeyValueReader } from '../../../storage/key-value.ts';
import { keyOf, NUMBER_BYTES, numberBytes, trailingNumber } from '../../../storage/keys.ts';
import { abortMultiparts } from './multiparts.ts';
import type { AddressedVault, VaultAccess } from './vault-access.ts';

const EXPIRIES_AT_ONCE = 64;

/** Where a scan saw a version stand. `latestId` is that of the version which was then the key's latest. */
type Candidate = Standing & { latestId: Buffer };

export function lifecycleEndpoints(access: VaultAccess): ServiceEndpoint[] {
  const { messenger } = access.deps;
  return [
    messenger.answer(VAULTS.lifecycle, async (address) => {
      const { state, vault } = await access.forReading(address);
      return { rules: await readLifecycle(state.store, vault.id) };
    }),
    messenger.answer(VAULTS.setLifecycle, async ({ rules, ...address }) => {
      const { runner, vault } = await access.forWriting(address);
      await runner.submit(() => ({ type: 'LifecycleSet', vaultId: vault.id, vault: vault.name, rules }));
      return {};
    }),
  ];
}

/** `rules` are those of the version's vault if it is the key's latest, and else none. */
export function withExpiry(rules: readonly LifecycleRule[], version: Version): AnsweredVersion {
  return { ...version, expiry: expiryOf(rules, { version, newer: [], isAlone: false }) };
}

/** Carries out the lifecycle rules, and aborts idle multipart uploads, in the shards that this node serves. */
export class LifecycleSweeps {
  /** By vault, the day and the rules of its last sweep. Deadlines fall on midnight, so one sweep a day is enough. */
  private readonly swept = new Map<number, string>();
  private uploadsSweptOn = 0;

  /** `newId` makes the ids of delete markers. */
  constructor(
    private readonly access: VaultAccess,
    private readonly newId = (): Buffer => randomBytes(VERSION_ID_BYTES),
  ) {}

  async round(signal: AbortSignal): Promise<void> {
    const {
      ledger,
      messenger: { bus },
      logs,
    } = this.access.deps;
    // Nothing expires by a clock that is in doubt.
    if (ledger.rulesVersion < LOG_KINDS.vaults.events.since || !bus.clock.isCertain) return;
    const store = (await logs.shardsOf('vaults'))[0]?.state.store as KeyValueReader;
    const day = Math.floor(bus.clock.now() / DAY_MS);
    for await (const { key, value } of store.scan({ prefix: keyOf(VAULT_SPACES.lifecycle) })) {
      const [vaultId, mark] = [trailingNumber(key), `${day} ${hex(sha256(value))}`];
      const addressed = this.swept.get(vaultId) === mark ? null : await this.servedHere(vaultId);
      if (!addressed) continue;
      await this.expireVersions(addressed, signal);
      await this.abortUploads(addressed);
      if (!signal.aborted) this.swept.set(vaultId, mark);
    }
    if (this.uploadsSweptOn === day) return;
    for await (const vaultId of vaultsWithMultiparts(store)) {
      const addressed = await this.servedHere(vaultId);
      if (addressed) await this.abortUploads(addressed);
    }
    this.uploadsSweptOn = day;
  }

  private async servedHere(vaultId: number): Promise<AddressedVault | null> {
    const { ledger, servers } = this.access.deps;
    const vault = await new Directory(ledger).vault(vaultId);
    if (!vault || !servers.isServedHere(vaultLogName(vault.shard))) return null;
    const shard = await this.access.latest(vault.shard);
    return (await readTotals(shard.state.store, vaultId)).closed ? null : { ...shard, vault };
  }

  private abortUploads(addressed: AddressedVault): Promise<void> {
    const now = this.access.deps.messenger.bus.clock.now();
    return abortMultiparts(
      addressed,
      async (multipart, rows) =>
        abortOf(await readLifecycle(rows, addressed.vault.id), multipart).time <= now,
    );
  }

  private async expireVersions(addressed: AddressedVault, signal: AbortSignal): Promise<void> {
    const {
      state: { store },
      vault,
    } = addressed;
    const rules = await readLifecycle(store, vault.id);
    const now = this.access.deps.messenger.bus.clock.now();
    async function* due(): AsyncGenerator<Candidate> {
      for await (const standing of standingsIn(store, vault.id, newerNeededBy(rules))) {
        if (signal.aborted) return;
        if ((expiryOf(rules, standing)?.time ?? Number.POSITIVE_INFINITY) <= now) yield standing;
      }
    }
    for await (const _ of mapAhead(due(), EXPIRIES_AT_ONCE, (standing) => this.expire(addressed, standing)));
  }

  /** The scan only finds candidates. The proof that a version may go is the state that its entry is appended to. */
  private async expire({ runner, vault: { id: vaultId } }: AddressedVault, seen: Candidate): Promise<void> {
    const markerId = this.newId();
    await runner
      .submit(async (draft) => {
        const { vault, versions } = await draft.open({ vaultId });
        const standing = await standingNow(versions, seen);
        return (
          standing &&
          decideExpiry(vault, await readLifecycle(draft.rows, vaultId), standing, {
            time: await draft.lockTime(),
            markerId,
          })
        );
      })
      .catch((error) => {
        // A suspended vault's marker would replace its null version, which may be locked.
        if (!isRefusal(error, 'object_locked')) throw error;
      });
  }
}

async function* vaultsWithMultiparts(store: KeyValueReader): AsyncGenerator<number> {
  for (let next = 0; ; ) {
    const [row] = await collect(
      store.scan({ prefix: keyOf(VAULT_SPACES.multipart), start: numberBytes(next), limit: 1 }),
    );
    if (!row) return;
    const vaultId = row.key.readUIntBE(1, NUMBER_BYTES);
    yield vaultId;
    next = vaultId + 1;
  }
}

/** Each version of a vault. A key's latest comes after its others, and counts as alone, since those may go first. */
async function* standingsIn(
  store: KeyValueReader,
  vaultId: number,
  newerNeeded: number,
): AsyncGenerator<Candidate> {
  let [latest, newer]: [Candidate | null, Version[]] = [null, []];
  for await (const { value } of store.scan({ prefix: keyOf(VAULT_SPACES.version, vaultId) })) {
    const version = decode(versionRecord, value, 'version');
    if (version.key === latest?.version.key) {
      yield { version, newer, isAlone: false, latestId: latest.latestId };
    } else {
      if (latest) yield latest;
      [latest, newer] = [{ version, newer: [], isAlone: true, latestId: version.versionId }, []];
    }
    newer = [version, ...newer].slice(0, newerNeeded);
  }
  if (latest) yield latest;
}

/** Null if the version is gone, or if nothing shows any more where it stands. */
async function standingNow(versions: VersionRows, seen: Candidate): Promise<Standing | null> {
  const { key, versionId } = seen.version;
  const version = await versions.present(key, versionId);
  if (!version) return null;
  if (seen.newer.length === 0) {
    const [latest, another] = await versions.newest(key, 2);
    return latest?.sequence === version.sequence ? { version, newer: [], isAlone: !another } : null;
  }
  // While that version is there, this one cannot have been current again, so its age counts from the same successor.
  if (!(await versions.present(key, seen.latestId))) return null;
  const newest = await versions.newest(key, seen.newer.length);
  const newerCount = newest.filter(({ sequence }) => sequence > version.sequence).length;
  return { version, newer: seen.newer.slice(0, newerCount), isAlone: false };
}
