import { at } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';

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

  /** A number from 0 to 127, which most are. It is null, and nothing is read, before any other item. */
  smallNumber(): number | null {
    const first = this.peek();
    if (first === 0 || first > STRING_BASE) return null;
    this.offset++;
    return first % STRING_BASE;
  }

  list(): RlpReader {
    if (this.peek() < LIST_BASE) throw new DecodeError('holds bytes where a list belongs');
    return new RlpReader(this.content(LIST_BASE));
  }

  /** How many items the next list has. It stays unread. */
  peekListLength(): number {
    const items = new RlpReader(this.bytes.subarray(this.offset)).list();
    let count = 0;
    for (; !items.done; count++) {
      if (items.peek() < LIST_BASE) items.string();
      else items.list();
    }
    return count;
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

/** Measures first, and then writes from the end, so that an item's length is known when its header is due. */
export function writeRlp(root: RlpItem): Buffer {
  const bytes = Buffer.allocUnsafe(sizeOf(root));
  writeBefore(bytes, bytes.length, root);
  return bytes;
}

function sizeOf(item: RlpItem): number {
  if (typeof item === 'number') return item < STRING_BASE ? 1 : 1 + digitsIn(item);
  if (typeof item === 'bigint') return sizeOf(bigEndian(item));
  let length = 0;
  if (Array.isArray(item)) for (const child of item) length += sizeOf(child);
  else if (item instanceof Uint8Array) length = item.length;
  else for (const piece of item.pieces) length += piece.length;
  if (length === 1 && standsForItself(item)) return 1;
  return length + (length <= SHORT_LENGTH_MAX ? 1 : 1 + digitsIn(length));
}

/** Returns where the item starts. */
function writeBefore(bytes: Buffer, end: number, item: RlpItem): number {
  if (typeof item === 'bigint') return writeBefore(bytes, end, bigEndian(item));
  let start = end;
  if (typeof item === 'number') {
    start = writeDigits(bytes, end, item);
  } else if (Array.isArray(item)) {
    for (let index = item.length - 1; index >= 0; index--) start = writeBefore(bytes, start, at(item, index));
    return writeHeader(bytes, start, LIST_BASE, end - start);
  } else if (item instanceof Uint8Array) {
    start -= item.length;
    bytes.set(item, start);
  } else {
    for (const piece of item.pieces.toReversed()) {
      start -= piece.length;
      bytes.set(piece, start);
    }
  }
  if (end - start === 1 && at(bytes, start) < STRING_BASE) return start;
  return writeHeader(bytes, start, STRING_BASE, end - start);
}

/** For an item of one byte. */
function standsForItself(item: Exclude<RlpItem, number | bigint>): boolean {
  if (Array.isArray(item)) return false;
  return at(item instanceof Uint8Array ? item : Buffer.concat(item.pieces), 0) < STRING_BASE;
}

function writeHeader(bytes: Buffer, end: number, base: number, length: number): number {
  const start = length <= SHORT_LENGTH_MAX ? end : writeDigits(bytes, end, length);
  bytes[start - 1] = base + (start === end ? length : SHORT_LENGTH_MAX + end - start);
  return start - 1;
}

function writeDigits(bytes: Buffer, end: number, value: number): number {
  let start = end;
  for (let rest = value; rest > 0; rest = Math.floor(rest / 256)) bytes[--start] = rest % 256;
  return start;
}

function digitsIn(value: number): number {
  let count = 0;
  for (let rest = value; rest > 0; rest = Math.floor(rest / 256)) count++;
  return count;
}

function bigEndian(value: bigint): Buffer {
  const digits = value === 0n ? '' : value.toString(16);
  return Buffer.from(digits.length % 2 === 0 ? digits : `0${digits}`, 'hex');
}
