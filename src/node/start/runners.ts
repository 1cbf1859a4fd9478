import { setMaxListeners } from 'node:events';
import type { AnyRunner, LedgerRunner, MessageLog, NodeRunner, Shard } from '../../actors/parts.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Halts } from '../../log/log-follower.ts';
import { LogRunner, type RunnerOptions } from '../../log/log-runner.ts';
import type { Draft, Projection } from '../../log/projection.ts';
import { Replayer } from '../../log/replayer.ts';
import { Ledger } from '../../projections/ledger/ledger.ts';
import { Localstore } from '../../projections/localstore/localstore.ts';
import { MessageShard } from '../../projections/messages/message-shard.ts';
import { StampShard } from '../../projections/stamps/stamp-shard.ts';
import { trimmedOf } from '../../rules/ledger/logs.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import type { Site, Startup } from './environment.ts';

export type NodeKeys = { nodeKey: SigningKey; wallet: SigningKey };

/** Opens a node's projections, each with the runner that ties it to its log. */
export class Runners {
  readonly halts: Halts = new Map();
  readonly byLog = new Map<string, AnyRunner>();
  ledgerRunner!: LedgerRunner;

  private constructor(
    private readonly startup: Startup,
    private readonly site: Site,
    private readonly store: KeyValueStore,
    private readonly keys: NodeKeys,
    private readonly now: () => number,
    readonly ledger: Ledger,
  ) {}

  /** `now` gives the time of new entries. */
  static async open(
    startup: Startup,
    site: Site,
    store: KeyValueStore,
    keys: NodeKeys,
    now = (): number => site.bus.clock.now(),
  ): Promise<Runners> {
    const ledger = await Ledger.open(store);
    const runners = new Runners(startup, site, store, keys, now, ledger);
    // Until the node has been admitted, the cluster key signs for it.
    const hasJoined = (): boolean =>
      ledger.size > 0 && ledger.roster.all.some(({ signer }) => signer.equals(keys.nodeKey.address));
    runners.ledgerRunner = await runners.runnerFor(ledger, {
      key: () => (hasJoined() ? keys.nodeKey : keys.wallet),
      followLedger: undefined,
    });
    return runners;
  }

  async openLocalstore(overlay: Buffer): Promise<{ localstore: Localstore; nodeRunner: NodeRunner }> {
    const localstore = await Localstore.open(this.store, this.ledger, overlay);
    return { localstore, nodeRunner: await this.runnerFor(localstore) };
  }

  openShards(): Promise<Shard[]> {
    return Promise.all(
      Array.from({ length: this.ledger.cluster.stampShards }, async (_, shard) => {
        const state = new StampShard(this.store, this.ledger, shard);
        return { state, runner: await this.runnerFor(state) };
      }),
    );
  }

  openMessageLogs(): Promise<MessageLog[]> {
    return Promise.all(
      Array.from({ length: this.ledger.cluster.messageShards }, async (_, shard) => {
        const state = new MessageShard(this.store, this.ledger, shard);
        return { state, runner: await this.runnerFor(state) };
      }),
    );
  }

  private async runnerFor<Event extends { type: string }, D extends Draft<Event>>(
    projection: Projection<Event, D>,
    overrides: Partial<RunnerOptions> = {},
  ): Promise<LogRunner<Event, D>> {
    const { logger, teardown, signal } = this.startup;
    const runner = new LogRunner(
      this.site.archives.log(projection.log),
      await Replayer.open(this.store, projection, this.ledger),
      {
        key: () => this.keys.nodeKey,
        now: this.now,
        trimmed: async () => (this.ledger.size > 0 ? trimmedOf(this.ledger, projection.log) : 0),
        halts: this.halts,
        followLedger: () => this.ledgerRunner.sync(),
        ...overrides,
      },
    );
    this.byLog.set(projection.log, runner);
    runner.strays.subscribe((problem) => logger.warn(problem));
    teardown.add(() => runner.close());
    // A long replay must not hold up a stop.
    setMaxListeners(0, signal);
    signal.addEventListener('abort', () => void runner.close());
    return runner;
  }
}
