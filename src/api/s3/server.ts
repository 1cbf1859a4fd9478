import { once } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { Duplex } from 'node:stream';
import type { Logger } from 'pino';
import { codeOf, isRefusal, Refusal } from '../../base/refusal.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import type { Certificate } from '../http/certificate.ts';
import {
  cannotListen,
  IDLE_CONNECTION_MS,
  RequestsUnderWay,
  STARTING,
  STOPPING,
  trackConnections,
  urlOf,
} from '../http/listening.ts';
import { asS3Error, errorXml, S3Error } from './http/errors.ts';
import { newRequestId, Reply } from './http/reply.ts';
import { XML_DECLARATION } from './xml/writer.ts';

export type S3Options = {
  /** Without one it takes the usual port on loopback, or else a free one. */
  address: { host: string; port: number } | undefined;
  domains: readonly string[];
  certificate: Certificate | null;
  logger: Logger;
};

const USUAL_ADDRESS = { host: '127.0.0.1', port: 9000 };
const HEADER_KIB_MAX = 32;

/** A body may take as long as it likes, as long as it does not fall silent. */
const HTTP_OPTIONS = {
  maxHeaderSize: HEADER_KIB_MAX * 1024,
  requestTimeout: 0,
  headersTimeout: 60_000,
  keepAliveTimeout: 72_000,
  requireHostHeader: false,
};

/**
 * The S3 API's listener. It has no router, because a key must reach the signature and the vault exactly as it
 * was sent. The operations are loaded with the first request, so that they cost a start nothing.
 */
export class S3Server {
  node: SkepNode | null = null;
  private readonly server: Server;
  private readonly underWay = new RequestsUnderWay();
  private readonly dropConnections: () => void;
  private operations: Promise<typeof import('./dispatch.ts')> | undefined;

  private constructor(private readonly options: S3Options) {
    const { certificate } = options;
    const secure = certificate && createSecureServer({ ...HTTP_OPTIONS, ...certificate.options });
    if (secure) certificate.keepCurrent(secure);
    this.server = secure ?? createServer(HTTP_OPTIONS);
    this.dropConnections = trackConnections(this.server);
    this.server.setTimeout(IDLE_CONNECTION_MS).on('clientError', refuseUnreadable);
    // With a listener for expectations, Node leaves "100 Continue" to the operation.
    for (const event of ['request', 'checkContinue', 'checkExpectation'])
      this.server.on(event, (request, response) => void this.serve(request, response));
  }

  static async listen(options: S3Options): Promise<S3Server> {
    const s3 = new S3Server(options);
    const { address = USUAL_ADDRESS } = options;
    const bind = (port: number): Promise<unknown> => once(s3.server.listen(port, address.host), 'listening');
    await bind(address.port)
      .catch((cause) => (options.address ? Promise.reject(cause) : bind(0)))
      .catch((cause) => Promise.reject(cannotListen('The S3 API', '--s3-addr', address, cause)));
    return s3;
  }

  get url(): string {
    return urlOf(this.server, { isSecure: this.options.certificate !== null });
  }

  /** It refuses new requests with 503 while those under way finish. */
  async close(timeoutMs: number): Promise<void> {
    await this.underWay.finish(timeoutMs);
    const closed = once(this.server.close(), 'close');
    this.dropConnections();
    await closed;
  }

  private async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const {
      node,
      options: { domains, logger },
    } = this;
    const reply = new Reply(request, response);
    try {
      this.underWay.begin(response);
      if (this.underWay.isStopping || !node)
        throw new Refusal('unavailable', this.underWay.isStopping ? STOPPING : STARTING);
      this.operations ??= import('./dispatch.ts');
      await reply.send(await (await this.operations).dispatch(node, reply, domains));
    } catch (cause) {
      if (!isRefusal(cause)) logger.error({ err: cause, requestId: reply.requestId }, 'An S3 request failed');
      const error = asS3Error(cause);
      node?.metrics.countRefusal('s3', error.reason);
      reply.refuse(error);
    }
  }
}

/** For what is no HTTP request at all, or breaks off. */
function refuseUnreadable(cause: Error, socket: Duplex): void {
  const isAnswering = (socket as { _httpMessage?: ServerResponse })._httpMessage?.headersSent;
  if (!socket.writable || isAnswering || !String(codeOf(cause)).startsWith('HPE_'))
    return void socket.destroy();
  const error =
    codeOf(cause) === 'HPE_HEADER_OVERFLOW'
      ? new S3Error(
          'RequestHeaderSectionTooLarge',
          `The headers are too large. Send at most ${HEADER_KIB_MAX} KiB.`,
        )
      : new S3Error('BadRequest', `The request is not valid HTTP: ${cause.message}.`);
  const body = XML_DECLARATION + errorXml(error, newRequestId());
  const head = `HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Type: application/xml\r\nContent-Length: ${Buffer.byteLength(body)}`;
  socket.end(`${head}\r\n\r\n${body}`, () => socket.destroy());
}
