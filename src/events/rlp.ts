import { at } from '../collections.ts';
import { EMPTY } from '../formats/bytes.ts';
import { Refusal } from '../refusal.ts';

// @ethereumjs/rlp recurses without limit, cannot say where it failed, and copies every item once for
// each list around it. Here a schema leads the reading, and bytes are copied once.

const STRING_BASE = 0x80;
const LIST_BASE = 0xc0;
const SHORT_LENGTH_MAX = 55;
const LENGTH_BYTES_MAX = 6;

/** A fault in encoded data. Each enclosing codec adds its field's name on the way out. */
export class DecodeError extends Refusal {
  constructor(
    readonly problem: string,
    readonly path = '',
  ) {
    super('malformed', `Field ${path.replace(/^\./, '')} ${problem}.`);
  }

  static within(step: string, error: unknown): unknown {
    return error instanceof DecodeError ? new DecodeError(error.problem, step + error.path) : error;
  }
}

/** Reads consecutive RLP items as views of the input, and accepts only their canonical form. */
export class RlpReader {
  private offset = 0;

  constructor(private readonly bytes: Buffer) {}

  get done(): boolean {
    return this.offset === this.bytes.length;
  }

  string(): Buffer {
    const first = this.peek();
    if (first >= LIST_BASE) throw new DecodeError('is nested too deeply: it is a list where bytes belong');
    if (first < STRING_BASE) return this.take(1);
    const content = this.content(STRING_BASE);
    if (content.length === 1 && content.readUInt8(0) < STRING_BASE) {
      throw new DecodeError('is not canonical: a byte below 0x80 stands for itself');
    }
    return content;
  }

  list(): RlpReader {
    if (this.peek() < LIST_BASE) throw new DecodeError('holds bytes where a list belongs');
    return new RlpReader(this.content(LIST_BASE));
  }

  end(): void {
    if (!this.done) throw new DecodeError(`has ${this.bytes.length - this.offset} trailing bytes`);
  }

  private peek(): number {
    if (this.done) throw new DecodeError('is missing');
    return this.bytes.readUInt8(this.offset);
  }

  private content(base: number): Buffer {
    const short = this.bytes.readUInt8(this.offset++) - base;
    if (short <= SHORT_LENGTH_MAX) return this.take(short);
    const digits = this.take(short - SHORT_LENGTH_MAX);
    if (digits[0] === 0) throw new DecodeError('is not canonical: its length has a leading zero');
    if (digits.length > LENGTH_BYTES_MAX) throw new DecodeError('is truncated: its length is impossible');
    const length = digits.readUIntBE(0, digits.length);
    if (length <= SHORT_LENGTH_MAX) throw new DecodeError('is not canonical: a short length in long form');
    return this.take(length);
  }

  private take(length: number): Buffer {
    const left = this.bytes.length - this.offset;
    if (length > left) throw new DecodeError(`is truncated: it needs ${length} bytes and ${left} are left`);
    this.offset += length;
    return this.bytes.subarray(this.offset - length, this.offset);
  }
}

/** `pieces` are one string, so that a frame's payloads need not be joined first. */
export type RlpItem = Buffer | number | bigint | RlpItem[] | { pieces: readonly Buffer[] };

export function writeRlp(root: RlpItem): Buffer {
  const parts: Buffer[] = [];
  /** Returns the length of what it added. */
  function add(item: RlpItem): number {
    const headerIndex = parts.push(EMPTY) - 1;
    let length = 0;
    if (Array.isArray(item)) {
      for (const child of item) length += add(child);
    } else {
      const pieces =
        typeof item !== 'object' ? [bigEndian(item)] : Buffer.isBuffer(item) ? [item] : item.pieces;
      for (const piece of pieces) length += piece.length;
      parts.push(...pieces);
      if (length === 1 && pieces.some((piece) => (piece[0] ?? STRING_BASE) < STRING_BASE)) return 1;
    }
    const header = headerOf(Array.isArray(item) ? LIST_BASE : STRING_BASE, length);
    parts[headerIndex] = header;
    return header.length + length;
  }
  const length = add(root);
  return Buffer.concat(parts, length);
}

const SINGLE_BYTES = Array.from({ length: 256 }, (_, byte) => Buffer.of(byte));

function headerOf(base: number, length: number): Buffer {
  if (length <= SHORT_LENGTH_MAX) return at(SINGLE_BYTES, base + length);
  const digits = bigEndian(length);
  return Buffer.concat([at(SINGLE_BYTES, base + SHORT_LENGTH_MAX + digits.length), digits]);
}

function bigEndian(value: number | bigint): Buffer {
  if (value < 256) return value > 0 ? at(SINGLE_BYTES, Number(value)) : EMPTY;
  const digits = value.toString(16);
  return Buffer.from(digits.length % 2 === 0 ? digits : `0${digits}`, 'hex');
}
