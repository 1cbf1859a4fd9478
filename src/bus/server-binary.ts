import { messageOf, quote, Refusal } from '../base/refusal.ts';
import { CachedBinary, cacheFolder, withCacheLock } from './server-sources/binary-cache.ts';
import { recentFailure, recordFailure } from './server-sources/failed-build.ts';
import { buildWithGo, findGo, GO_MODULE } from './server-sources/go-build.ts';
import { fetchRepack, REPACKS, type Repack } from './server-sources/npm-repack.ts';
import { runProgram } from './server-sources/programs.ts';
import {
  CRASH_SAFE_VERSION_MIN,
  isCrashSafeServer,
  isSupportedServer,
  SERVER_VERSION_MIN,
} from './server-version.ts';

type Announce = (message: string) => void;

/** `description` is a sentence or two for the operator about where the binary comes from. */
export type ServerChoice = { isThirdParty: boolean; description: string };
type FoundServer = ServerChoice & { path: string };

const PLATFORM = `${process.platform}-${process.arch}`;
const MAKERS_SOURCE = `${GO_MODULE.path} ${GO_MODULE.version}`;
const REMEDY = `Install nats-server ${CRASH_SAFE_VERSION_MIN} or later on PATH, name one in SKEP_NATS_SERVER, or use --nats-url.`;
const NO_GO = 'there is no working Go on PATH';

const goBuild = (): CachedBinary => new CachedBinary(`nats-server-${GO_MODULE.version}-go-${PLATFORM}`);
const failureFile = (): string => `${goBuild().path}.failed`;
const cachedRepack = ({ version, binarySha256 }: Repack): CachedBinary =>
  new CachedBinary(`nats-server-${version}-${PLATFORM}`, binarySha256);

/**
 * The first of: SKEP_NATS_SERVER, a new enough server on PATH, a build of the makers' source with Go, and a
 * third party's repack from npm. The last two are made once and cached. Every use of the repack is announced.
 */
export async function findServerBinary(announce: Announce): Promise<string> {
  const server = (await findOwnServer(announce)) ?? (await findCached()) ?? (await fillCache(announce));
  if (server.isThirdParty) announce(server.description);
  return server.path;
}

/** What `findServerBinary` would choose. It builds, fetches and writes nothing. */
export async function describeServerBinary(): Promise<ServerChoice> {
  const server = (await findOwnServer(() => {})) ?? (await findCached());
  if (server) return server;
  if (await findGo()) {
    const description = `The next start builds the embedded one from ${MAKERS_SOURCE} with Go.`;
    return { isThirdParty: false, description };
  }
  const { description } = asRepack(repackOrThrow(NO_GO), NO_GO);
  return { isThirdParty: true, description: `${description} The next start fetches it.` };
}

async function findOwnServer(announce: Announce): Promise<FoundServer | null> {
  const named = process.env.SKEP_NATS_SERVER;
  const path = named || 'nats-server';
  const output = await runProgram(path, ['--version'], { timeout: 10_000 }).catch(() => '');
  const version = /^nats-server\W+(\S+)/.exec(output)?.[1];
  // An existing cluster must still be able to start on an older server, if the operator names it.
  if (version && (named ? isSupportedServer : isCrashSafeServer)(version)) {
    const source = named ? `${quote(named, 200)}, from SKEP_NATS_SERVER` : 'the nats-server on PATH';
    return { path, isThirdParty: false, description: `The embedded one is ${source}.` };
  }
  if (named) {
    const problem = `SKEP_NATS_SERVER names ${quote(named, 200)}, which is no nats-server ${SERVER_VERSION_MIN} or later.`;
    throw new Refusal('bad_configuration', `${problem} Correct or unset it.`);
  }
  if (version) {
    const problem = `${quote(version)} is older than ${CRASH_SAFE_VERSION_MIN}, and can lose data in a crash`;
    announce(`Passing over the nats-server on PATH: ${problem}. SKEP_NATS_SERVER can still name it.`);
  }
  return null;
}

/** A cached repack is taken only while Go is missing, or has lately failed to build the makers' source. */
async function findCached(): Promise<FoundServer | null> {
  if ((await goBuild().condition()) === 'intact') return asGoBuild();
  const repack = REPACKS[PLATFORM];
  if (!repack || (await cachedRepack(repack).condition()) !== 'intact') return null;
  const go = await findGo();
  if (!go) return asRepack(repack, NO_GO);
  const problem = await recentFailure(failureFile(), go);
  if (problem === null) return null;
  return asRepack(repack, `${problem}; it is tried again after a day, or once ${failureFile()} is deleted`);
}

async function fillCache(announce: Announce): Promise<FoundServer> {
  const onWait = (): void => announce(`Waiting for another process to put nats-server into ${cacheFolder()}`);
  try {
    return await withCacheLock(onWait, async () => (await findCached()) ?? buildOrFetch(announce));
  } catch (cause) {
    if (cause instanceof Refusal) throw cause;
    // A cache that cannot be written may still hold a repack from earlier.
    const problem = `${cacheFolder()} cannot be written: ${messageOf(cause)}`;
    const repack = REPACKS[PLATFORM];
    if (repack && (await cachedRepack(repack).condition()) === 'intact') return asRepack(repack, problem);
    const remedy = `Set XDG_CACHE_HOME to a folder that can. Or: ${REMEDY}`;
    throw new Refusal('unavailable', `Skep has no nats-server, and ${problem}. ${remedy}`, { cause });
  }
}

async function buildOrFetch(announce: Announce): Promise<FoundServer> {
  const problem = await tryGoBuild(announce);
  if (problem === null) return asGoBuild();
  const repack = repackOrThrow(problem);
  const message = `Fetching ${repack.name} ${repack.version}, a third party's repack of nats-server, from npm`;
  await install(cachedRepack(repack), message, announce, (scratch) => fetchRepack(repack, scratch)).catch(
    (cause) => {
      const problems = `Could not fetch nats-server (${messageOf(cause)}), and ${problem}.`;
      throw new Refusal('unavailable', `${problems} ${REMEDY}`, { cause });
    },
  );
  return asRepack(repack, problem);
}

/** Returns null once the build is in the cache, or else why it is not. */
async function tryGoBuild(announce: Announce): Promise<string | null> {
  const go = await findGo();
  if (!go) return NO_GO;
  try {
    const message = `Building nats-server from ${MAKERS_SOURCE} with Go, which takes a minute or two`;
    await install(goBuild(), message, announce, (scratch) => buildWithGo(go, scratch));
    return null;
  } catch (error) {
    const problem = `the build with Go failed (${messageOf(error)})`;
    await recordFailure(failureFile(), go, problem);
    return problem;
  }
}

async function install(
  binary: CachedBinary,
  message: string,
  announce: Announce,
  make: (scratch: string) => Promise<string>,
): Promise<void> {
  const condition = await binary.condition();
  if (condition === 'intact') return;
  if (condition === 'damaged') announce(`${binary.path} is damaged, and will be replaced.`);
  announce(`${message}. It is kept in ${cacheFolder()}.`);
  await binary.install(make);
}

function repackOrThrow(problem: string): Repack {
  const repack = REPACKS[PLATFORM];
  if (repack) return repack;
  const problems = `Skep has no nats-server to fetch for ${PLATFORM}, and ${problem}.`;
  throw new Refusal('bad_configuration', `${problems} ${REMEDY}`);
}

function asGoBuild(): FoundServer {
  const { path } = goBuild();
  return {
    path,
    isThirdParty: false,
    description: `The embedded one is ${path}, built from ${MAKERS_SOURCE}.`,
  };
}

function asRepack(repack: Repack, problem: string): FoundServer {
  const description =
    `The embedded nats-server is the npm package ${repack.name} ${repack.version}, a third party's repack ` +
    `and not a build by the makers of NATS, because ${problem}. ` +
    'For their own, put nats-server on PATH or name it in SKEP_NATS_SERVER.';
  return { path: cachedRepack(repack).path, isThirdParty: true, description };
}
