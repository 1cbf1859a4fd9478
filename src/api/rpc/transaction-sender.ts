import { setTimeout as delay } from 'node:timers/promises';
import { mapKey } from '../../base/bytes.ts';
import { at } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { COMMANDS_PER_REQUEST_MAX, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { type SignedCommand, TRANSACTION_BYTES_MAX, transactionHash } from '../../events/commands.ts';
import type { Services } from '../../node/services.ts';
import { authenticate } from '../../rules/ledger/commands.ts';

type Waiting = { signed: SignedCommand; resolve(): void; reject(error: unknown): void };

/** ethers answers a repeated question from its cache for 250 ms. */
const CLIENT_CACHE_MS = 260;
const NONCE_QUERIES_MAX = 10_000;
/** There is no pool, but a transaction waits this long for the ones before it to arrive. */
const NONCE_GAP_WAITS_MS = [20, 80, 300, 600];
const REQUEST_BYTES_MAX = 200 * 1024;

/** Takes raw transactions to the validator, those of one turn of the event loop together. */
export class TransactionSender {
  private waiting: Waiting[] = [];
  private waitingBytes = 0;
  private readonly nonceQueriedAt = new Map<string, number>();

  constructor(private readonly services: Services) {}

  noteNonceQuery(account: Buffer): void {
    if (this.nonceQueriedAt.size >= NONCE_QUERIES_MAX) this.nonceQueriedAt.clear();
    this.nonceQueriedAt.set(mapKey(account), performance.now());
  }

  /** Resolves with the hash once the transaction is durable. */
  async send(raw: Buffer): Promise<Buffer> {
    if (raw.length > TRANSACTION_BYTES_MAX) {
      throw new Refusal(
        'too_large',
        `A transaction has at most ${TRANSACTION_BYTES_MAX} bytes. Contracts cannot be deployed: Skep runs no EVM.`,
      );
    }
    const signed: SignedCommand = { type: 'Ethereum', raw };
    for (let attempt = 0; ; attempt++) {
      try {
        await this.submit(signed, raw.length);
        break;
      } catch (error) {
        if (!isRefusal(error, 'nonce_too_high') || attempt === NONCE_GAP_WAITS_MS.length) throw error;
        await delay(at(NONCE_GAP_WAITS_MS, attempt));
      }
    }
    await this.outlastCachedNonce(signed);
    return transactionHash(signed);
  }

  /** Otherwise a client that sends its next transaction at once would give it the same nonce. */
  private async outlastCachedNonce(signed: SignedCommand): Promise<void> {
    const now = performance.now();
    for (const [account, queriedAt] of this.nonceQueriedAt)
      if (now - queriedAt > CLIENT_CACHE_MS) this.nonceQueriedAt.delete(account);
    if (this.nonceQueriedAt.size === 0) return;
    const queriedAt = this.nonceQueriedAt.get(
      mapKey(authenticate(this.services.ledger.genesis, signed).sender),
    );
    if (queriedAt !== undefined) await delay(queriedAt + CLIENT_CACHE_MS - now);
  }

  private submit(signed: SignedCommand, size: number): Promise<void> {
    if (this.waiting.length >= COMMANDS_PER_REQUEST_MAX || this.waitingBytes + size > REQUEST_BYTES_MAX)
      void this.flush();
    if (this.waiting.length === 0) setImmediate(() => void this.flush());
    this.waitingBytes += size;
    return new Promise((resolve, reject) => this.waiting.push({ signed, resolve, reject }));
  }

  private async flush(): Promise<void> {
    const group = this.waiting.splice(0);
    this.waitingBytes = 0;
    if (group.length === 0) return;
    try {
      const { refusals } = await this.services.messenger.ask(VALIDATOR.commands, {
        signed: group.map(({ signed }) => signed),
      });
      for (const [index, { resolve, reject }] of group.entries()) {
        const refusal = at(refusals, index);
        if (refusal) reject(Refusal.revive(refusal.reason, refusal.message, refusal.revertData ?? undefined));
        else resolve();
      }
    } catch (error) {
      for (const { reject } of group) reject(error);
    }
  }
}
