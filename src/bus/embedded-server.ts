import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { tryLock } from 'fs-native-extensions';
import type { Logger } from 'pino';
import { messageOf, Refusal } from '../refusal.ts';
import { findServerBinary } from './server-binary.ts';
import { ServerProcess } from './server-process.ts';

const HOST = '127.0.0.1';
const DEFAULT_PORT = 4222;
const RESTART_DELAY_MS_MAX = 10_000;
const LEFTOVER_WAIT_MS = 15_000;

/** A supervised nats-server child on loopback, with JetStream and generated credentials. */
export class EmbeddedServer {
  readonly user = 'skep';
  private running: ServerProcess | null = null;
  private supervision: Promise<void> = Promise.resolve();
  private readonly stopping = new AbortController();

  private constructor(
    private readonly directory: string,
    private readonly binary: string,
    private readonly lock: number,
    private readonly logger: Logger,
    readonly password: string,
    private port: number,
  ) {}

  /** Port 0 takes any free one. Without a port it takes 4222 if that is free. */
  static async start(directory: string, port: number | undefined, logger: Logger): Promise<EmbeddedServer> {
    const binary = await findServerBinary((message) => logger.info(message));
    await mkdir(directory, { recursive: true, mode: 0o700 });
    const lock = await lockStore(directory);
    try {
      const chosen = await choosePort(port);
      const server = new EmbeddedServer(directory, binary, lock, logger, await passwordIn(directory), chosen);
      await server.launch();
      server.supervision = server.supervise();
      return server;
    } catch (error) {
      closeSync(lock);
      throw error;
    }
  }

  get url(): string {
    return `nats://${HOST}:${this.port}`;
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running?.stop();
    await this.supervision;
    await rm(join(this.directory, 'server.pid'), { force: true });
    closeSync(this.lock);
  }

  private async launch(): Promise<void> {
    const configFile = join(this.directory, 'server.conf');
    const config = [
      `host: ${HOST}`,
      `port: ${this.port || -1}`,
      `pid_file: ${JSON.stringify(join(this.directory, 'server.pid'))}`,
      `authorization { user: ${this.user}, password: "${this.password}" }`,
      `jetstream { store_dir: ${JSON.stringify(this.directory)}, sync_interval: always }`,
    ];
    await writeFile(configFile, `${config.join('\n')}\n`, { mode: 0o600 });
    this.stopping.signal.throwIfAborted();
    const warn = (line: string): void => this.logger.warn(`nats-server: ${line}`);
    this.running = new ServerProcess(this.binary, configFile, this.lock, warn);
    this.port = await this.running.ready;
  }

  private async supervise(): Promise<void> {
    const { signal } = this.stopping;
    for (let failures = 0; ; failures++) {
      const startedAt = performance.now();
      await this.running?.exited;
      if (signal.aborted) return;
      if (performance.now() - startedAt > RESTART_DELAY_MS_MAX) failures = 0;
      this.logger.error('The embedded nats-server stopped. Restarting it.');
      try {
        await delay(Math.min(100 * 2 ** failures, RESTART_DELAY_MS_MAX), null, { signal });
        await this.launch();
      } catch (error) {
        if (!signal.aborted) this.logger.error(messageOf(error));
      }
    }
  }
}

/** The server inherits this lock. So if it is held, a killed node's server still lives under its pid. */
async function lockStore(directory: string): Promise<number> {
  const lock = openSync(join(directory, 'lock'), 'a+');
  const pidFile = join(directory, 'server.pid');
  for (let waited = 0; !tryLock(lock); waited += 25) {
    if (waited === 2000) {
      const pid = Number(await readFile(pidFile, 'utf8').catch(() => ''));
      if (pid > 1 && !tryLock(lock)) process.kill(pid, 'SIGKILL');
    }
    if (waited >= LEFTOVER_WAIT_MS) {
      closeSync(lock);
      throw new Refusal('unavailable', `A nats-server still uses ${directory}. Stop it and start again.`);
    }
    await delay(25);
  }
  await rm(pidFile, { force: true });
  return lock;
}

async function passwordIn(directory: string): Promise<string> {
  const file = join(directory, 'password');
  const stored = await readFile(file, 'utf8').catch(() => '');
  if (/^[0-9a-f]{48}$/.test(stored)) return stored;
  const password = randomBytes(24).toString('hex');
  await writeFile(file, password, { mode: 0o600 });
  return password;
}

async function choosePort(wanted: number | undefined): Promise<number> {
  if (wanted === 0 || (await isFree(wanted ?? DEFAULT_PORT))) return wanted ?? DEFAULT_PORT;
  if (wanted === undefined) return 0;
  throw new Refusal('bad_configuration', `Port ${wanted} is in use. Choose another with --nats-port.`);
}

async function isFree(port: number): Promise<boolean> {
  const probe = createServer().listen(port, HOST);
  try {
    await once(probe, 'listening');
    await once(probe.close(), 'close');
    return true;
  } catch {
    return false;
  }
}
