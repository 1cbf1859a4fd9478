import { mapKey, toBigInt, word } from '../../base/bytes.ts';
import { decode, encode } from '../../codec/codec.ts';
import type { Command, TokenName } from '../../events/commands.ts';
import type { Effect, EffectOf } from '../../events/effects.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { isAttestation, partyOf } from '../../events/ledger.ts';
import {
  CONTRACTS,
  type ContractName,
  codeOfContract,
  GENESIS_CONTRACTS,
  LOG_SLOTS,
  MEMBER_SLOTS,
  POSTAGE_SLOTS,
  TOKEN_SLOTS,
  VERSION_2_CONTRACTS,
  ZERO_ADDRESS,
} from '../../formats/ethereum/contracts.ts';
import type { EntryContext } from '../../log/projection.ts';
import { execute } from '../../rules/ledger/commands.ts';
import type { Observation } from '../../rules/ledger/events.ts';
import { isCurrent, isStoring, STATUS_AFTER, tenureOf, tenureWord } from '../../rules/ledger/members.ts';
import { blockAt, pricingNow, rebalanced } from '../../rules/ledger/pricing.ts';
import {
  type Batch,
  type BatchRecord,
  batchAt,
  batchRecord,
  type Cluster,
  type LedgerState,
  type Member,
  type MemberChange,
  memberChange,
  type Pricing,
  pricingRecord,
} from '../../rules/ledger/state.ts';
import { rulesVersionAt, upgradesOf } from '../../rules/ledger/versions.ts';
import { logNamesOf } from '../log-kinds.ts';
import { ChequebookWriter } from './chequebook-writes.ts';
import { DirectoryWriter } from './directory-writes.ts';
import { RegistryWriter } from './registry-writes.ts';
import { StakingWriter } from './staking-writes.ts';
import type { StateTrie } from './state-trie.ts';

/** The ledger's state in a trie: how the rules read it, and how each effect changes it. */
export class World implements LedgerState {
  /** The accounts whose balances the running command has changed. */
  private readonly holders: Record<TokenName, Map<string, Buffer>> = {
    token: new Map(),
    legacyToken: new Map(),
  };

  constructor(
    readonly trie: StateTrie,
    readonly cluster: Cluster,
    readonly entry: EntryContext,
    public members: readonly Member[],
  ) {}

  nonceOf(account: Buffer): Promise<number> {
    return this.trie.nonceOf(account);
  }

  read(contract: ContractName, slot: Buffer): Promise<bigint> {
    if (contract === 'staking') this.trie.giveWay();
    return this.trie.read(CONTRACTS[contract], slot);
  }

  readBytes(contract: ContractName, slot: Buffer): Promise<Buffer> {
    return this.trie.readBytes(CONTRACTS[contract], slot);
  }

  async batch(id: Buffer): Promise<Batch | null> {
    const record = await this.readBytes('postage', POSTAGE_SLOTS.batch(id));
    return record.length > 0 ? batchAt(decode(batchRecord, record, 'batch')) : null;
  }

  async pricing(): Promise<Pricing> {
    return decode(pricingRecord, await this.readBytes('postage', POSTAGE_SLOTS.pricing), 'pricing');
  }

  async rulesVersion(): Promise<number> {
    return rulesVersionAt(await upgradesOf(this), this.entry.ledgerIndex);
  }

  async logNames(): Promise<string[]> {
    return logNamesOf({ cluster: this.cluster, rulesVersion: await this.rulesVersion() }, this.members);
  }

  async *batchIds(): AsyncGenerator<Buffer> {
    const count = Number(await this.read('postage', POSTAGE_SLOTS.batchCount));
    for (let number = 0; number < count; number++)
      yield word(await this.read('postage', POSTAGE_SLOTS.batchId(number)));
  }

  async *memberChanges(from = 0): AsyncGenerator<MemberChange> {
    const count = Number(await this.read('members', MEMBER_SLOTS.changeCount));
    for (let number = from; number < count; number++) {
      yield decode(memberChange, await this.readBytes('members', MEMBER_SLOTS.change(number)), 'member');
    }
  }

  /** Runs a command in a checkpoint of its own, which stays open until the caller ends it. */
  async run(
    sender: Buffer,
    command: Command,
  ): Promise<{ effects: Effect[]; end(keep: boolean): Promise<void> }> {
    const { members } = this;
    const end = (keep: boolean): Promise<void> => {
      if (!keep) this.members = members;
      return keep ? this.trie.commit() : this.trie.revert();
    };
    const effects: Effect[] = [];
    const emit = (effect: Effect): Promise<void> => {
      effects.push(effect);
      return this.evolve(effect);
    };
    await this.trie.checkpoint();
    for (const holders of Object.values(this.holders)) holders.clear();
    try {
      await execute({ state: this, sender, emit }, command);
      await this.assertSupplyConserved();
      await this.trie.setNonce(sender, (await this.nonceOf(sender)) + 1);
      return { effects, end };
    } catch (error) {
      await end(false);
      throw error;
    }
  }

  async createContracts(): Promise<void> {
    for (const name of GENESIS_CONTRACTS) await this.createContract(name);
    await this.putNames('legacyToken', { name: 'Streamr DATAcoin', symbol: 'XDATA' });
    await this.putPricing({ price: this.cluster.price, sinceBlock: 0, payout: 0n, paidChunks: 0n, pot: 0n });
  }

  async evolve(effect: Effect): Promise<void> {
    switch (effect.type) {
      case 'Transferred':
        return this.transfer(effect);
      case 'Approved':
        return this.write(effect.token, TOKEN_SLOTS.allowance(effect.owner, effect.spender), effect.amount);
      case 'PermitUsed':
        return void (await this.add('token', TOKEN_SLOTS.permitNonce(effect.owner), 1n));
      case 'RoleGranted':
      case 'RoleRevoked':
        return this.write(
          effect.contract,
          TOKEN_SLOTS.role(effect.role, effect.account),
          effect.type === 'RoleGranted' ? 1n : 0n,
        );
      case 'TokenRenamed':
        return this.putNames('token', effect);
      case 'AccountTouched':
        return this.trie.touch(effect.account);
      case 'ReceiverCalled':
      case 'Migrated':
        return;
      case 'PriceSet':
        return this.putPricing({ ...(await pricingNow(this)), price: effect.price });
      case 'BatchCreated':
        return this.createBatch(effect);
      case 'BatchToppedUp':
        return this.changeBatch(effect.batchId, effect.cost, ({ amountPerChunk, depth }) => ({
          normalisedBalance: effect.normalisedBalance,
          amountPerChunk: amountPerChunk + (effect.cost >> BigInt(depth)),
        }));
      case 'BatchDiluted':
        return this.changeBatch(effect.batchId, 0n, ({ amountPerChunk, depth, depths }) => ({
          normalisedBalance: effect.normalisedBalance,
          amountPerChunk: amountPerChunk >> BigInt(effect.depth - depth),
          depths: [...depths, { index: this.entry.index, depth: effect.depth }],
        }));
      case 'BatchLabelled':
        return this.changeBatch(effect.batchId, 0n, () => ({ label: effect.label }));
      case 'MemberJoined':
        return this.putMember({
          signer: effect.signer,
          overlay: effect.overlay,
          light: effect.light,
          checkpointKey: effect.checkpointKey,
          status: 'active',
        });
      case 'MemberDraining':
      case 'MemberRemoved':
        return this.changeMember(effect);
      case 'RulesUpgraded':
        if (effect.rulesVersion === 2)
          for (const name of VERSION_2_CONTRACTS) await this.createContract(name);
        return this.write('members', MEMBER_SLOTS.upgrade(effect.rulesVersion), BigInt(this.entry.index));
      case 'StreamCreated':
      case 'StreamUpdated':
      case 'StreamDeleted':
      case 'StreamProtected':
      case 'PermissionsSet':
        return new RegistryWriter(this, effect.streamId).evolve(effect);
      case 'ChequebookOpened':
      case 'ChequeCashed':
        return new ChequebookWriter(this).evolve(effect);
      case 'PotPaid': {
        const pricing = await pricingNow(this);
        await this.putPricing({ ...pricing, pot: pricing.pot - effect.amount });
        return new StakingWriter(this).evolve(effect);
      }
      case 'StakeChanged':
      case 'RoundOpened':
      case 'PhaseBegan':
      case 'PlayerCommitted':
      case 'PlayerRevealed':
      case 'NeighbourhoodDrawn':
      case 'ChunksListed':
      case 'WinnerDrawn':
      case 'StorageProved':
      case 'StakesFrozen':
      case 'RoundClosed':
        return new StakingWriter(this).evolve(effect);
      default:
        return new DirectoryWriter(this).evolve(effect);
    }
  }

  observe(event: Observation): Promise<void> {
    if (event.type === 'BatchExpired')
      return this.changeBatch(event.batchId, 0n, () => ({ expiredAt: this.entry.index }));
    if (isAttestation(event))
      return this.write('logs', LOG_SLOTS.attested(partyOf(event)), BigInt(event.size));
    if (event.type === 'ClockJumped' || event.type === 'JumpConfirmed')
      return new DirectoryWriter(this).recordJump(event);
    if (event.type === 'ErasuresAnnounced')
      return this.write('logs', LOG_SLOTS.erasures(event.log), BigInt(event.count));
    if (event.type === 'PurgeAnnounced' || event.type === 'LogPurged') {
      const slotOf = event.type === 'LogPurged' ? LOG_SLOTS.purged : LOG_SLOTS.purgeAnnounced;
      return this.write('logs', slotOf(event.log), BigInt(event.messages));
    }
    if (event.type === 'ReaderJoined') return new RegistryWriter(this, event.streamId).join(event.reader);
    return 'log' in event ? this.recordLogEvent(event) : this.changeMember(event);
  }

  private async createContract(name: ContractName): Promise<void> {
    // As EIP-161 has it, a contract starts at nonce 1.
    await this.trie.setNonce(CONTRACTS[name], 1);
    await this.trie.setCode(CONTRACTS[name], codeOfContract(name));
  }

  private async recordLogEvent(
    event: LedgerEvent<'LogAnchored' | 'LogArchived' | 'LogTrimmed'>,
  ): Promise<void> {
    const { log } = event;
    if (event.type === 'LogAnchored') {
      await this.write('logs', LOG_SLOTS.anchoredSize(log), BigInt(event.size));
      await this.write('logs', LOG_SLOTS.anchoredRoot(log), toBigInt(event.root));
    } else {
      const slot =
        event.type === 'LogTrimmed' ? LOG_SLOTS.trimmed(log) : LOG_SLOTS.archived(log, this.entry.signer);
      await this.write('logs', slot, BigInt(event.messages));
    }
  }

  private changeMember({
    type,
    overlay,
  }: {
    type: keyof typeof STATUS_AFTER;
    overlay: Buffer;
  }): Promise<void> {
    const member = this.members.find((candidate) => candidate.overlay.equals(overlay)) as Member;
    return this.putMember({ ...member, status: STATUS_AFTER[type] });
  }

  private async transfer({ token, from, to, amount }: EffectOf<'Transferred'>): Promise<void> {
    for (const [account, change] of [
      [from, -amount],
      [to, amount],
    ] as const) {
      const isSupply = account.equals(ZERO_ADDRESS);
      const slot = isSupply ? TOKEN_SLOTS.totalSupply : TOKEN_SLOTS.balance(account);
      this.holders[token].set(mapKey(account), slot);
      await this.trie.original(CONTRACTS[token], slot);
      await this.add(token, slot, isSupply ? -change : change);
    }
  }

  /** A broken invariant is a fault in Skep, and no refusal. */
  private async assertSupplyConserved(): Promise<void> {
    for (const token of ['token', 'legacyToken'] as const) {
      let created = 0n;
      for (const slot of this.holders[token].values()) {
        const change = (await this.read(token, slot)) - (await this.trie.original(CONTRACTS[token], slot));
        created += slot === TOKEN_SLOTS.totalSupply ? -change : change;
      }
      if (created !== 0n) throw new Error(`The balances of the ${token} no longer add up to its supply`);
    }
  }

  private async createBatch({ type, batchId: id, depth, ...terms }: EffectOf<'BatchCreated'>): Promise<void> {
    const count = await this.add('postage', POSTAGE_SLOTS.batchCount, 1n);
    await this.write('postage', POSTAGE_SLOTS.batchId(Number(count) - 1), toBigInt(id));
    const { index, time } = this.entry;
    const record = {
      ...terms,
      id,
      startBlock: blockAt(this.cluster, time),
      depths: [{ index, depth }],
      expiredAt: null,
    };
    await this.putBatch(null, record, terms.amountPerChunk << BigInt(depth));
  }

  private async changeBatch(
    id: Buffer,
    paidIn: bigint,
    change: (batch: Batch) => Partial<BatchRecord>,
  ): Promise<void> {
    const before = (await this.batch(id)) as Batch;
    await this.putBatch(before, { ...before, ...change(before) }, paidIn);
  }

  private async putBatch(before: Batch | null, after: BatchRecord, paidIn: bigint): Promise<void> {
    await this.putPricing(rebalanced(await pricingNow(this), before, batchAt(after) as Batch, paidIn));
    await this.trie.writeBytes(CONTRACTS.postage, POSTAGE_SLOTS.batch(after.id), encode(batchRecord, after));
  }

  private putPricing(pricing: Pricing): Promise<void> {
    return this.trie.writeBytes(CONTRACTS.postage, POSTAGE_SLOTS.pricing, encode(pricingRecord, pricing));
  }

  private async putNames(
    token: TokenName,
    { name, symbol }: { name: string; symbol: string },
  ): Promise<void> {
    await this.trie.writeBytes(CONTRACTS[token], TOKEN_SLOTS.name, Buffer.from(name));
    await this.trie.writeBytes(CONTRACTS[token], TOKEN_SLOTS.symbol, Buffer.from(symbol));
  }

  private async putMember(member: Member): Promise<void> {
    const position = this.members.findIndex(({ signer }) => signer.equals(member.signer));
    this.members = position < 0 ? [...this.members, member] : this.members.with(position, member);
    const { index } = this.entry;
    const before = await tenureOf(this, member.signer);
    const tenure = {
      joined: before.joined || index,
      ended: isCurrent(member) ? 0 : index,
      storing: Number(isStoring(member)),
    };
    await this.write('members', MEMBER_SLOTS.tenure(member.signer), tenureWord.pack(tenure));
    await this.add('members', MEMBER_SLOTS.storingCount, BigInt(tenure.storing - before.storing));
    const count = await this.add('members', MEMBER_SLOTS.changeCount, 1n);
    await this.trie.writeBytes(
      CONTRACTS.members,
      MEMBER_SLOTS.change(Number(count) - 1),
      encode(memberChange, { index, member }),
    );
  }

  private write(contract: ContractName, slot: Buffer, value: bigint): Promise<void> {
    return this.trie.write(CONTRACTS[contract], slot, value);
  }

  /** Returns the sum. */
  private async add(contract: ContractName, slot: Buffer, amount: bigint): Promise<bigint> {
    const sum = (await this.read(contract, slot)) + amount;
    await this.write(contract, slot, sum);
    return sum;
  }
}
