import { createReadStream, fstatSync, statSync, writeSync } from 'node:fs';
import type { Readable } from 'node:stream';
import { isatty } from 'node:tty';
import { codeOf, Refusal } from '../../base/refusal.ts';
import { fileProblem } from '../../base/text/user-files.ts';

/** Output was lost. The command exits with 1, whatever else it has done. */
export class OutputFailed extends Refusal {
  constructor(message: string, options?: ErrorOptions) {
    super('bad_configuration', message, options);
  }
}

/** Standard output or standard error. Each write is whole, or its failure is remembered. */
class StandardStream {
  #isDirect: boolean | undefined;
  #readerLeft = false;
  #failure: OutputFailed | undefined;
  #lastWrite: Promise<void> = Promise.resolve();

  constructor(
    private readonly descriptor: 1 | 2,
    private readonly name: string,
  ) {}

  /**
   * Starts a write and never throws: `flush` reports a failure. `done` is a sentence for the error
   * message, which says what the command has done although its output is lost.
   */
  send(data: string | Uint8Array, done?: string): void {
    if (this.#failure || this.#readerLeft) return;
    const fail = (cause: unknown): void => this.#fail(cause, done);
    if (this.#writesDirectly()) {
      try {
        writeWhole(this.descriptor, typeof data === 'string' ? Buffer.from(data) : data);
      } catch (cause) {
        fail(cause);
      }
    } else {
      this.#lastWrite = new Promise((resolve) => {
        this.#stream.write(data, (cause) => resolve(cause ? fail(cause) : undefined));
      });
    }
  }

  /** Waits for all that was sent, and throws if any was lost. False once the reader of a pipe has left. */
  async flush(): Promise<boolean> {
    await this.#lastWrite;
    if (this.#failure) throw this.#failure;
    return !this.#readerLeft;
  }

  /** `send`, and then `flush`. */
  write(data: string | Uint8Array, done?: string): Promise<boolean> {
    this.send(data, done);
    return this.flush();
  }

  /** Copies at the reader's pace, and stops early if the reader leaves. */
  async writeAll(pieces: AsyncIterable<Uint8Array>): Promise<void> {
    for await (const piece of pieces) if (!(await this.write(piece))) return;
  }

  get #stream(): NodeJS.WriteStream {
    return this.descriptor === 1 ? process.stdout : process.stderr;
  }

  /** Node's own stream ignores a short write to a file, so it is used only for pipes and terminals. */
  #writesDirectly(): boolean {
    if (this.#isDirect === undefined) {
      const stats = fstatSync(this.descriptor);
      this.#isDirect = !(stats.isFIFO() || stats.isSocket() || isatty(this.descriptor));
      // Each write's callback gets its error. Without a listener, the same error would end the process.
      this.#stream.on('error', () => {});
    }
    return this.#isDirect;
  }

  #fail(cause: unknown, done: string | undefined): void {
    // A reader such as `head` leaves once it has all that it wants.
    if (codeOf(cause) === 'EPIPE' || codeOf(cause) === 'ECONNRESET') this.#readerLeft = true;
    if (this.#readerLeft) return;
    const problem = `Cannot write to ${this.name}: ${fileProblem(cause)}.`;
    this.#failure ??= new OutputFailed(`${problem} ${done ?? 'The output is incomplete.'}`, { cause });
  }
}

export const standardOutput = new StandardStream(1, 'standard output');
export const standardError = new StandardStream(2, 'standard error');

/** Node would present a folder or a block device as empty input. */
export function openStandardInput(highWaterMark?: number): Readable {
  const stats = fstatSync(0);
  return stats.isDirectory() || stats.isBlockDevice()
    ? createReadStream('', { fd: 0, highWaterMark })
    : process.stdin;
}

/** True for "-" and for any other name of standard output, such as /dev/stdout. */
export function isStandardOutput(path: string): boolean {
  if (path === '-') return true;
  try {
    const [named, actual] = [statSync(path, { bigint: true }), fstatSync(1, { bigint: true })];
    return named.ino !== 0n && named.ino === actual.ino && named.dev === actual.dev;
  } catch {
    // Whoever opens the path reports what is wrong with it.
    return false;
  }
}

function writeWhole(descriptor: number, bytes: Uint8Array): void {
  let offset = 0;
  do offset += writeSync(descriptor, bytes, offset);
  while (offset < bytes.length);
}
