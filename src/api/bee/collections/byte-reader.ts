import { EMPTY } from '../../../base/bytes.ts';
import { collect } from '../../../base/collections.ts';

/** Reads exact amounts, or up to a delimiter, from pieces of any size. */
export class ByteReader {
  offset = 0;
  private rest = EMPTY;

  /** `endedEarly` makes the error for a body that ends before what was asked for. */
  constructor(
    private readonly pieces: AsyncIterator<Buffer>,
    private readonly endedEarly: (offset: number) => Error,
  ) {}

  async isAtEnd(): Promise<boolean> {
    while (this.rest.length === 0) if (!(await this.takeMore())) return true;
    return false;
  }

  async *stream(length: number): AsyncGenerator<Buffer> {
    for (const end = this.offset + length; this.offset < end; ) {
      if (await this.isAtEnd()) throw this.endedEarly(this.offset);
      yield this.advance(end - this.offset);
    }
  }

  /** The bytes before the next delimiter, which is left unread. */
  async *streamUntil(delimiter: Buffer): AsyncGenerator<Buffer> {
    for (;;) {
      const found = this.rest.indexOf(delimiter);
      // The last bytes may be the start of a delimiter that the next piece completes.
      const length = found >= 0 ? found : this.rest.length - delimiter.length + 1;
      if (length > 0) yield this.advance(length);
      if (found >= 0) return;
      if (!(await this.takeMore())) throw this.endedEarly(this.offset + this.rest.length);
    }
  }

  async *streamRest(): AsyncGenerator<Buffer> {
    while (!(await this.isAtEnd())) yield this.advance(this.rest.length);
  }

  async read(length: number): Promise<Buffer> {
    return Buffer.concat(await collect(this.stream(length)));
  }

  async startsWith(bytes: Buffer): Promise<boolean> {
    while (this.rest.length < bytes.length) if (!(await this.takeMore())) return false;
    return this.rest.subarray(0, bytes.length).equals(bytes);
  }

  async skipTo(offset: number): Promise<void> {
    for await (const _ of this.stream(offset - this.offset));
  }

  private advance(lengthMax: number): Buffer {
    const piece = this.rest.subarray(0, lengthMax);
    this.rest = this.rest.subarray(piece.length);
    this.offset += piece.length;
    return piece;
  }

  private async takeMore(): Promise<boolean> {
    const { done, value } = await this.pieces.next();
    if (!done) this.rest = this.rest.length === 0 ? value : Buffer.concat([this.rest, value]);
    return !done;
  }
}
