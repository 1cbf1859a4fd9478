import type { ClusterParameters, EventOf, LedgerEvent } from '../../events/catalogue.ts';
import { encode } from '../../events/codec.ts';
import { EMPTY } from '../../formats/bytes.ts';
import { orThrow } from '../../refusal.ts';
import { blockAt } from '../../rules/batches.ts';
import { check, checkFounding } from '../../rules/ledger.ts';
import { STATUS_AFTER } from '../../rules/members.ts';
import {
  type Batch,
  batchRecord,
  type Cluster,
  type EntryContext,
  type LedgerState,
  type Member,
  memberRecord,
  type Pricing,
  pricingRecord,
  ruleBroken,
} from '../../rules/state.ts';
import type { RowDraft } from '../../storage/row-draft.ts';
import type { Cursor, Draft } from '../projection.ts';
import { readRow } from '../rows.ts';
import { ADMIN_ROLE, CONTRACTS, MEMBER_SLOTS, POSTAGE_SLOTS, TOKEN_SLOTS } from './contracts.ts';
import type { MemberChange } from './membership.ts';
import { batchVersion, type LedgerRecord, ledgerKeys, ledgerRecord } from './rows.ts';
import { StateTrie } from './state-trie.ts';

export type LedgerBase = { record: LedgerRecord | null; genesis: Buffer; members: readonly Member[] };
export type LedgerChanges = {
  record: LedgerRecord;
  members: MemberChange[];
  batches: Batch[];
  cursor: Cursor;
};

/** The ledger while one entry is applied: what the rules read, and how each event changes it. */
export class LedgerDraft implements Draft<LedgerEvent>, LedgerState {
  members: readonly Member[];
  private record: LedgerRecord | null;
  private readonly trie: StateTrie;
  private readonly changedMembers: MemberChange[] = [];
  private readonly changedBatches: Batch[] = [];

  constructor(
    private readonly rows: RowDraft,
    readonly entry: EntryContext,
    private readonly base: LedgerBase,
    private readonly onCommitted: (changes: LedgerChanges) => void,
  ) {
    this.record = base.record;
    this.members = base.members;
    this.trie = new StateTrie(rows, base.record?.stateRoot ?? null);
  }

  get cluster(): Cluster {
    const { parameters, foundedAt } = this.founded();
    return { ...parameters, foundedAt, genesis: this.base.genesis };
  }

  nonceOf(account: Buffer): Promise<number> {
    return this.trie.nonceOf(account);
  }

  balanceOf(account: Buffer): Promise<bigint> {
    return this.trie.read(CONTRACTS.token, TOKEN_SLOTS.balance(account));
  }

  async batch(id: Buffer): Promise<Batch | null> {
    return (await readRow(this.rows, ledgerKeys.batch(id), batchVersion))?.batch ?? null;
  }

  async pricing(): Promise<Pricing> {
    return this.founded().pricing;
  }

  async apply(event: LedgerEvent): Promise<void> {
    if (this.entry.index === 0) {
      if (this.record || event.type !== 'ClusterFounded') throw ruleBroken('genesis stands first and alone');
      orThrow(checkFounding(this.entry, event.parameters));
      return this.found(event.parameters);
    }
    const sender = orThrow(await check(this, event));
    if (sender) await this.trie.setNonce(sender, (await this.nonceOf(sender)) + 1);
    await this.evolve(event);
  }

  async finish(): Promise<Buffer> {
    this.record = { ...this.founded(), stateRoot: await this.trie.root() };
    this.rows.set(ledgerKeys.ledger, encode(ledgerRecord, this.record));
    return this.record.stateRoot;
  }

  committed(cursor: Cursor): void {
    this.onCommitted({
      record: this.founded(),
      members: this.changedMembers,
      batches: this.changedBatches,
      cursor,
    });
  }

  private async evolve(event: LedgerEvent): Promise<void> {
    switch (event.type) {
      case 'ClusterFounded':
        return;
      case 'MemberJoined':
        return this.putMember({
          signer: event.signer,
          overlay: event.overlay,
          light: event.light,
          status: 'active',
        });
      case 'BatchCreated':
        return this.createBatch(event);
      case 'BatchExpired':
        return this.putBatch({ ...((await this.batch(event.batchId)) as Batch), expired: true });
      default: {
        const member = this.members.find(({ overlay }) => overlay.equals(event.overlay)) as Member;
        return this.putMember({ ...member, status: STATUS_AFTER[event.type] });
      }
    }
  }

  private async found(parameters: ClusterParameters): Promise<void> {
    const { wallet, admin, supply, price } = parameters;
    const pricing: Pricing = { price, sinceBlock: 0, payout: 0n };
    this.record = { parameters, foundedAt: this.entry.time, pricing, stateRoot: EMPTY };
    // As EIP-161 has it, a contract starts at nonce 1.
    for (const contract of Object.values(CONTRACTS)) await this.trie.setNonce(contract, 1);
    await this.trie.write(CONTRACTS.token, TOKEN_SLOTS.totalSupply, supply);
    await this.trie.write(CONTRACTS.token, TOKEN_SLOTS.balance(wallet), supply);
    await this.trie.write(CONTRACTS.token, TOKEN_SLOTS.role(ADMIN_ROLE, admin), 1n);
    await this.trie.writeBytes(CONTRACTS.token, TOKEN_SLOTS.name, Buffer.from('Streamr'));
    await this.trie.writeBytes(CONTRACTS.token, TOKEN_SLOTS.symbol, Buffer.from('DATA'));
    await this.trie.writeBytes(CONTRACTS.postage, POSTAGE_SLOTS.pricing, encode(pricingRecord, pricing));
  }

  private async createBatch(event: EventOf<'BatchCreated'>): Promise<void> {
    const {
      batchId: id,
      payer,
      cost,
      owner,
      depth,
      immutable,
      label,
      amountPerChunk,
      normalisedBalance,
    } = event;
    await this.addToBalance(payer, -cost);
    await this.addToBalance(CONTRACTS.postage, cost);
    const startBlock = blockAt(this.cluster, this.entry.time);
    await this.putBatch({
      id,
      owner,
      depth,
      immutable,
      label,
      amountPerChunk,
      normalisedBalance,
      startBlock,
      expired: false,
    });
  }

  private async addToBalance(account: Buffer, amount: bigint): Promise<void> {
    await this.trie.write(
      CONTRACTS.token,
      TOKEN_SLOTS.balance(account),
      (await this.balanceOf(account)) + amount,
    );
  }

  private async putMember(member: Member): Promise<void> {
    const encoded = encode(memberRecord, member);
    const position = this.members.findIndex(({ signer }) => signer.equals(member.signer));
    this.members = position < 0 ? [...this.members, member] : this.members.with(position, member);
    this.changedMembers.push({ index: this.entry.index, member });
    this.rows.set(ledgerKeys.memberChange(this.entry.index, member.signer), encoded);
    await this.trie.writeBytes(CONTRACTS.members, MEMBER_SLOTS.member(member.signer), encoded);
  }

  private async putBatch(batch: Batch): Promise<void> {
    const before = await this.batch(batch.id);
    const version = encode(batchVersion, { since: this.entry.index, batch });
    if (before) this.rows.set(ledgerKeys.batchDue(before), null);
    if (!batch.expired) this.rows.set(ledgerKeys.batchDue(batch), EMPTY);
    this.rows.set(ledgerKeys.batch(batch.id), version);
    this.rows.set(ledgerKeys.batchHistory(batch.id, this.entry.index), version);
    this.changedBatches.push(batch);
    await this.trie.writeBytes(CONTRACTS.postage, POSTAGE_SLOTS.batch(batch.id), encode(batchRecord, batch));
  }

  private founded(): LedgerRecord {
    if (!this.record) throw ruleBroken('nothing comes before genesis');
    return this.record;
  }
}
