import { memoized } from '../../dist/base/collections.js';
import { LocalChunks } from '../../dist/cluster/local-chunks.js';
import { proposeArea } from '../../dist/cluster/proposals.js';
import { Runners } from '../../dist/node/start/runners.js';
import { hasher } from './contents.js';
import { Disk, logOver, Stream, slotsOver, storeOver } from './devices.js';
import { withVaultActors } from './vault-actors.js';

/** One in so many of the moments at which each could happen. */
const ODDS = {
  crash: 60,
  'no leader': 25,
  'read fails': 8,
  'not sent': 15,
  delayed: 5,
  duplicated: 8,
  'late delivery': 3,
  'lost acknowledgement': 6,
  'late request': 30,
  'slow request': 15,
  'slow reply': 15,
  'lost reply': 30,
  'false suspicion': 10,
};

/** An upload to a vault needs both members for many appends, and few would complete at the odds above. */
const VAULT_ODDS = { ...ODDS, crash: 250, 'read fails': 16 };

/** A node's real runners, projections and chunk bookkeeping, on simulated devices. */
export class Member {
  skewMs = 0;
  /** The jumps of the server's clock that it has taken. */
  jumpedMs = 0;
  /** Null while it is down. */
  services = null;

  constructor(world, nodeKey, disk = new Disk()) {
    Object.assign(this, { world, nodeKey, disk, isSpared: false });
  }

  now() {
    return this.world.time + this.skewMs + this.jumpedMs;
  }

  /** Runs work in this process, and resolves with null if the process dies first. */
  during(work) {
    return Promise.race([work(), this.life.ending]);
  }

  crash() {
    this.life.end();
    this.services = null;
    this.disk.dropUnsynced(this.world.random.below(6));
  }

  async openLedger() {
    const { world, disk, nodeKey } = this;
    const life = this.beginLife();
    const startup = {
      logger: { warn: (problem) => world.strays.push(problem) },
      teardown: { add() {} },
      signal: new AbortController().signal,
    };
    const environment = {
      archives: {
        log: (name) =>
          logOver(
            name,
            memoized(world.streams, name, () => new Stream()),
            life,
          ),
      },
      bus: { clock: { now: () => this.now() } },
    };
    return Runners.open(startup, environment, storeOver(disk, life), { nodeKey, wallet: world.wallet });
  }

  async start() {
    const runners = await this.openLedger();
    const { ledger, ledgerRunner } = runners;
    const { life } = this;
    await this.during(async () => {
      await ledgerRunner.sync();
      const { overlay } = ledger.roster.find(this.nodeKey.address);
      const { localstore, nodeRunner } = await runners.openLocalstore(overlay);
      const logs = await runners.openLogs(nodeRunner);
      const [stamps, messages] = logs.shards;
      // No timer runs, so that a seed alone decides the order of everything.
      for (const runner of [ledgerRunner, nodeRunner, ...logs.allShards.map((shard) => shard.runner)])
        Object.assign(runner.options, { pause: async () => {}, timeoutMs: 3_600_000 });
      await nodeRunner.sync();
      await this.fence(nodeRunner);
      const chunks = new LocalChunks(
        localstore,
        await slotsOver(this.disk, localstore.slotPages(), life),
        hasher,
      );
      this.services = withVaultActors(this, life, {
        store: storeOver(this.disk, life),
        runners,
        logs,
        ledger,
        ledgerRunner,
        localstore,
        nodeRunner,
        stamps,
        messages,
        chunks,
        reserveCapacity: 1e9,
      });
    });
  }

  async fence(nodeRunner) {
    await nodeRunner.submit(() => ({ type: 'NodeStarted', version: 'simulated' }));
    await nodeRunner.submit(proposeArea);
  }

  beginLife() {
    const { world } = this;
    this.life?.end();
    const life = {
      hasEnded: false,
      now: () => world.time,
      vaultEntries: () => world.streams.get('vaults-0').messages.length,
      befalls: (fault) =>
        world.hasFaults &&
        !this.isSpared &&
        world.random.below((world.hasVaults ? VAULT_ODDS : ODDS)[fault]) === 0 &&
        world.count(fault),
      isOver: () => {
        if (!life.hasEnded && life.befalls('crash')) this.crash();
        return life.hasEnded;
      },
    };
    life.ending = new Promise((resolve) => {
      life.end = () => {
        life.hasEnded = true;
        resolve(null);
      };
    });
    this.life = life;
    return life;
  }
}
