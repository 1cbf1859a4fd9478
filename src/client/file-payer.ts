import { isRefusal, messageOf, Refusal } from '../base/refusal.ts';
import { formatDuration } from '../base/text/quantities.ts';
import type { BatchReport, ChainState } from './batch-choice.ts';
import {
  type BatchTiming,
  batchesThatLast,
  type Coding,
  cheapestPayment,
  type Need,
  type NewBatch,
  PROMISED_DURATION_MS,
  sharedSalt,
  suitableBatch,
  type TopUp,
  timeLeftMs,
  topUpFor,
} from './batch-choice.ts';

/** How a client reads and pays for the wallet's batches. */
export type BatchMarket = {
  list(): Promise<BatchReport[]>;
  get(batchId: string): Promise<BatchReport>;
  chainState(): Promise<ChainState>;
  /** Without a salt, the batch gets a random id. */
  buy(purchase: NewBatch, salt?: Buffer): Promise<BatchReport>;
  topUp(topUp: TopUp): Promise<void>;
};

/** `bytes` is undefined for a stream of unknown length. A named `batch` is used as it is. */
export type PaymentTerms = Coding & {
  bytes?: number | undefined;
  durationMs?: number | undefined;
  batch?: string | undefined;
};

/** `paidMs` is how long the file is paid for from now, at today's price. */
export type PaidUpload = { reference: string; batch: BatchReport; paidMs: number; wasToppedUp: boolean };

type Choice = { batch: BatchReport; wasToppedUp: boolean };

const STREAM_BYTES_ASSUMED = 2 ** 29;
/** Larger files that are stored at the same time could overfill a new batch that they shared. */
const SHARED_BYTES_MAX = 2 ** 26;
const SHARED_PURCHASES_MAX = 3;

/** Has each file paid for at least as long as was asked, and not for many times as long. */
export class FilePayer {
  private timing: BatchTiming | undefined;
  private lastPayment: Promise<unknown> = Promise.resolve();

  constructor(private readonly market: BatchMarket) {}

  /** `upload` stores the file in the batch that it is given, and resolves with the reference. */
  async store(terms: PaymentTerms, upload: (batchId: string) => Promise<string>): Promise<PaidUpload> {
    const choice = await this.choose(terms);
    const [timing, chosenAt] = [await this.knownTiming(), performance.now()];
    const reference = await upload(choice.batch.batchID);
    const paidMs = Math.max(0, timeLeftMs(choice.batch, timing) - (performance.now() - chosenAt));
    const durationMs = terms.durationMs ?? PROMISED_DURATION_MS;
    if (terms.batch || paidMs >= durationMs) return { reference, ...choice, paidMs };

    // The duration counts from the end of the upload, which has used up the batch's time to spare.
    const { batchID } = choice.batch;
    const extended = await this.inTurn(() => this.extend(batchID, durationMs)).catch((cause) => {
      if (!isRefusal(cause)) throw cause;
      const problem = `The file is stored as ${reference}, but paid only for ${formatDuration(paidMs / 1000)}, because the batch ${batchID} could not be topped up.`;
      throw new Refusal(cause.reason, `${problem} ${messageOf(cause)}`, { cause });
    });
    return { reference, ...extended, paidMs: timeLeftMs(extended.batch, timing) };
  }

  async choose({ bytes, durationMs, batch, ...coding }: PaymentTerms): Promise<Choice> {
    requireAmount('size', bytes, 'bytes');
    requireAmount('duration', durationMs, 'milliseconds');
    if (batch) return { batch: await this.namedBatch(batch, durationMs), wasToppedUp: false };
    const need = {
      ...coding,
      bytes: bytes ?? STREAM_BYTES_ASSUMED,
      durationMs: durationMs ?? PROMISED_DURATION_MS,
    };
    const [batches, timing] = await Promise.all([this.market.list(), this.knownTiming()]);
    const found = suitableBatch(batches, need, timing);
    if (found) return { batch: found, wasToppedUp: false };
    if ((bytes ?? 0) > SHARED_BYTES_MAX) return this.pay(batches, need, 0);
    return this.inTurn(async () => this.pay(await this.market.list(), need, SHARED_PURCHASES_MAX));
  }

  private async namedBatch(batchId: string, durationMs = 0): Promise<BatchReport> {
    const [batch, timing] = await Promise.all([this.market.get(batchId), this.knownTiming()]);
    if (timeLeftMs(batch, timing) >= durationMs) return batch;
    throw new Refusal(
      'batch_not_usable',
      `The batch ${batch.batchID} has ${formatDuration(batch.batchTTL)} left, which is less than the duration that was asked for. Top it up, or name no batch.`,
    );
  }

  /** While `sharedTries` last, a new batch is one that other clients may be buying at the same moment. */
  private async pay(batches: BatchReport[], need: Need, sharedTries: number): Promise<Choice> {
    const chain = await this.market.chainState();
    const found = suitableBatch(batches, need, chain);
    if (found) return { batch: found, wasToppedUp: false };
    const payment = cheapestPayment(batches, need, chain);
    try {
      if (payment.kind === 'topUp') return await this.topUp(payment);
      const salt = sharedTries > 0 ? sharedSalt(batches, payment) : undefined;
      return { batch: await this.market.buy(payment, salt), wasToppedUp: false };
    } catch (cause) {
      if (isRefusal(cause, 'batch_exists') && sharedTries > 0)
        return this.pay(await this.market.list(), need, sharedTries - 1);
      if (!isRefusal(cause, 'out_of_funds')) throw cause;
      // A batch that lasts far longer keeps the promise too, and is already paid for.
      const [longer] = batchesThatLast(batches, need, chain);
      if (longer) return { batch: longer, wasToppedUp: false };
      const problem = `No batch can keep this for ${formatDuration(need.durationMs / 1000)}, and none can be paid for.`;
      const remedy = 'Add tokens, ask for a shorter duration, or name a batch.';
      throw new Refusal('out_of_funds', `${problem} ${cause.message} ${remedy}`, { cause });
    }
  }

  private async extend(batchId: string, durationMs: number): Promise<Choice> {
    const [batch, chain] = await Promise.all([this.market.get(batchId), this.market.chainState()]);
    if (timeLeftMs(batch, chain) >= durationMs) return { batch, wasToppedUp: false };
    return this.topUp(topUpFor(batch, durationMs, chain));
  }

  private async topUp(topUp: TopUp): Promise<Choice> {
    await this.market.topUp(topUp);
    return { batch: await this.market.get(topUp.batch.batchID), wasToppedUp: true };
  }

  /** Payments go one at a time, so that files which are stored together can use what the first paid for. */
  private inTurn(payment: () => Promise<Choice>): Promise<Choice> {
    const result = this.lastPayment.then(payment);
    this.lastPayment = result.catch(() => {});
    return result;
  }

  /** The genesis fixes it, so it is asked for once. */
  private async knownTiming(): Promise<BatchTiming> {
    this.timing ??= await this.market.chainState();
    return this.timing;
  }
}

/** The ISO time at which a payment ends, to the second. A batch can outlast the years that it can show. */
export function timeAfter(now: number, paidMs: number): string {
  const time = Math.min(now + paidMs, Date.UTC(9999, 11, 31));
  return new Date(time).toISOString().replace(/\.\d+Z$/, 'Z');
}

function requireAmount(name: string, value: number | undefined, unit: string): void {
  if (value === undefined || (Number.isFinite(value) && value >= 0)) return;
  throw new Refusal('malformed', `The ${name} ${String(value)} is not valid. Give a number of ${unit}.`);
}
