import type { Logger } from 'pino';
import { concatMap, fromEvent, lastValueFrom, type Observable, takeUntil, tap } from 'rxjs';
import type { WebSocket } from 'ws';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { framesOf } from '../../client/streams/frames.ts';

export const FRAME_BYTES_MAX = 1024 * 1024;
const SOCKETS_MAX = 2000;
/** A subscriber that falls this far behind is dropped, since what is relayed is not kept for it. */
const UNSENT_MESSAGES_MAX = 256;
const PING_EVERY_MS = 5000;
/** WebSocket leaves the codes from 4000 on to applications. */
const CLOSE_CODE_BASE = 4000;

/** A WebSocket with back-pressure both ways, so that a slow or hasty client costs one frame of memory. */
export class ServedSocket {
  private static count = 0;
  private readonly closing = new AbortController();
  private readonly frames: AsyncGenerator<Buffer>;
  private isReading = false;

  constructor(
    private readonly socket: WebSocket,
    private readonly logger: Logger,
  ) {
    ServedSocket.count++;
    const pinging = setInterval(() => socket.bufferedAmount === 0 && socket.ping(), PING_EVERY_MS);
    this.frames = framesOf(socket);
    socket.once('close', () => {
      ServedSocket.count--;
      clearInterval(pinging);
      this.closing.abort();
    });
  }

  static requireRoom(): void {
    if (ServedSocket.count >= SOCKETS_MAX)
      throw new Refusal('overloaded', `This node has ${SOCKETS_MAX} WebSockets open. Try another.`);
  }

  get signal(): AbortSignal {
    return this.closing.signal;
  }

  private get received(): AsyncIterable<Buffer> {
    this.isReading = true;
    return this.frames;
  }

  /** Resolves once the frame has left this process. A string goes as text. */
  send(frame: string | Buffer): Promise<void> {
    return new Promise((resolve) => this.socket.send(frame, () => resolve()));
  }

  /** Sends live messages in order until the socket closes. `frameOf` may change one, or skip it with null. */
  relay(
    messages: Observable<Buffer>,
    frameOf: (message: Buffer) => Promise<Buffer | null> = async (message) => message,
  ): Promise<unknown> {
    let unsent = 0;
    const sent = messages.pipe(
      tap(() => {
        if (++unsent > UNSENT_MESSAGES_MAX)
          throw new Refusal('overloaded', 'The subscriber reads too slowly.');
      }),
      concatMap(async (message) => {
        const frame = await frameOf(message);
        if (frame) await this.send(frame);
        unsent--;
      }),
      takeUntil(fromEvent(this.signal, 'abort')),
    );
    return lastValueFrom(sent, { defaultValue: null });
  }

  /** Works on several frames at once. The first failure ends it, after the answers before it have gone out. */
  answerInOrder(underWayMax: number, answer: (frame: Buffer) => Promise<string | Buffer>): Promise<void> {
    return new Promise((resolve, reject) => {
      const sent: Promise<void>[] = [];
      const work = async (): Promise<void> => {
        for await (const frame of this.received) {
          const [before, answering] = [sent.at(-1), answer(frame)];
          answering.catch(() => {}); // Reported when its turn comes.
          const sending = Promise.resolve(before)
            .then(() => answering)
            .then((reply) => this.send(reply));
          sending.catch(reject);
          if (sent.push(sending) >= underWayMax) await sent.shift();
        }
      };
      work().then(resolve, reject);
    });
  }

  /** A failure closes the socket with 4000 plus its HTTP status, and the start of its message. */
  run(serve: (socket: ServedSocket) => Promise<unknown>): void {
    const serving = serve(this);
    if (!this.isReading) void this.discardFrames();
    serving.then(
      () => this.close(1000, ''),
      (error) => {
        if (!isRefusal(error)) this.logger.error({ err: error }, 'A WebSocket failed');
        const { status, reason, message } = isRefusal(error)
          ? error
          : new Refusal('internal', "See the node's log.");
        this.close(CLOSE_CODE_BASE + status, Buffer.from(`${reason}: ${message}`).toString('utf8', 0, 120));
      },
    );
  }

  private close(code: number, reason: string): void {
    this.socket.resume();
    this.socket.close(code, reason);
  }

  private async discardFrames(): Promise<void> {
    for await (const _ of this.frames);
  }
}
