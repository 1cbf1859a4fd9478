import { filter, firstValueFrom, from, map, startWith, timeout } from 'rxjs';
import type { ObjectOrder, Order, ResultOf } from '../actors/publisher/orders.ts';
import { publish } from '../actors/publisher/publisher.ts';
import { hex } from '../base/bytes.ts';
import { asValue, orThrow, Refusal } from '../base/refusal.ts';
import { suspendIfErasuresWait } from '../cluster/erasures.ts';
import { COLLECTOR } from '../cluster/protocol/endpoints.ts';
import { canStore } from '../cluster/protocol/roles.ts';
import { logSignerOf } from '../formats/transparency/signed-note.ts';
import type { Round } from '../rules/ledger/incentives/records.ts';
import { Lapses } from './batches/lapses.ts';
import type { Config } from './config/options.ts';
import { PostOffice } from './content/post-office.ts';
import type { DataFolder } from './data-folder.ts';
import { Checkpoints } from './evidence/checkpoints.ts';
import { finishRound } from './incentives/last-round.ts';
import { Metrics } from './monitoring/metrics.ts';
import { serveStatusEndpoints } from './monitoring/status-endpoints.ts';
import { UploadHealth } from './monitoring/upload-health.ts';
import { watchLogs } from './monitoring/write-health.ts';
import type { Services } from './services.ts';
import { type Actors, startActors } from './start/actors.ts';
import { openEnvironment, type Startup } from './start/environment.ts';
import { wireUp } from './start/wiring.ts';
import { keepTime } from './time/upkeep.ts';
import { KeyCheck } from './vaults/key-check.ts';
import { Attester } from './witnessing/attester.ts';
import { checkPolicyLogs, readWitnessSettings } from './witnessing/settings.ts';

const PEERS_WAIT_MS = 1000;

/** A running node: its supervised actors, and the parts that they share. */
export class SkepNode {
  readonly checkpoints: Checkpoints;
  readonly metrics: Metrics;
  readonly keyCheck: KeyCheck;
  readonly postOffice: PostOffice;
  readonly uploadHealth: UploadHealth;
  /** The same on every node, so that the console works behind a load balancer. */
  readonly consoleKey: string;

  private constructor(
    readonly services: Services,
    readonly actors: Actors,
    readonly natsUrl: string,
    readonly s3Url: string | null,
    readonly config: Config,
    readonly lapses: Lapses,
    readonly attester: Attester | null,
    private readonly stopping: AbortController,
  ) {
    this.checkpoints = new Checkpoints(services);
    this.metrics = new Metrics(services);
    this.keyCheck = new KeyCheck(services);
    this.postOffice = new PostOffice(services.messenger.bus);
    this.uploadHealth = new UploadHealth(services, config.reserveCapacity);
    this.consoleKey = hex(services.wallet.derive('console key'));
  }

  /** The teardown stops it again, also after a start that failed. */
  static async start(startup: Startup, folder: DataFolder, s3Url: string | null): Promise<SkepNode> {
    const { config, teardown } = startup;
    const witnessSettings = await readWitnessSettings(config);
    const environment = await openEnvironment(startup, folder);
    const services = await wireUp(startup, environment);
    orThrow(
      checkPolicyLogs(
        witnessSettings?.policy ?? null,
        logSignerOf(services.wallet, services.ledger.genesis).key,
      ),
    );
    const lapses = new Lapses(services);
    teardown.add(lapses.watch());
    services.timekeeper.serve();
    teardown.add(keepTime(services));
    const isBehind = canStore(services.messenger.roles) && (await suspendIfErasuresWait(services));
    const stopping = new AbortController();
    const actors = startActors(services, config, stopping.signal);
    teardown.add(() => {
      for (const actor of Object.values(actors)) actor.stop();
    });
    await Promise.all(Object.values(actors).map((actor) => actor.whenReady()));
    await meetPeers(services);
    await catchUpOwnShards(services);
    if (isBehind) await finishErasures(services);
    const attester = witnessSettings && new Attester(services, witnessSettings);
    if (attester) teardown.add(attester.start());
    const node = new SkepNode(
      services,
      actors,
      environment.natsUrl,
      s3Url,
      config,
      lapses,
      attester,
      stopping,
    );
    teardown.add(node.metrics.start());
    teardown.add(watchLogs(services));
    teardown.add(node.uploadHealth.watch());
    serveStatusEndpoints(node);
    return node;
  }

  /** Why the node is not ready for writes now, if it is not. */
  get obstacle(): Refusal | null {
    const { messenger, chunks } = this.services;
    return (
      this.outage ?? messenger.bus.writeFailures.problem ?? this.uploadHealth.problem ?? chunks.suspension
    );
  }

  /** Why no write is even tried. While appends merely fail, each upload finds out for itself. */
  private get outage(): Refusal | null {
    const halt = this.services.halts.first;
    if (halt) return halt;
    if (!this.services.messenger.bus.connected) {
      return new Refusal(
        'unavailable',
        'This node has lost its connection to NATS. Use another, or try again later.',
      );
    }
    const { obstacle } = this.services.timekeeper;
    if (obstacle) return obstacle;
    const [down] = Object.entries(this.actors).find(([, { ready }]) => !ready) ?? [];
    return down ? new Refusal('unavailable', `The ${down} is restarting. Try again shortly.`) : null;
  }

  /** Resolves with how it ended, once the node is no longer a member. */
  get departure(): Promise<string> {
    const { ledger, peers } = this.services;
    const status = (): string | undefined =>
      ledger.roster.all.find(({ overlay }) => overlay.equals(peers.overlay))?.status;
    return firstValueFrom(
      ledger.changed.pipe(
        startWith(null),
        filter(() => !ledger.roster.find(peers.overlay)),
        map(() => String(status())),
      ),
    );
  }

  /** Enters no more rounds of the storage game. Resolves with the one that it could not finish in time, if any. */
  leaveGame(): Promise<Round | null> {
    this.stopping.abort();
    return finishRound(this.services, this.config.stopTimeout);
  }

  async publish<AnyOrder extends Order | ObjectOrder>(order: AnyOrder): Promise<ResultOf<AnyOrder>> {
    const { outage } = this;
    if (outage) throw outage;
    const { publisher } = this.actors;
    if (!publisher)
      throw new Refusal(
        'unavailable',
        'This node runs no publisher. Upload through one that does, or see --roles.',
      );
    try {
      return await publish(publisher.actor, order);
    } catch (error) {
      await this.uploadHealth.noteFailure(error);
      throw error;
    }
  }

  /** So that what one node has acknowledged shows through any other. Without NATS, the last state serves. */
  async freshenLedger(): Promise<void> {
    const syncing = this.services.ledgerRunner.sync().catch(() => {});
    await firstValueFrom(from(syncing).pipe(timeout({ first: PEERS_WAIT_MS, with: () => [null] })));
  }
}

/** Live members answer our first heartbeat at once. */
async function meetPeers({ peers }: Services): Promise<void> {
  const allHeard = (): boolean => peers.others.every(({ overlay }) => peers.isLive(overlay));
  await firstValueFrom(
    peers.changed.pipe(
      startWith(null),
      filter(allHeard),
      timeout({ first: PEERS_WAIT_MS, with: () => [null] }),
    ),
  );
}

/** After a rebuild this takes a while, and uploads would time out waiting for it. */
async function catchUpOwnShards({ logs, servers }: Services): Promise<void> {
  for (const { runner } of logs.shards) {
    if (servers.isServedHere(runner.log.name)) await servers.follow(runner).catch(asValue);
  }
}

/** If this fails, the node starts all the same. Its collector tries again, and until then reads are refused. */
async function finishErasures({ messenger, logger }: Services): Promise<void> {
  logger.info('Carrying out the erasures that this node has missed.');
  const failure = await messenger.ask(COLLECTOR.erase, {}).catch(asValue);
  if (failure instanceof Refusal) logger.warn(`No chunk is served until that is done. ${failure.message}`);
}
