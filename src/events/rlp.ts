import { Refusal } from '../refusal.ts';

// @ethereumjs/rlp encodes for us. Its decoder recurses without limit, copies every item and cannot say
// where it failed, so decoding walks the bytes here, led by a schema.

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
