import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { findServerBinary } from '../dist/bus/server-binary.js';
import { scratchFolder } from './cleanup.js';
import { Child, until } from './processes.js';

/** Below the range from which the system hands out ports, and apart from the other test workers. */
let nextPort = 10_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 10) * 2000 + randomInt(1500);

export async function freePort() {
  for (;;) {
    const port = nextPort++;
    const probe = createServer().listen(port, '127.0.0.1');
    if (await once(probe, 'listening').catch(() => null)) {
      await once(probe.close(), 'close');
      return port;
    }
  }
}

class NatsServer {
  constructor(name, port, settings, { storeDir, jetStream = [] }) {
    const folder = scratchFolder();
    this.name = name;
    this.port = port;
    this.url = `nats://127.0.0.1:${port}`;
    this.folder = folder;
    this.config = join(folder, 'server.conf');
    const options = [
      `store_dir: ${JSON.stringify(storeDir ?? folder)}`,
      'sync_interval: always',
      ...jetStream,
    ];
    const store = `jetstream { ${options.join(', ')} }`;
    writeFileSync(
      this.config,
      [`server_name: ${name}`, `listen: 127.0.0.1:${port}`, store, ...settings].join('\n'),
    );
  }

  async start() {
    const { SKEP_TEST_NATS: kind = 'process' } = process.env;
    if (kind === 'container') {
      this.child = await (await import('./container.js')).ContainerChild.start(this.folder, this.config);
      return;
    }
    if (kind !== 'process') throw new Error(`SKEP_TEST_NATS is "${kind}". Give process or container.`);
    this.child = new Child(await findServerBinary(console.error), ['--config', this.config]);
    await this.child.printed(/Server is ready/);
  }

  /** Replaces text in its configuration, and has it load that again. */
  reconfigure(text, replacement) {
    writeFileSync(this.config, readFileSync(this.config, 'utf8').replace(text, replacement));
    this.child.signal('SIGHUP');
  }

  kill() {
    return this.child.kill();
  }
}

/**
 * One nats-server, or a JetStream cluster of several, on loopback. `store` may have a `storeDir` for a
 * single server, and more settings for the `jetStream` block.
 */
export async function startNats(count = 1, settings = [], store = {}) {
  const routePorts = [];
  while (routePorts.length < count) routePorts.push(await freePort());
  const routes = routePorts.map((port) => `nats://127.0.0.1:${port}`).join(', ');
  const servers = [];
  for (const port of routePorts) {
    // Clients are not told of other servers, so that one behind a proxy can be cut off.
    const cluster = `cluster { name: test, listen: 127.0.0.1:${port}, routes: [${routes}], no_advertise: true }`;
    servers.push(
      new NatsServer(
        `nats-${servers.length}`,
        await freePort(),
        count > 1 ? [cluster, ...settings] : settings,
        store,
      ),
    );
  }
  await Promise.all(servers.map((server) => server.start()));
  if (count > 1)
    await until(
      () => servers.some(({ child }) => /metadata leader/.test(child.stderr)),
      'a JetStream leader',
    );
  return { servers, url: servers.map(({ url }) => url).join(',') };
}
