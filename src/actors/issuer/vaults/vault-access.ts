import { Refusal } from '../../../base/refusal.ts';
import { liveVault } from '../../../cluster/live-vaults.ts';
import type { LogServers } from '../../../cluster/log-servers.ts';
import type { LedgerFollower, Logs, Shard } from '../../../cluster/logs.ts';
import type { Peers } from '../../../cluster/peers.ts';
import type { Messenger } from '../../../cluster/protocol/endpoint.ts';
import type { VaultAddress } from '../../../cluster/protocol/vaults.ts';
import type { Ledger } from '../../../projections/ledger/ledger.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import { Directory, vaultNotFound } from '../../../rules/ledger/vaults/directory.ts';

export type VaultDeps = {
  messenger: Messenger;
  logs: Logs;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  servers: LogServers;
  peers: Peers;
};

export type AddressedVault = Shard<'vaults'> & { vault: Vault };

/** The rest of a message is for its framing. */
const PAGE_SHARE_OF_PAYLOAD = 0.8;

/** Finds the shard that a request is about. One that this node has not followed is caught up with first. */
export class VaultAccess {
  constructor(readonly deps: VaultDeps) {}

  get pageBytesMax(): number {
    return this.deps.messenger.bus.payloadBytesMax * PAGE_SHARE_OF_PAYLOAD;
  }

  /** For a write, whose append proves that it was judged on the latest state. */
  async followed(number: number): Promise<Shard<'vaults'>> {
    const { logs, peers, servers } = this.deps;
    const shard = (await logs.shardsOf('vaults'))[number];
    if (!shard) throw new Refusal('not_found', `There is no vaults shard ${number}.`);
    if (!peers.replayed.has(shard.state.log)) await servers.follow(shard.runner);
    return shard;
  }

  /** For a read, which must see every write that was acknowledged through any node. */
  async latest(number: number): Promise<Shard<'vaults'>> {
    const shard = await this.followed(number);
    await shard.runner.sync();
    return shard;
  }

  async forWriting({ vault: name, vaultId, ledgerSize }: VaultAddress): Promise<AddressedVault> {
    const { ledger, ledgerRunner } = this.deps;
    if (ledgerSize === null || ledgerSize > ledger.size) await ledgerRunner.sync();
    const vault = await liveVault(ledger, name);
    // The name may have gone to another tenant since the asker checked whose it is.
    if (!vault || vault.id !== (vaultId ?? vault.id)) throw vaultNotFound(name);
    return { ...(await this.followed(vault.shard)), vault };
  }

  /** What was removed from a vault can be erased after the vault itself is gone, by the id that it had. */
  async forErasure(address: VaultAddress): Promise<AddressedVault> {
    const { ledger, ledgerRunner } = this.deps;
    if (address.vaultId === null) return this.forReading(address);
    await ledgerRunner.sync();
    const vault = await new Directory(ledger).vault(address.vaultId, { orDeleted: true });
    if (vault?.name !== address.vault) throw vaultNotFound(address.vault);
    return { ...(await this.latest(vault.shard)), vault };
  }

  async forReading(address: VaultAddress): Promise<AddressedVault> {
    const addressed = await this.forWriting(address);
    await addressed.runner.sync();
    return addressed;
  }
}
