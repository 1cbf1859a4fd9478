import { collect } from '../../src/base/collections.ts';
import { chunkMissing } from '../../src/formats/swarm/chunk.ts';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import { openFile } from '../../src/formats/swarm/joiner.ts';
import { splitFile } from '../../src/formats/swarm/splitter.ts';
import { hex } from './data.js';

/** Chunks in memory, for testing formats without a node. */
export class ChunkMap {
  chunks = new Map();

  static async create() {
    return Object.assign(new ChunkMap(), { hasher: await loadHasher() });
  }

  fetch = async (addresses) =>
    addresses.map((address) => {
      if (!this.chunks.has(hex(address))) throw chunkMissing(address, false);
      return this.chunks.get(hex(address));
    });

  async add(body) {
    const [chunk] = await this.hasher.hash([body]);
    this.chunks.set(hex(chunk.address), chunk);
    return chunk.address;
  }

  async *split(source, options) {
    let root;
    for await (const window of splitFile(source, this.hasher, () => 50, options)) {
      ({ root } = window);
      yield window;
    }
    return root;
  }

  /** Keeps all that the windows bring, and returns the reference that they end in. */
  async keep(windows) {
    for (;;) {
      const { done, value } = await windows.next();
      if (done) return value.reference;
      for (const chunk of value.chunks) this.chunks.set(hex(chunk.address), chunk);
    }
  }

  async read(reference) {
    return Buffer.concat(await collect((await openFile(reference, this.fetch)).read()));
  }
}
