import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from './cleanup.js';
import { startNats } from './nats.js';
import { NodeProcess } from './node.js';
import { until } from './processes.js';

export function fileWith(content) {
  const path = join(scratchFolder(), 'file');
  writeFileSync(path, content);
  return path;
}

export function keyFile(secret = randomBytes(32)) {
  return fileWith(secret.toString('hex'));
}

/** Nodes that share a NATS and a cluster key. The first ones all start at the same moment. */
export class Cluster {
  nodes = [];
  secret = randomBytes(32);

  static async start(nodeCount, { servers = 1, nats, ...options } = {}) {
    const cluster = new Cluster();
    cluster.nats = nats ?? (await startNats(servers));
    cluster.options = {
      'nats-url': cluster.nats.url,
      'cluster-key-file': keyFile(cluster.secret),
      ...options,
    };
    await Promise.all(Array.from({ length: nodeCount }, () => cluster.add()));
    await cluster.settled();
    return cluster;
  }

  get running() {
    return this.nodes.filter((node) => node.child.running);
  }

  async add(options) {
    const node = await NodeProcess.start({ ...this.options, ...options });
    this.nodes.push(node);
    return node;
  }

  logs() {
    return this.nodes.map(({ overlay, child }) => `Node ${overlay}\n${child.stderr.slice(-3000)}`).join('\n');
  }

  /** Resolves once the running nodes see one another, agree on the ledger and miss no copy. */
  async settled() {
    let statuses = [];
    const isSettled = async () => {
      statuses = await Promise.all(this.running.map((node) => node.status()));
      return statuses.every(
        ({ members, stateRoot, underReplicated, problem }) =>
          members.filter(({ live }) => live).length === statuses.length &&
          stateRoot === statuses[0].stateRoot &&
          underReplicated === 0 &&
          problem === null,
      );
    };
    await until(isSettled, 'the cluster to settle').catch((error) => {
      throw new Error([error.message, JSON.stringify(statuses), this.logs()].join('\n'));
    });
    return statuses;
  }
}
