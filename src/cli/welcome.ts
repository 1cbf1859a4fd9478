import { join } from 'node:path';
import { hex } from '../base/bytes.ts';
import { quote } from '../base/refusal.ts';
import { counted } from '../base/text/quantities.ts';
import { VERSION } from '../base/version.ts';
import type { Config } from '../node/config/options.ts';
import type { SkepNode } from '../node/skep-node.ts';
import { programName } from './program-name.ts';
import { shellWord, table } from './terminal/output.ts';

/** How a start came to its cluster. */
export type Arrival = 'founded' | 'joined' | 'resumed';

const ARRIVALS: Record<Arrival, string> = {
  founded: 'It founded a new cluster.',
  joined: 'It joined an existing cluster.',
  resumed: 'It resumed as a member of its cluster.',
};

/** Of several nodes that start at the same moment, the one that the ledger admitted first is the founder. */
export function arrivalOf({ services: { ledger, nodeKey } }: SkepNode, wasMember: boolean): Arrival {
  if (wasMember) return 'resumed';
  return ledger.roster.all[0]?.signer.equals(nodeKey.address) ? 'founded' : 'joined';
}

/** For a node that founded a cluster on its embedded server, with a key that another cluster may have. */
export function foundedAloneWarning({ dataDir, clusterKeyFile }: Config): string {
  const key = quote(clusterKeyFile ?? join(dataDir, 'keys', 'cluster.key'), 300);
  return [
    `This node founded a new cluster of its own with the key in ${key}, because it was given no --nats-url.`,
    'It shares nothing with other nodes that have that key.',
    'To join them instead, stop it, and start with an empty --data-dir and their --nats-url. If they have none,',
    'run "skep move" there first: see docs/growing.md.',
  ].join(' ');
}

export function welcome(node: SkepNode, apiUrl: string, arrival: Arrival): string {
  const { config, natsUrl } = node;
  const { ledger, hasher } = node.services;
  const members = counted(ledger.roster.current.length, 'member');
  const facts = table([
    ['  API', apiUrl],
    ['  Console', `${apiUrl}/console`],
    ['  S3', node.s3Url ?? 'off'],
    ['  NATS', config.natsUrl ? natsUrl : `${natsUrl} (embedded)`],
    ['  Data', config.dataDir],
    ['  Cluster', `${ledger.cluster.name}, ${members}`],
    ['  Genesis', hex(ledger.genesis)],
    [
      '  Hasher',
      hasher.name === 'native'
        ? `native, ${hasher.lanes} lanes`
        : 'wasm (the native one, built with a C compiler, is much faster)',
    ],
  ]);
  const flags = [
    apiUrl === 'http://127.0.0.1:1633' ? '' : ` --api ${shellWord(apiUrl)}`,
    config.apiTokenFile ? ` --api-token-file ${shellWord(config.apiTokenFile)}` : '',
  ].join('');
  const next = ['put FILE --to records', 'ls records', 'audit']
    .map((command) => `  ${programName()} ${command}${flags}`)
    .join('\n');
  return `Skep ${VERSION} is running. ${ARRIVALS[arrival]}\n\n${facts}\n\nIn another terminal, try:\n\n${next}\n\nPress Ctrl-C to stop.\n`;
}
