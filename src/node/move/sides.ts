import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { EMPTY, hex } from '../../base/bytes.ts';
import { asValue, isRefusal, Refusal } from '../../base/refusal.ts';
import { formatDuration } from '../../base/text/quantities.ts';
import type { Bus } from '../../bus/bus.ts';
import type { Config, NatsAddress } from '../config/options.ts';
import type { DataFolder } from '../data-folder.ts';
import { connectBus, type Startup, startEmbedded } from '../start/environment.ts';

/** The source or the target of a move. `name` is its address without credentials, or "embedded". */
export type Side = { bus: Bus; name: string };
export type Sides = { source: Side; target: Side };

/** How to reach one NATS. Without `natsUrl` it is the data folder's embedded server. */
export type ConnectionSettings = Pick<
  Config,
  'natsUrl' | 'natsCreds' | 'natsTlsCa' | 'natsTlsCert' | 'natsTlsKey' | 'natsJsPrefix'
>;

/** The audit allows an entry's time to be this far ahead of the time at which NATS received it. */
export const CLOCK_TOLERANCE_MS = 60_000;
const ANSWER_WAIT_MS = 2000;

export async function connectSides(
  startup: Startup,
  folder: DataFolder,
  cluster: string,
  from: ConnectionSettings,
): Promise<Sides> {
  const { natsUrl } = startup.config;
  if (!natsUrl || (await isEmbeddedServer(folder, natsUrl))) {
    const problem = `--nats-url names the embedded server of ${folder.path}.`;
    throw new Refusal('bad_configuration', `${problem} Give the NATS that the logs are to move into.`);
  }
  const target = await connectSide(startup, natsUrl, cluster);
  return { source: await connectSource(startup, folder, cluster, from), target };
}

async function connectSide(
  { config, teardown }: Startup,
  addresses: NatsAddress[],
  cluster: string,
): Promise<Side> {
  const bus = await connectBus(config, addresses, cluster);
  teardown.add(() => bus.close());
  return { bus, name: addresses.map(({ url }) => url).join(',') };
}

async function connectSource(
  startup: Startup,
  folder: DataFolder,
  cluster: string,
  from: ConnectionSettings,
): Promise<Side> {
  // Every connection setting is replaced, so that the target's credentials never reach the source.
  const config: Config = { ...startup.config, ...from, natsPort: 0 };
  if (from.natsUrl && !(await isEmbeddedServer(folder, from.natsUrl))) {
    return connectSide({ ...startup, config }, from.natsUrl, cluster).catch((cause) => {
      if (!isRefusal(cause)) throw cause;
      const message = `The source: ${cause.message.replaceAll('--nats-', '--from-nats-')}`;
      throw new Refusal(cause.reason, message, { cause });
    });
  }
  if (!existsSync(folder.pathOf('nats'))) {
    const remedy = 'Name the NATS that its node uses with --from-nats-url.';
    throw new Refusal('bad_configuration', `${folder.path} has no embedded NATS store. ${remedy}`);
  }
  const embedded = { ...startup, config: { ...config, natsUrl: undefined } };
  const { bus } = await connectSide(embedded, [await startEmbedded(embedded, folder)], cluster);
  return { bus, name: 'embedded' };
}

/** "skep nats-env" gives out the embedded server's URL with its password, which no other server has. */
async function isEmbeddedServer(folder: DataFolder, addresses: NatsAddress[]): Promise<boolean> {
  const own = await readFile(join(folder.pathOf('nats'), 'password'), 'utf8').catch(() => null);
  return addresses.some(({ password }) => password === own);
}

/**
 * Returns a check that the two sides share no subjects. Addresses cannot tell: a server has many names,
 * and an append through one server of a cluster, or through a leaf, reaches the others too.
 */
export async function separationCheck({ source, target }: Sides): Promise<() => Promise<void>> {
  const subject = target.bus.subject('notice', 'move', hex(randomBytes(16)));
  target.bus.serve(subject, async () => EMPTY);
  await target.bus.connection.flush();
  return async () => {
    if ((await source.bus.request(subject, EMPTY, ANSWER_WAIT_MS).catch(asValue)) instanceof Refusal) return;
    const problem = `The source, ${source.name}, and the target, ${target.name}, are the same NATS, or are joined to one another.`;
    throw new Refusal('bad_configuration', `${problem} Give --nats-url a NATS that stands apart.`);
  };
}

/** Refuses while any member is connected to the source, also one that is paused and does not answer. */
export async function requireNoNodes({ bus, name }: Side): Promise<void> {
  const ask = (token: string): Promise<unknown> =>
    bus.request(bus.subject('status', token), EMPTY, ANSWER_WAIT_MS).catch(asValue);
  const [node, wildcard] = await Promise.all([ask('any'), ask(hex(randomBytes(16)))]);
  // If a subject that no node has is listened to as well, the silent listener is a tool such as "nats sub".
  if (isRefusal(node, 'no_responder') || (isRefusal(node) && isRefusal(wildcard, 'no_answer'))) return;
  throw sourceInUse(`A node of this cluster is still connected to the source, ${name}.`);
}

export function sourceInUse(problem: string): Refusal {
  return new Refusal('precondition_failed', `${problem} Stop every node, and run this again.`);
}

/** The target stamps each copy with its own time, and the audit holds the entry's time against that. */
export function requireSameTime({ source, target }: Sides): void {
  const leadMs = target.bus.clock.reported() - source.bus.clock.reported();
  if (Math.abs(leadMs) <= CLOCK_TOLERANCE_MS) return;
  const gap = `${formatDuration(Math.abs(leadMs) / 1000)} ${leadMs > 0 ? 'ahead of' : 'behind'}`;
  const problem = `The clock of NATS at ${target.name} is ${gap} the source's.`;
  throw new Refusal('bad_configuration', `${problem} Set both clocks right, and run this again.`);
}
