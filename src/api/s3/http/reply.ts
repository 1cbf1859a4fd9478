import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Refusal } from '../../../base/refusal.ts';
import { counted } from '../../../base/text/quantities.ts';
import { reuseReadBuffer } from '../../../storage/read-buffers.ts';
import { drainRefused } from '../../http/listening.ts';
import { XML_DECLARATION } from '../xml/writer.ts';
import type { HeaderValues, S3Error } from './errors.ts';
import { errorXml } from './errors.ts';

/**
 * What an operation answers. `xml` is a root element. If it is a promise that takes long, the status goes out first.
 * `content` has the length that the headers give.
 */
export type Answer = {
  status?: number;
  headers?: HeaderValues;
  xml?: string | Promise<string>;
  content?: AsyncGenerator<Buffer> | undefined;
};

/** Well within the minute after which proxies and clients give up. */
const SILENCE_MS_MAX = 5000;
/** So much may wait in the socket's queue before the next piece is read. */
const UNSENT_BYTES_MAX = 256 * 1024;

/** Whatever is served runs without an origin, also if a proxy puts it under the console's. */
const SAFE_HEADERS = {
  Server: 'Skep',
  'X-Content-Type-Options': 'nosniff',
  'Content-Security-Policy': 'sandbox',
};

export function newRequestId(): string {
  return randomUUID();
}

/** The answer to one request. Header names keep their case, since Fluent Bit looks for `ETag` letter by letter. */
export class Reply {
  readonly requestId = newRequestId();
  private isContinueOwed: boolean;
  private isKeptAlive = false;

  constructor(
    readonly request: IncomingMessage,
    readonly raw: ServerResponse,
  ) {
    this.isContinueOwed = request.headers.expect?.toLowerCase() === '100-continue';
  }

  /** Asks for the body. After a refusal without this, Node closes the connection. */
  writeContinue(): void {
    if (this.isContinueOwed) this.raw.writeContinue();
    this.isContinueOwed = false;
  }

  async send({ status = 200, headers = {}, xml, content }: Answer): Promise<void> {
    this.writeContinue();
    if (content) return this.stream(status, headers, content);
    if (xml !== undefined)
      return this.endWithXml(
        status,
        headers,
        typeof xml === 'string' ? xml : await this.keepAlive(headers, xml),
      );
    const hasNoBody = status === 204 || status === 304 || this.request.method === 'HEAD';
    this.writeHead(status, hasNoBody ? headers : { ...headers, 'Content-Length': 0 }).end();
  }

  refuse(error: S3Error): void {
    // Once an object's status is out, a failure can only cut the connection.
    if (this.raw.headersSent && !this.isKeptAlive) return void this.raw.destroy();
    drainRefused(this.request);
    this.endWithXml(
      error.status,
      { ...error.headers, 'Retry-After': error.status === 503 ? 1 : null },
      errorXml(error, this.requestId),
    );
  }

  /** As S3 does for a long copy, it sends 200 and blanks, and clients look for an error in what follows. */
  private keepAlive(headers: HeaderValues, work: Promise<string>): Promise<string> {
    const blanks = setInterval(() => {
      if (!this.isKeptAlive) this.writeHead(200, { ...headers, 'Content-Type': 'application/xml' });
      this.raw.write(Buffer.from(this.isKeptAlive ? ' ' : XML_DECLARATION));
      this.isKeptAlive = true;
    }, SILENCE_MS_MAX);
    return work.finally(() => clearInterval(blanks));
  }

  private endWithXml(status: number, headers: HeaderValues, xml: string): void {
    const body = Buffer.from(this.isKeptAlive ? xml : XML_DECLARATION + xml);
    if (!this.isKeptAlive)
      this.writeHead(status, {
        ...headers,
        'Content-Type': 'application/xml',
        'Content-Length': body.length,
      });
    this.raw.end(body);
  }

  /** The first piece is read before the status goes out, so that most failures are still an error of their own. */
  private async stream(
    status: number,
    headers: HeaderValues,
    content: AsyncGenerator<Buffer>,
  ): Promise<void> {
    const { raw } = this;
    let unsent = Number(headers['Content-Length']);
    for await (const piece of content) {
      if (raw.destroyed) return;
      if (!raw.headersSent) this.writeHead(status, headers);
      unsent -= piece.length;
      // Each piece comes from a read of its own, whose memory is free once the socket has taken it.
      raw[unsent > 0 ? 'write' : 'end'](piece, () => reuseReadBuffer(piece));
      if (unsent <= 0) return;
      if (raw.writableLength > UNSENT_BYTES_MAX) await this.drained();
    }
    throw new Refusal(
      'internal',
      `The object's content ends ${counted(unsent, 'byte')} before its size. Run "skep audit".`,
    );
  }

  private drained(): Promise<void> {
    const { raw } = this;
    return new Promise((resolve) => {
      const settle = (): void => {
        raw.off('drain', settle).off('close', settle);
        resolve();
      };
      raw.on('drain', settle).on('close', settle);
    });
  }

  /** Text goes out as its UTF-8 bytes. Node would mangle those in a Content-Disposition that follows the length. */
  private writeHead(status: number, { 'Content-Length': length, ...headers }: HeaderValues): ServerResponse {
    const all: Record<string, string | number> = { ...SAFE_HEADERS, 'x-amz-request-id': this.requestId };
    for (const [name, value] of Object.entries({ ...headers, 'Content-Length': length })) {
      if (value === null || value === undefined) continue;
      all[name] =
        typeof value === 'string' && /[^ -~]/.test(value) ? Buffer.from(value).toString('latin1') : value;
    }
    return this.raw.writeHead(status, all);
  }
}
