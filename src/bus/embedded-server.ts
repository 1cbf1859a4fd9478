import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { createServer } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf, Refusal } from '../base/refusal.ts';
import { EMBEDDED_SERVER_NAME } from './bus.ts';
import { DiskReserve } from './disk-reserve.ts';
import { findServerBinary } from './server-binary.ts';
import { forgetPid, lockStore, passwordIn, saveConfig, savePid } from './server-files.ts';
import { ServerProcess } from './server-process.ts';

const HOST = '127.0.0.1';
const DEFAULT_PORT = 4222;
const RESTART_DELAY_MS_MAX = 10_000;
const DISK_CHECK_MS = 500;
/** No limit but the disk. By default the server allows itself a share of what is free when it starts. */
const STORE_BYTES_MAX = 2n ** 60n;
/** After these lines the server stores no more in a stream, or in any, until it is restarted. */
const STORE_FAILURE = /critical write error|failed to store a msg|will be DISABLED|disabling JetStream/i;
const STREAM_NOT_LOADED = /Error recreating stream.*(no space left|quota exceeded|not writable)/i;

/** A supervised nats-server child on loopback, with JetStream and generated credentials. */
export class EmbeddedServer {
  readonly user = 'skep';
  private running: ServerProcess | null = null;
  private supervision: Promise<void> = Promise.resolve();
  private recovery: Promise<void> = Promise.resolve();
  private readonly stopping = new AbortController();

  private constructor(
    private readonly directory: string,
    private readonly binary: string,
    private readonly lock: number,
    private readonly reserve: DiskReserve,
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
      const reserve = new DiskReserve(directory);
      if (await reserve.releaseIfNeeded())
        logger.warn(
          `The disk that holds ${directory} is full, so the node starts on its reserve. Free some space.`,
        );
      const [chosen, password] = [await choosePort(port), await passwordIn(directory)];
      const server = new EmbeddedServer(directory, binary, lock, reserve, logger, password, chosen);
      await server.launch();
      await reserve.refillIfAmple();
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
    await Promise.all([this.supervision, this.recovery]);
    await forgetPid(this.directory);
    await this.reserve.refill();
    closeSync(this.lock);
  }

  private async launch(): Promise<void> {
    const configFile = await saveConfig(this.directory, [
      `server_name: ${EMBEDDED_SERVER_NAME}`,
      `host: ${HOST}`,
      `authorization { user: ${this.user}, password: "${this.password}" }`,
      `jetstream { store_dir: ${JSON.stringify(this.directory)}, sync_interval: always, max_file_store: ${STORE_BYTES_MAX} }`,
    ]);
    this.stopping.signal.throwIfAborted();
    // The port is an argument, so that the file need not change on a disk that may be full.
    const args = ['--config', configFile, '--port', String(this.port || -1)];
    const notLoaded: string[] = [];
    let hasFailed = false;
    const server = new ServerProcess(this.binary, args, this.lock, (line) => {
      this.logger.warn(`nats-server: ${line}`);
      if (STREAM_NOT_LOADED.test(line)) notLoaded.push(line);
      if (hasFailed || !STORE_FAILURE.test(line)) return;
      hasFailed = true;
      this.recovery = this.recover(server);
    });
    this.running = server;
    [this.port] = await Promise.all([server.ready, savePid(this.directory, server.pid)]);
    if (notLoaded.length === 0) return;
    // It would run on without that stream, which every node would take for a lost log.
    await server.stop();
    const problem = `nats-server cannot load a stream in ${this.directory} (${notLoaded[0]}).`;
    throw new Refusal('storage_full', `${problem} Free some space, and check that it may write there.`);
  }

  /** Lets reads go on until the disk takes writes, and then stops the server, which `supervise` restarts. */
  private async recover(server: ServerProcess): Promise<void> {
    const { signal } = this.stopping;
    this.logger.error('The embedded nats-server failed to write. It restarts once its disk takes writes.');
    do await delay(DISK_CHECK_MS, null, { signal }).catch(() => {});
    while (!signal.aborted && this.running === server && !(await this.reserve.takesWrites()));
    await server.stop();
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
