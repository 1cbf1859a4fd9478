import { type AnyActorRef, fromCallback, setup } from 'xstate';
import { Refusal } from '../../base/refusal.ts';
import { PUBLISHER } from '../../cluster/protocol/endpoints.ts';
import { LeafPool } from '../../formats/swarm/leaf-pool.ts';
import { type Listening, service } from '../service.ts';
import { Bundler } from './bundler.ts';
import { type MessageEndpointDeps, messageEndpoints } from './message-endpoints.ts';
import type { Order } from './orders.ts';
import { Upload, type UploadDeps } from './upload.ts';

export const UPLOADS_MAX = 256;

// Uploads share one budget of chunks in memory, so each one's windows shrink as there are more.
const WINDOW_LEAVES_MAX = 2048;
const WINDOW_LEAVES_MIN = 32;
const WINDOW_LEAVES_IN_ALL = 4096;

type Publish = {
  type: 'Publish';
  order: Order;
  resolve(reference: Buffer): void;
  reject(error: unknown): void;
};
type PublisherEvent = Listening | { type: 'Filled' | 'Relieved' };
export type PublisherDeps = UploadDeps & MessageEndpointDeps;
type Context = { deps: PublisherDeps; uploads: Set<Upload> };

/** The way in for the node's own API, whose bodies are streams and fit no NATS message. */
export function publish(publisher: AnyActorRef | null, order: Order): Promise<Buffer> {
  // Straight to the child: a step of the machine for each upload would be a tenth of a small one's cost.
  const child: AnyActorRef | undefined = publisher?.getSnapshot().children.uploader;
  return new Promise((resolve, reject) => {
    if (child?.getSnapshot().status === 'active') child.send({ type: 'Publish', order, resolve, reject });
    else reject(notRunning());
  });
}

function notRunning(): Refusal {
  return new Refusal('unavailable', 'The publisher is not running. Try again shortly.');
}

const uploader = fromCallback<Publish, Context>(({ input: { deps, uploads }, receive, sendBack }) => {
  const stopped = new AbortController();
  const leavesPerWindow = (): number =>
    Math.max(WINDOW_LEAVES_MIN, Math.min(WINDOW_LEAVES_MAX, Math.floor(WINDOW_LEAVES_IN_ALL / uploads.size)));
  const host = { signal: stopped.signal, leavesPerWindow, bundler: new Bundler(deps), pool: new LeafPool() };
  receive(({ order, resolve, reject }) => {
    if (uploads.size >= UPLOADS_MAX)
      return reject(new Refusal('overloaded', `${UPLOADS_MAX} uploads are under way. Try again shortly.`));
    const upload = new Upload(deps, host, order);
    if (uploads.add(upload).size === UPLOADS_MAX) sendBack({ type: 'Filled' });
    void upload
      .run()
      .then(resolve, reject)
      .finally(() => {
        uploads.delete(upload);
        if (uploads.size === UPLOADS_MAX - 1 && !stopped.signal.aborted) sendBack({ type: 'Relieved' });
      });
  });
  return () => stopped.abort(notRunning());
});

/** Turns files into stamped chunks and content into signed messages, and answers once they are durable. */
export const publisher = setup({
  types: {} as { input: PublisherDeps; context: Context; events: PublisherEvent },
  actors: { service, uploader },
}).createMachine({
  id: 'publisher',
  context: ({ input }) => ({ deps: input, uploads: new Set() }),
  invoke: [
    { id: 'uploader', src: 'uploader', input: ({ context }) => context },
    {
      src: 'service',
      input: ({
        context: {
          deps,
          deps: { messenger },
          uploads,
        },
        self,
      }) => ({
        messenger,
        actor: 'publisher',
        description: 'Turns files into stamped chunks and content into signed messages',
        endpoints: [
          ...messageEndpoints(deps),
          messenger.answer(PUBLISHER.put, async ({ batchId, content }) => ({
            reference: await publish(self, { kind: 'file', source: [content], batchId, deferred: false }),
          })),
          messenger.answer(PUBLISHER.isUploading, ({ uploadId }) => ({
            uploading: [...uploads].some(({ id }) => id.equals(uploadId)),
          })),
        ],
      }),
    },
  ],
  initial: 'starting',
  states: {
    starting: { on: { Listening: 'accepting' } },
    accepting: { tags: 'ready', on: { Filled: 'saturated' } },
    saturated: { tags: 'ready', on: { Relieved: 'accepting' } },
  },
});
