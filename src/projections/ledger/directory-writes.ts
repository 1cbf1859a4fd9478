import { toBigInt } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import type { Struct } from '../../codec/codec.ts';
import { encode } from '../../codec/codec.ts';
import type { tenantSettings } from '../../events/commands.ts';
import type { EffectOf } from '../../events/effects.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { CONTRACTS, historySlot, VAULT_SLOTS } from '../../formats/ethereum/contracts.ts';
import { RETENTION_MODES } from '../../formats/vaults/retention.ts';
import type { LedgerState } from '../../rules/ledger/state.ts';
import { shardOfVault } from '../../rules/ledger/vaults/commands.ts';
import type { Vault, VaultTerms } from '../../rules/ledger/vaults/directory.ts';
import {
  accessKeyRecord,
  Directory,
  OBJECT_LOCKS,
  tenantRecord,
  tenantWord,
  VERSIONINGS,
  vaultRecord,
  vaultWord,
} from '../../rules/ledger/vaults/directory.ts';
import { jumpsOf, jumpWord, startOfJump } from '../../rules/ledger/vaults/jumps.ts';
import type { StateTrie } from './state-trie.ts';

export type DirectoryEffect = EffectOf<
  | 'VaultCreated'
  | 'VaultUpdated'
  | 'VaultDeleted'
  | 'TenantCreated'
  | 'TenantUpdated'
  | 'AccessKeyCreated'
  | 'AccessKeyRevoked'
  | 'BatchAssigned'
>;

/** How the events about vaults, tenants, access keys and jumps change the `vaults` contract. */
export class DirectoryWriter {
  private readonly directory: Directory;

  constructor(private readonly world: LedgerState & { trie: StateTrie }) {
    this.directory = new Directory(world);
  }

  async evolve(effect: DirectoryEffect): Promise<void> {
    switch (effect.type) {
      case 'VaultCreated':
        return this.createVault(effect);
      case 'VaultUpdated':
        return this.setVault(effect.vaultId, effect);
      case 'VaultDeleted':
        return this.deleteVault(effect);
      case 'TenantCreated':
        return this.createTenant(effect);
      case 'TenantUpdated':
        return this.setTenant(await this.numberOf(effect.tenant), effect);
      case 'AccessKeyCreated':
        return this.createAccessKey(effect);
      case 'AccessKeyRevoked':
        return this.write(VAULT_SLOTS.isRevoked(effect.accessKeyId), 1);
      case 'BatchAssigned': {
        const owner = await this.numberOf(effect.tenant);
        await this.write(VAULT_SLOTS.tenantByBatch(effect.batchId), owner);
        return this.append(VAULT_SLOTS.batchesOf(owner), toBigInt(effect.batchId));
      }
    }
  }

  async recordJump(event: LedgerEvent<'ClockJumped' | 'JumpConfirmed'>): Promise<void> {
    const { world } = this;
    const { index } = world.entry;
    if (event.type === 'ClockJumped') {
      const jump = { index, from: await startOfJump(world), to: event.to, confirmedAt: 0 };
      return this.append(VAULT_SLOTS.jumps, jumpWord.pack(jump));
    }
    const jump = at(await jumpsOf(world), event.jump);
    await this.write(
      historySlot(VAULT_SLOTS.jumps, event.jump),
      jumpWord.pack({ ...jump, confirmedAt: index }),
    );
  }

  private async createVault(effect: EffectOf<'VaultCreated'>): Promise<void> {
    const { vaultId: id, vault: name } = effect;
    const { cluster, entry } = this.world;
    const owner = await this.numberOf(effect.tenant);
    const record = { id, name, owner, shard: shardOfVault(cluster, id, owner), createdAt: entry.time };
    await this.writeRecord(VAULT_SLOTS.vault(id), encode(vaultRecord, record));
    await this.write(VAULT_SLOTS.vaultCount, id);
    await this.write(VAULT_SLOTS.vaultId(name), id);
    await this.append(VAULT_SLOTS.vaultsOf(owner), BigInt(id));
    await this.add(VAULT_SLOTS.liveVaults(owner), 1);
    await this.setVault(id, effect);
  }

  private async deleteVault({ vaultId, vault: name }: EffectOf<'VaultDeleted'>): Promise<void> {
    const vault = (await this.directory.vault(vaultId)) as Vault;
    await this.write(VAULT_SLOTS.vaultId(name), 0);
    await this.add(VAULT_SLOTS.liveVaults(vault.owner), -1);
    await this.setVault(vaultId, vault, { exists: false });
  }

  private setVault(
    vaultId: number,
    { versioning, defaultRetention, objectLock }: VaultTerms,
    { exists = true } = {},
  ): Promise<void> {
    return this.append(
      VAULT_SLOTS.vaultSettings(vaultId),
      vaultWord.pack({
        index: this.world.entry.index,
        exists: Number(exists),
        versioning: VERSIONINGS.indexOf(versioning),
        mode: defaultRetention ? 1 + RETENTION_MODES.indexOf(defaultRetention.mode) : 0,
        years: defaultRetention?.years ?? 0,
        milliseconds: defaultRetention?.milliseconds ?? 0,
        objectLock: OBJECT_LOCKS.indexOf(objectLock),
      }),
    );
  }

  private async createTenant(effect: EffectOf<'TenantCreated'>): Promise<void> {
    const { tenant: name, account } = effect;
    const number = await this.add(VAULT_SLOTS.tenantCount, 1);
    const record = { number, name, account, createdAt: this.world.entry.time };
    await this.writeRecord(VAULT_SLOTS.tenant(number), encode(tenantRecord, record));
    await this.write(VAULT_SLOTS.tenantByName(name), number);
    await this.write(VAULT_SLOTS.tenantByAccount(account), number);
    await this.setTenant(number, effect);
  }

  private setTenant(number: number, { quota, disabled }: Struct<typeof tenantSettings>): Promise<void> {
    const { index } = this.world.entry;
    return this.append(
      VAULT_SLOTS.tenantSettings(number),
      tenantWord.pack({
        index,
        disabled: Number(disabled),
        hasQuota: Number(quota !== null),
        quota: quota ?? 0,
      }),
    );
  }

  private async createAccessKey(effect: EffectOf<'AccessKeyCreated'>): Promise<void> {
    const { index: generation, time: createdAt } = this.world.entry;
    const number = await this.add(VAULT_SLOTS.keyCount, 1);
    await this.writeRecord(
      VAULT_SLOTS.key(number),
      encode(accessKeyRecord, { ...effect, generation, createdAt }),
    );
    await this.write(VAULT_SLOTS.keyById(effect.accessKeyId), number);
  }

  /** No tenant has the empty name, so that gives the operator's number. */
  private numberOf(tenant: string): Promise<number> {
    return this.directory.number(VAULT_SLOTS.tenantByName(tenant));
  }

  /** Returns the sum. */
  private async add(slot: Buffer, amount: number): Promise<number> {
    const sum = (await this.directory.number(slot)) + amount;
    await this.write(slot, sum);
    return sum;
  }

  private write(slot: Buffer, value: number | bigint): Promise<void> {
    return this.world.trie.write(CONTRACTS.vaults, slot, BigInt(value));
  }

  private writeRecord(slot: Buffer, record: Buffer): Promise<void> {
    return this.world.trie.writeBytes(CONTRACTS.vaults, slot, record);
  }

  private append(history: Buffer, value: bigint): Promise<void> {
    return this.world.trie.append(CONTRACTS.vaults, history, value);
  }
}
