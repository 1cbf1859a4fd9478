import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { unescape as unescapeUrl } from 'node:querystring';
import envPaths from 'env-paths';
import { parseHex } from '../../base/bytes.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import {
  choice,
  parseDuration,
  parseHostAndPort,
  parseSize,
  parseSwitch,
  wholeNumber,
} from '../../base/text/units.ts';
import { ACTOR_NAMES, type ActorName } from '../../cluster/protocol/roles.ts';
import { REPLICAS_MAX } from '../../events/ledger.ts';
import { parseTokens } from '../../formats/ethereum/amounts.ts';
import { parseRedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import { SHARDS_MAX } from '../../rules/ledger/commands.ts';
import { httpUrlOf } from './trust-files.ts';

export type Option<T> = {
  /** The placeholder in help. A switch has none. */
  value?: string;
  help: string;
  /** `base` is the folder that a relative path starts from. */
  parse(text: string, base: string): T;
  default?: string;
  /** A variable that other tools use for the same thing. */
  alsoFrom?: string;
};

export type NatsAddress = { url: string; user?: string; password?: string; token?: string };

function parsePath(text: string, base: string): string {
  if (text.trim() === '') throw new Refusal('malformed', 'The path is empty.');
  return resolve(base, text.replace(/^~(?=$|[\\/])/, homedir()));
}

function parseClusterName(text: string): string {
  // No underscore: it separates the cluster from the log in a stream's name.
  if (/^[A-Za-z0-9-]{1,32}$/.test(text)) return text;
  throw new Refusal('malformed', `${quote(text)} is not valid: give up to 32 letters, digits and hyphens.`);
}

/** Splits off credentials, so that the URL can be shown. For the same reason errors do not quote it. */
function parseNatsUrls(text: string): NatsAddress[] {
  return text.split(',').map((part) => {
    const written = part.includes('://') ? part.trim() : `nats://${part.trim()}`;
    const url = URL.canParse(written) ? new URL(written) : null;
    if (!url?.hostname || !['nats:', 'tls:'].includes(url.protocol)) {
      throw new Refusal('malformed', 'Give URLs such as nats://host:4222, separated by commas.');
    }
    const [user, password] = [unescapeUrl(url.username), unescapeUrl(url.password)];
    const credentials = password ? { user, password } : user ? { token: user } : {};
    return { url: `${url.protocol}//${url.hostname}:${url.port || 4222}`, ...credentials };
  });
}

function parseHostNames(text: string): string[] {
  return text.split(',').map((name) => {
    if (/^([\w.-]+|\[[0-9a-f:.]+\])$/i.test(name.trim())) return name.trim().toLowerCase();
    throw new Refusal(
      'malformed',
      `${quote(name)} is not valid: give host names without a port, such as skep.internal.`,
    );
  });
}

function parseOrigins(text: string): string[] {
  return text.split(',').map((written) => {
    if (written.trim() === '*') return '*';
    if (/^https?:\/\//i.test(written.trim()) && URL.canParse(written)) return new URL(written).origin;
    throw new Refusal(
      'malformed',
      `${quote(written)} is not valid: give origins such as https://app.example, or *.`,
    );
  });
}

/** Errors do not quote it, since it may hold a password. */
function parseHttpUrl(text: string): URL {
  const url = httpUrlOf(text);
  if (url) return url;
  throw new Refusal('malformed', 'Give a URL such as https://timestamp.example/tsr.');
}

function parseSubject(text: string): string {
  if (/^[\w$-]{1,64}(\.[\w$-]{1,64}){0,8}$/.test(text.trim())) return text.trim();
  throw new Refusal(
    'malformed',
    `${quote(text)} is not valid: give a subject without wildcards, such as SKEP.JS.API.`,
  );
}

function parseRoles(text: string): ActorName[] {
  const named = text.split(',').map(choice(...ACTOR_NAMES));
  return ACTOR_NAMES.filter((name) => named.includes(name));
}

function parseRetention(text: string): number {
  return text.trim().toLowerCase() === 'all' ? Number.POSITIVE_INFINITY : wholeNumber(1, 100_000)(text);
}

/** What a founding node takes for the genesis options that it was not given. */
export const GENESIS_DEFAULTS = {
  replicas: 3,
  stampShards: 4,
  messageShards: 4,
  blockTime: 5000,
  minimumValidity: 17_280,
};

const path = (help: string): Option<string> => ({ value: 'path', help, parse: parsePath });

/** Each is a flag, a SKEP_* variable and a key in the YAML file. */
export const OPTIONS = {
  dataDir: {
    ...path('folder for keys, chunks, projections and embedded NATS'),
    default: envPaths('skep', { suffix: '' }).data,
  },
  apiAddr: {
    value: 'host:port',
    help: 'address of the HTTP API',
    parse: parseHostAndPort,
    default: '127.0.0.1:1633',
  },
  apiTokenFile: path('bearer token for the API; needed off loopback'),

  apiPublicReads: {
    help: 'let anyone read files without the token, as a public gateway',
    parse: parseSwitch,
  },
  apiHosts: {
    value: 'names',
    help: 'host names, beside loopback, under which an API without a token answers',
    parse: parseHostNames,
  },
  corsOrigins: {
    value: 'origins',
    help: 'web origins that may use the API, comma-separated, or *',
    parse: parseOrigins,
  },
  s3Addr: {
    value: 'host:port',
    help: 'address of the S3 API, or off (default: 127.0.0.1:9000, or a free port)',
    parse: (text: string) => (text.trim().toLowerCase() === 'off' ? 'off' : parseHostAndPort(text)),
  },
  s3Domains: {
    value: 'names',
    help: 'domains, beside localhost, whose subdomains name S3 buckets',
    parse: parseHostNames,
  },
  tlsCert: path('certificate chain for both APIs, in PEM; read again when it changes'),
  tlsKey: path("that certificate's key, in PEM"),
  natsUrl: {
    value: 'urls',
    help: 'outside NATS servers, comma-separated (default: embedded)',
    parse: parseNatsUrls,
    alsoFrom: 'NATS_URL',
  },
  natsCreds: { ...path('NATS credentials file'), alsoFrom: 'NATS_CREDS' },
  natsTlsCa: { ...path("CA certificate for NATS's TLS"), alsoFrom: 'NATS_CA' },
  natsTlsCert: { ...path('client certificate for NATS'), alsoFrom: 'NATS_CERT' },
  natsTlsKey: { ...path("that certificate's key"), alsoFrom: 'NATS_KEY' },
  natsJsPrefix: {
    value: 'subject',
    help: "where JetStream's API stands, if it is imported from another account (default: $JS.API)",
    parse: parseSubject,
  },
  natsPort: {
    value: 'port',
    help: 'port of the embedded server (default: 4222, or a free one)',
    parse: wholeNumber(0, 65_535),
  },
  logReplicas: {
    value: 'n',
    help: 'JetStream replicas of new logs (default: up to 3)',
    parse: wholeNumber(1, 5),
  },
  logMaxBytes: {
    value: 'size',
    help: 'max_bytes of new logs, which some NATS accounts require (default: as the ledger, or none)',
    parse: parseSize,
  },

  cluster: { value: 'name', help: 'name in subjects and streams (default: main)', parse: parseClusterName },
  clusterKeyFile: path('key that all nodes of the cluster share (default: generated in keys/)'),
  keyPasswordFile: path('password of key files that are keystores (or SKEP_KEY_PASSWORD)'),
  light: { help: 'serve the API and cache, but hold no reserve', parse: parseSwitch },

  roles: {
    value: 'actors',
    help: `the actors to run, of ${ACTOR_NAMES.join(', ')} (default: all)`,
    parse: parseRoles,
  },
  stopTimeout: {
    value: 'duration',
    help: 'how long requests under way get to finish when the node is stopped',
    parse: parseDuration,
    default: '20s',
  },
  idleAfterLeaving: {
    help: 'stay up, idle, once drained or removed, for supervisors that restart whatever exits',
    parse: parseSwitch,
  },
  genesisFile: path('at genesis: balances and roles, in YAML or JSON'),
  admin: {
    value: 'address',
    help: 'at genesis: the admin (default: the cluster key)',
    parse: (text: string) => parseHex(text, 20, 'address'),
  },
  replicas: {
    value: 'n',
    help: 'at genesis: copies of a chunk (default: 3)',
    parse: wholeNumber(1, REPLICAS_MAX),
  },
  stampShards: {
    value: 'n',
    help: 'at genesis: stamps logs (default: 4)',
    parse: wholeNumber(1, SHARDS_MAX),
  },
  messageShards: {
    value: 'n',
    help: 'at genesis: messages logs (default: 4)',
    parse: wholeNumber(1, SHARDS_MAX),
  },
  blockTime: { value: 'duration', help: 'at genesis: time per block (default: 5s)', parse: parseDuration },
  minimumValidity: {
    value: 'blocks',
    help: 'at genesis: shortest life of a batch (default: 17280)',
    parse: wholeNumber(1),
  },

  cacheCapacity: {
    value: 'chunks',
    help: 'cache size at which collection starts',
    parse: wholeNumber(0),
    default: '5000000',
  },
  reserveCapacity: {
    value: 'chunks',
    help: 'most paid chunks on this node (default: what the disk takes)',
    parse: wholeNumber(0),
  },
  minFreeDisk: {
    value: 'size',
    help: 'disk space that chunks leave free',
    parse: parseSize,
    default: '256MiB',
  },
  repairAfter: {
    value: 'duration',
    help: "silence after which a member's chunks are copied elsewhere",
    parse: parseDuration,
    default: '5m',
  },
  redundancyLevel: {
    value: 'n',
    help: 'erasure coding for uploads that name no level, 0 to 4',
    parse: parseRedundancyLevel,
    default: '0',
  },
  scrubInterval: {
    value: 'duration',
    help: 'time in which every chunk is reread',
    parse: parseDuration,
    default: '7d',
  },
  retainRoots: {
    value: 'n',
    help: 'latest ledger states that stay readable, or all',
    parse: parseRetention,
    default: '128',
  },
  anchorInterval: {
    value: 'duration',
    help: 'how often logs that have grown are anchored in the ledger',
    parse: parseDuration,
    default: '10m',
  },
  archiveAfter: {
    value: 'duration',
    help: 'age at which entries move from NATS to the archives',
    parse: parseDuration,
    default: '7d',
  },
  archiveStep: {
    value: 'entries',
    help: 'fewest entries of a log that are archived at once',
    parse: wholeNumber(10),
    default: '1000',
  },
  stateSync: {
    help: "start from a member's recent state instead of replaying the ledger",
    parse: parseSwitch,
  },
  expiryWarning: {
    value: 'duration',
    help: 'how long before a batch expires to warn of it',
    parse: parseDuration,
    default: '3d',
  },
  renewBatches: { help: "top up the wallet's batches before they lapse", parse: parseSwitch },
  swapEnable: { help: 'settle debts for downloads with peers, by allowance and cheque', parse: parseSwitch },
  swapInitialDeposit: {
    value: 'tokens',
    help: "what the cluster's wallet pays into a new chequebook",
    parse: parseTokens,
    default: '10',
  },
  witnessPolicy: path('C2SP tlog-policy with the URLs of the witnesses that cosign checkpoints'),
  timestampUrl: {
    value: 'url',
    help: 'RFC 3161 authority that time-stamps checkpoints',
    parse: parseHttpUrl,
  },
  timestampCa: path('record only time stamps under these certificates (default: any that is signed)'),
  hasher: {
    value: 'kind',
    help: 'auto, native or wasm',
    parse: choice('auto', 'native', 'wasm'),
    default: 'auto',
  },
  logFormat: {
    value: 'kind',
    help: 'json or text (default: text on a terminal)',
    parse: choice('json', 'text'),
  },
  logLevel: {
    value: 'level',
    help: 'debug, info, warn, error or silent',
    parse: choice('debug', 'info', 'warn', 'error', 'silent'),
    default: 'info',
  },
} satisfies Record<string, Option<unknown>>;

export type OptionName = keyof typeof OPTIONS;

export type Config = {
  [Name in OptionName]:
    | ReturnType<(typeof OPTIONS)[Name]['parse']>
    | ((typeof OPTIONS)[Name] extends { default: string } ? never : undefined);
};

export function flagOf(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}
