import { filter, finalize, map, merge, type Observable, Subject, take } from 'rxjs';
import { type AnyActorRef, setup } from 'xstate';
import { orThrow, Refusal } from '../../base/refusal.ts';
import type { ReplyOf, RequestOf } from '../../cluster/protocol/endpoint.ts';
import { PUBLISHER } from '../../cluster/protocol/endpoints.ts';
import { canStore } from '../../cluster/protocol/roles.ts';
import { OBJECTS, plainTerms } from '../../cluster/protocol/vaults.ts';
import { CODING_SINCE } from '../../cluster/root-copies.ts';
import type { Part } from '../../events/vaults.ts';
import { shownVersionId } from '../../events/vaults.ts';
import { LeafPool } from '../../formats/swarm/leaves.ts';
import type { RedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import { parseKey } from '../../formats/vaults/names.ts';
import { checkVersion } from '../../log/versions.ts';
import { Directory, vaultNotFound } from '../../rules/ledger/vaults/directory.ts';
import type { Service } from '../service.ts';
import { events, type Listening, service } from '../service.ts';
import { Bundler } from './bundler.ts';
import { type MessageEndpointDeps, messageEndpoints } from './message-endpoints.ts';
import { ObjectBundler } from './object-bundler.ts';
import { ObjectUpload } from './object-upload.ts';
import type { ObjectOrder, Order, ResultOf } from './orders.ts';
import type { UploadDeps, UploadHost } from './upload.ts';
import { Upload } from './upload.ts';

export const UPLOADS_MAX = 256;

// Uploads share one budget of chunks in memory, so each one's windows shrink as there are more.
const WINDOW_LEAVES_MAX = 2048;
const WINDOW_LEAVES_MIN = 32;
const WINDOW_LEAVES_IN_ALL = 4096;

type LoadEvent = { type: 'Filled' | 'Relieved' };

function notRunning(): Refusal {
  return new Refusal('unavailable', 'The publisher is not running. Try again shortly.');
}

/** The uploads that one publisher has under way, and what they share. */
class Uploads implements UploadHost {
  readonly bundler: Bundler;
  readonly objectBundler: ObjectBundler;
  readonly pool = new LeafPool();
  private readonly underWay = new Set<Upload | ObjectUpload>();
  private readonly changes = new Subject<LoadEvent>();
  private readonly stopped = new AbortController();
  readonly signal: AbortSignal = this.stopped.signal;

  constructor(
    private readonly deps: PublisherDeps,
    readonly mayStoreHere: () => boolean,
  ) {
    this.bundler = new Bundler(deps);
    this.objectBundler = new ObjectBundler(deps);
  }

  /** Says when the limit is reached and left. Unsubscribing ends the uploads, as when the publisher stops. */
  get load(): Observable<LoadEvent> {
    return this.changes.pipe(finalize(() => this.stopped.abort(notRunning())));
  }

  async run(order: Order | ObjectOrder): Promise<ResultOf<Order | ObjectOrder>> {
    const upload =
      order.kind === 'object' ? new ObjectUpload(this.deps, this, order) : new Upload(this.deps, this, order);
    if (this.underWay.add(upload).size === UPLOADS_MAX) this.changes.next({ type: 'Filled' });
    try {
      if (order.kind !== 'chunk' && order.redundancyLevel) await this.requireCoding();
      return await upload.run();
    } finally {
      this.underWay.delete(upload);
      if (this.underWay.size === UPLOADS_MAX - 1) this.changes.next({ type: 'Relieved' });
    }
  }

  /** A node of version 1 could not read such a file. The ledger is read again, in case the upgrade was just made. */
  private async requireCoding(): Promise<void> {
    const { ledger, ledgerRunner } = this.deps;
    if (ledger.rulesVersion < CODING_SINCE) await ledgerRunner.sync();
    orThrow(checkVersion('Erasure coding', CODING_SINCE, ledger.rulesVersion));
  }

  has(uploadId: Buffer): boolean {
    return [...this.underWay].some(({ id }) => id.equals(uploadId));
  }

  readonly leavesPerWindow = (): number => {
    const share = Math.floor(WINDOW_LEAVES_IN_ALL / this.underWay.size);
    return Math.max(WINDOW_LEAVES_MIN, Math.min(WINDOW_LEAVES_MAX, share));
  };
}

/** `redundancyLevel` is for the uploads that come over NATS, which name none. */
export type PublisherDeps = UploadDeps & MessageEndpointDeps & { redundancyLevel: RedundancyLevel };

type Context = { deps: PublisherDeps; uploads: Uploads };
type PublisherEvent = Listening | LoadEvent | { type: 'Draining' };

/**
 * The way in for the node's own API, whose bodies are streams and fit no NATS message. It asks the
 * publisher's state and sends it no event, because a step of the machine would be a tenth of a small
 * upload's cost.
 */
export async function publish<AnyOrder extends Order | ObjectOrder>(
  publisher: AnyActorRef | null,
  order: AnyOrder,
): Promise<ResultOf<AnyOrder>> {
  const snapshot = publisher?.getSnapshot();
  if (snapshot?.status !== 'active' || !snapshot.hasTag('ready')) throw notRunning();
  if (snapshot.hasTag('saturated'))
    throw new Refusal('overloaded', `${UPLOADS_MAX} uploads are under way. Try again shortly.`);
  return (snapshot.context as Context).uploads.run(order) as Promise<ResultOf<AnyOrder>>;
}

function isDraining({ ledger, messenger }: PublisherDeps): boolean {
  return ledger.roster.find(messenger.overlay)?.status === 'draining';
}

/** A drain is never undone, so one event is enough. */
function drainEvents(deps: PublisherDeps): Observable<PublisherEvent> {
  return deps.ledger.changed.pipe(
    filter(() => isDraining(deps)),
    take(1),
    map(() => ({ type: 'Draining' })),
  );
}

async function putObject(
  { ledger, ledgerRunner, redundancyLevel }: PublisherDeps,
  self: AnyActorRef,
  { vault: name, key, content, contentType }: RequestOf<typeof OBJECTS.put>,
): Promise<ReplyOf<typeof OBJECTS.put>> {
  await ledgerRunner.sync();
  const vault = orThrow((await new Directory(ledger).vaultNamed(name)) ?? vaultNotFound(name));
  const terms = plainTerms(parseKey(key), contentType);
  const version = await publish(self, { kind: 'object', vault, terms, source: [content], redundancyLevel });
  return { ...(version.file as Part), versionId: shownVersionId(version) };
}

function serviceOf({ deps, uploads }: Context, self: AnyActorRef): Service {
  const { messenger, redundancyLevel } = deps;
  return {
    messenger,
    actor: 'publisher',
    description: 'Turns files into stamped chunks and content into signed messages',
    endpoints: [
      ...messageEndpoints(deps),
      messenger.answer(PUBLISHER.put, async ({ batchId, content }) => ({
        reference: await publish(self, {
          kind: 'file',
          source: [content],
          batchId,
          deferred: false,
          redundancyLevel,
        }),
      })),
      messenger.answer(OBJECTS.put, (request) => putObject(deps, self, request)),
      messenger.answer(PUBLISHER.isUploading, ({ uploadId }) => ({ uploading: uploads.has(uploadId) })),
    ],
  };
}

/** Turns files into stamped chunks and content into signed messages, and answers once they are durable. */
export const publisher = setup({
  types: {} as { input: PublisherDeps; context: Context; events: PublisherEvent },
  actors: { service, events },
  guards: { isDraining: ({ context }) => isDraining(context.deps) },
}).createMachine({
  id: 'publisher',
  context: ({ input, self }) => ({
    deps: input,
    uploads: new Uploads(
      input,
      () => canStore(input.messenger.roles) && !(self as AnyActorRef).getSnapshot().hasTag('draining'),
    ),
  }),
  invoke: [
    { src: 'events', input: ({ context }) => merge(context.uploads.load, drainEvents(context.deps)) },
    { src: 'service', input: ({ context, self }) => serviceOf(context, self) },
  ],
  initial: 'starting',
  states: {
    starting: {
      description: 'Refuses uploads with 503.',
      on: { Listening: [{ guard: 'isDraining', target: 'draining' }, 'accepting'] },
    },
    accepting: {
      description: 'Takes uploads. A deferred one is answered once this node has its chunks.',
      tags: 'ready',
      on: { Filled: 'saturated', Draining: 'draining' },
    },
    saturated: {
      description: `Has ${UPLOADS_MAX} uploads under way, and refuses more with 429.`,
      tags: ['ready', 'saturated'],
      on: { Relieved: 'accepting', Draining: 'draining.saturated' },
    },
    draining: {
      description: 'Keeps no chunks on this node, so a deferred upload waits for its replicas too.',
      tags: ['ready', 'draining'],
      initial: 'accepting',
      states: {
        accepting: { description: 'Takes uploads.', on: { Filled: 'saturated' } },
        saturated: {
          description: 'Refuses uploads with 429.',
          tags: 'saturated',
          on: { Relieved: 'accepting' },
        },
      },
    },
  },
});
