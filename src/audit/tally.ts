import { join } from 'node:path';
import { EMPTY, ZERO_HASH } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import { NO_UPLOAD } from '../formats/swarm/stamp.ts';
import type { Whereabouts } from './findings.ts';
import { Spill } from './spill.ts';

/**
 * What one log says of a chunk or an upload.
 * - `issued` and `stored` are events about a chunk, and `arriving` is one just after the log's end.
 * - `held` and `lost` are how a member's log leaves the chunk. `moving` is a hand-over to other members.
 * - `ended` is an upload's end in the stamps log, and `settled` in a node's.
 * - `erased` is the erasure of a chunk's stamps in the stamps log, and `voided` in a node's.
 * - `exported` is a chunk whose bytes an export has.
 */
const KINDS = [
  'issued',
  'stored',
  'held',
  'lost',
  'arriving',
  'moving',
  'exported',
  'ended',
  'settled',
  'erased',
  'voided',
] as const;
export type FactKind = (typeof KINDS)[number];

/**
 * `number` is a slot's position, how an upload ended, a hand-over's time in seconds, or an erasure's mark. `run` names what must
 * complete for a slot to count.
 */
export type Fact = {
  kind: FactKind;
  address: Buffer;
  batchId: Buffer;
  run: Buffer;
  number: number;
  log: string;
  index: number;
  signer: Buffer;
};

// address [32] | batch [32] | number [4] | kind [1] | run [16] | log [4] | index [6] | signer [20]
const [BATCH, NUMBER, KIND, RUN, LOG, INDEX, SIGNER, RECORD_BYTES] = [32, 64, 68, 69, 85, 89, 95, 115];

const NONE: readonly number[] = [];

/** All that the logs say of one address. Most addresses are in order, so facts are decoded only on request. */
export class Dossier {
  /** Its records' offsets, by kind. */
  private readonly kinds: (number[] | undefined)[] = new Array(KINDS.length);

  constructor(
    private readonly records: Buffer,
    private readonly first: number,
    private readonly logs: string[],
  ) {}

  isAbout(offset: number): boolean {
    return agree(this.records, this.first, offset, 0, BATCH);
  }

  add(offset: number): void {
    const kind = this.records[offset + KIND] as number;
    const offsets = this.kinds[kind];
    if (offsets) offsets.push(offset);
    else this.kinds[kind] = [offset];
  }

  count(kind: FactKind): number {
    return this.of(kind).length;
  }

  /**
   * How many members have the bytes. A member's `held` facts, one for each stamp reference, come one after
   * another.
   */
  holders(): number {
    let count = -this.count('lost');
    let lastLog = -1;
    for (const offset of this.of('held')) {
      const log = this.records.readUInt32BE(offset + LOG);
      if (log !== lastLog) count++;
      lastLog = log;
    }
    return count;
  }

  facts(kind: FactKind): Fact[] {
    return this.of(kind).map((offset) => this.factAt(offset));
  }

  /** Those of one kind that no fact of the other kind matches in batch and number. */
  unmatched(kind: FactKind, other: FactKind): Fact[] {
    const facts: Fact[] = [];
    for (const offset of this.of(kind)) if (!this.isMatched(offset, other)) facts.push(this.factAt(offset));
    return facts;
  }

  private isMatched(offset: number, kind: FactKind): boolean {
    for (const rival of this.of(kind)) if (agree(this.records, offset, rival, BATCH, KIND)) return true;
    return false;
  }

  private of(kind: FactKind): readonly number[] {
    return this.kinds[KINDS.indexOf(kind)] ?? NONE;
  }

  private factAt(offset: number): Fact {
    const record = this.records.subarray(offset, offset + RECORD_BYTES);
    return {
      kind: at(KINDS, at(record, KIND)),
      address: record.subarray(0, BATCH),
      batchId: record.subarray(BATCH, NUMBER),
      number: record.readUInt32BE(NUMBER),
      run: record.subarray(RUN, LOG),
      log: at(this.logs, record.readUInt32BE(LOG)),
      index: record.readUIntBE(INDEX, 6),
      signer: record.subarray(SIGNER),
    };
  }
}

/** Brings together what different logs say of each chunk, by way of the disk. */
export class Tally {
  private readonly spill: Spill;
  private readonly logs: string[] = [];

  constructor(directory: string) {
    this.spill = new Spill(join(directory, 'tally'), RECORD_BYTES);
  }

  /** The result notes one such fact for each address that it is given. */
  noting(
    kind: FactKind,
    { log, index, signer }: Whereabouts,
    batchId = ZERO_HASH,
    run = NO_UPLOAD,
  ): (address: Buffer, number?: number) => void {
    if (!this.logs.includes(log)) this.logs.push(log);
    const record = Buffer.alloc(RECORD_BYTES);
    record.set(batchId, BATCH);
    record[KIND] = KINDS.indexOf(kind);
    record.set(run, RUN);
    record.writeUInt32BE(this.logs.indexOf(log), LOG);
    record.writeUIntBE(index, INDEX, 6);
    record.set(signer ?? EMPTY, SIGNER);
    return (address, number = 0) => {
      record.set(address);
      record.writeUInt32BE(number, NUMBER);
      this.spill.add(record);
    };
  }

  async *dossiers(): AsyncGenerator<Dossier[]> {
    for await (const records of this.spill.groups()) {
      // Keyed by a few bytes of the address, as a string for each costs more. Only a clash takes the string.
      const dossiers = new Map<number | string, Dossier>();
      for (let offset = 0; offset < records.length; offset += RECORD_BYTES) {
        let key: number | string = records.readInt32BE(offset + BATCH - 4) >> 2;
        let dossier = dossiers.get(key);
        if (dossier && !dossier.isAbout(offset)) {
          key = records.toString('latin1', offset, offset + BATCH);
          dossier = dossiers.get(key);
        }
        if (!dossier) {
          dossier = new Dossier(records, offset, this.logs);
          dossiers.set(key, dossier);
        }
        dossier.add(offset);
      }
      yield [...dossiers.values()];
    }
  }
}

/**
 * Whether two records have the same bytes from `start` to `end`. A loop beats the call into `Buffer.compare`.
 */
function agree(records: Buffer, one: number, other: number, start: number, end: number): boolean {
  for (let index = start; index < end; index++)
    if (records[one + index] !== records[other + index]) return false;
  return true;
}
