import { digestOf, seededBytes } from './data.js';

/** Continuous uploads that remember what was acknowledged. */
export class Traffic {
  /** Content digests by reference. */
  acknowledged = new Map();
  attempts = 0;

  /** `sizes` are taken in turn. A failure must be a lost connection or a 503, never anything else. */
  constructor(batch, sizes) {
    this.batch = batch;
    this.sizes = sizes;
  }

  /** Uploads through the nodes that `nodes` gives, until the returned function is called. */
  start(nodes, { clients, pause = () => {} }) {
    let stopped = false;
    const client = async (number) => {
      while (!stopped) {
        const all = nodes();
        await this.uploadThrough(all[number % all.length]);
        await pause();
      }
    };
    const running = Promise.all(Array.from({ length: clients }, (_, number) => client(number)));
    running.catch(() => {});
    return () => {
      stopped = true;
      return running;
    };
  }

  async uploadThrough(node) {
    const attempt = this.attempts++;
    const content = seededBytes(this.sizes[attempt % this.sizes.length], `traffic ${attempt}`);
    const response = await node.tryUpload(this.batch, content).catch(() => null);
    if (response?.status === 201) this.acknowledged.set(response.json.reference, digestOf(content));
    else if (response && response.status !== 503)
      throw new Error(`An upload got ${response.status}: ${response.body}`);
  }

  /** The acknowledged references that do not come back whole, each read through one of the nodes. */
  async lost(nodes) {
    const lost = [];
    for (const [index, [reference, digest]] of [...this.acknowledged].entries()) {
      const { status, body } = await nodes[index % nodes.length].call(`/bytes/${reference}`, {
        headers: { 'swarm-cache': 'false' },
      });
      if (status !== 200 || digestOf(body) !== digest) lost.push(`${reference} ${status}`);
    }
    return lost;
  }
}
