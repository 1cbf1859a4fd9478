import { word } from '../../../base/bytes.ts';
import { at, collect, mapAhead } from '../../../base/collections.ts';
import { quote, Refusal } from '../../../base/refusal.ts';
import type { Codec, Struct, Value } from '../../../codec/codec.ts';
import { account, decode, uint } from '../../../codec/codec.ts';
import { struct } from '../../../codec/composite.ts';
import type { tenantSettings, vaultSettings } from '../../../events/commands.ts';
import { accessKeyTerms, tenantName } from '../../../events/commands.ts';
import { vaultName } from '../../../events/vaults.ts';
import { VAULT_SLOTS } from '../../../formats/ethereum/contracts.ts';
import { packedWord, readBytesAt } from '../../../formats/ethereum/storage-layout.ts';
import { RETENTION_MODES } from '../../../formats/vaults/retention.ts';
import type { StateSlots } from '../history.ts';
import { History } from '../history.ts';

// The ledger's records of vaults, tenants and access keys, and how they are read.

/** The number that stands for the operator where a tenant's is expected. */
export const OPERATOR = 0;

export const vaultRecord = struct({ id: uint, name: vaultName, owner: uint, shard: uint, createdAt: uint });
export const tenantRecord = struct({ number: uint, name: tenantName, account, createdAt: uint });
/** `generation` goes into the secret, so that an id which a restored ledger gives again has another. */
export const accessKeyRecord = struct({ ...accessKeyTerms, generation: uint, createdAt: uint });

export const VERSIONINGS = ['off', 'enabled', 'suspended'] as const;
export const OBJECT_LOCKS = ['unset', 'disabled', 'enabled'] as const;

/** `mode` is 0 without a default retention, and else 1 more than its place among the modes. */
export const vaultWord = packedWord({
  index: 6,
  exists: 1,
  versioning: 1,
  mode: 1,
  years: 1,
  milliseconds: 6,
  objectLock: 1,
});
export const tenantWord = packedWord({ index: 6, disabled: 1, hasQuota: 1, quota: 7 });

export type VaultTerms = Struct<typeof vaultSettings>;
export type Vault = Value<typeof vaultRecord> & VaultTerms;
export type Tenant = Value<typeof tenantRecord> & Struct<typeof tenantSettings>;
export type AccessKey = Value<typeof accessKeyRecord> & { revoked: boolean };

/** Settings are read as they stood at one ledger index, by default the latest. Names are always the latest. */
export class Directory {
  constructor(
    private readonly state: StateSlots,
    private readonly ledgerIndex = Number.POSITIVE_INFINITY,
  ) {}

  /** Null before it was created, and after it was deleted. */
  async vault(vaultId: number, { orDeleted = false } = {}): Promise<Vault | null> {
    const { index, exists, versioning, mode, years, milliseconds, objectLock } = vaultWord.unpack(
      await this.history(VAULT_SLOTS.vaultSettings(vaultId)).at(this.ledgerIndex),
    );
    if (!exists && !(orDeleted && index > 0)) return null;
    return {
      ...(await this.record(vaultRecord, VAULT_SLOTS.vault(vaultId))),
      versioning: at(VERSIONINGS, versioning),
      objectLock: at(OBJECT_LOCKS, objectLock),
      defaultRetention: mode === 0 ? null : { mode: at(RETENTION_MODES, mode - 1), years, milliseconds },
    };
  }

  async vaultNamed(name: string): Promise<Vault | null> {
    return this.vault(await this.number(VAULT_SLOTS.vaultId(name)));
  }

  /** One tenant's, or without an owner all, in the order of their names. */
  async vaults(owner?: number, { orDeleted = false } = {}): Promise<Vault[]> {
    const ids =
      owner === undefined
        ? await this.numbersUpTo(VAULT_SLOTS.vaultCount)
        : (await this.history(VAULT_SLOTS.vaultsOf(owner)).items()).map(Number);
    const vaults: Vault[] = [];
    for (const id of ids) {
      const vault = await this.vault(id, { orDeleted });
      if (vault) vaults.push(vault);
    }
    return vaults.sort((one, other) => (one.name < other.name ? -1 : 1));
  }

  /** Null for the operator. */
  async tenant(number: number): Promise<Tenant | null> {
    if (number === OPERATOR) return null;
    const { disabled, hasQuota, quota } = tenantWord.unpack(
      await this.history(VAULT_SLOTS.tenantSettings(number)).at(this.ledgerIndex),
    );
    const record = await this.record(tenantRecord, VAULT_SLOTS.tenant(number));
    return { ...record, disabled: disabled === 1, quota: hasQuota ? quota : null };
  }

  async tenantNamed(name: string): Promise<Tenant | null> {
    return this.tenant(await this.number(VAULT_SLOTS.tenantByName(name)));
  }

  async tenantWith(address: Buffer): Promise<Tenant | null> {
    return this.tenant(await this.number(VAULT_SLOTS.tenantByAccount(address)));
  }

  async tenants(): Promise<Tenant[]> {
    const numbers = await this.numbersUpTo(VAULT_SLOTS.tenantCount);
    return (await collect(mapAhead(numbers, 1, (number) => this.tenant(number)))) as Tenant[];
  }

  /** The number of the tenant that paid for the batch, or else the operator's. */
  ownerOfBatch(batchId: Buffer): Promise<number> {
    return this.number(VAULT_SLOTS.tenantByBatch(batchId));
  }

  async batchIdsOf(owner: number): Promise<Buffer[]> {
    return (await this.history(VAULT_SLOTS.batchesOf(owner)).items()).map((id) => word(id));
  }

  async accessKey(id: string): Promise<AccessKey | null> {
    const number = await this.number(VAULT_SLOTS.keyById(id));
    return number === 0 ? null : this.accessKeyAt(number);
  }

  async accessKeys(): Promise<AccessKey[]> {
    return collect(
      mapAhead(await this.numbersUpTo(VAULT_SLOTS.keyCount), 1, (number) => this.accessKeyAt(number)),
    );
  }

  async number(slot: Buffer): Promise<number> {
    return Number(await this.state.read('vaults', slot));
  }

  private async accessKeyAt(number: number): Promise<AccessKey> {
    const record = await this.record(accessKeyRecord, VAULT_SLOTS.key(number));
    return { ...record, revoked: (await this.number(VAULT_SLOTS.isRevoked(record.accessKeyId))) > 0 };
  }

  private async numbersUpTo(count: Buffer): Promise<number[]> {
    return Array.from({ length: await this.number(count) }, (_, index) => index + 1);
  }

  private history(slot: Buffer): History {
    return new History(this.state, 'vaults', slot);
  }

  private async record<T>(codec: Codec<T>, slot: Buffer): Promise<T> {
    return decode(codec, await readBytesAt(slot, (key) => this.state.read('vaults', key)), 'record');
  }
}

export function vaultNotFound(name: string): Refusal {
  return new Refusal(
    'vault_not_found',
    `There is no vault ${quote(name)}. See "skep vault list", or create it.`,
  );
}

export function tenantNotFound(name: string): Refusal {
  return new Refusal(
    'tenant_not_found',
    `There is no tenant ${quote(name)}. See "skep tenant list", or create it.`,
  );
}
