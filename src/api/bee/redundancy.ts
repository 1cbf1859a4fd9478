import type { FastifyRequest } from 'fastify';
import { at } from '../../base/collections.ts';
import { quote, Refusal } from '../../base/refusal.ts';
import { wholeNumber } from '../../base/text/units.ts';
import type { ReadOptions } from '../../cluster/rebuilder.ts';
import { parseRedundancyLevel, type RedundancyLevel } from '../../formats/swarm/redundancy/levels.ts';
import { STRATEGIES, type Strategy } from '../../formats/swarm/redundancy/recovering-fetch.ts';
import type { SkepNode } from '../../node/skep-node.ts';
import { parsedHeader, switchHeader } from '../http/requests.ts';

// Bee's headers for erasure coding.

const MS_PER_UNIT: Record<string, number> = { ns: 1e-6, us: 1e-3, ms: 1, s: 1e3, m: 6e4, h: 3.6e6 };
const DURATION_PART = /(\d+(?:\.\d*)?|\.\d+)(ns|us|ms|s|m|h)/gy;
/** A longer wait would overflow a timer. */
const TIMEOUT_MS_MAX = 2 ** 31 - 1;

export function levelHeader(request: FastifyRequest): RedundancyLevel | undefined {
  return parsedHeader(request, 'swarm-redundancy-level', parseRedundancyLevel);
}

export function uploadLevelOf({ config }: SkepNode, request: FastifyRequest): RedundancyLevel {
  return levelHeader(request) ?? config.redundancyLevel;
}

export function readOptionsOf(request: FastifyRequest): ReadOptions {
  return {
    cache: switchHeader(request, 'swarm-cache', true),
    strategy: parsedHeader(request, 'swarm-redundancy-strategy', parseStrategy),
    fallback: switchHeader(request, 'swarm-redundancy-fallback-mode', true),
    replicaLevel: levelHeader(request),
    timeoutMs: parsedHeader(request, 'swarm-chunk-retrieval-timeout', parseTimeout),
  };
}

function parseStrategy(text: string): Strategy {
  return at(STRATEGIES, wholeNumber(0, STRATEGIES.length - 1)(text));
}

/** Bee takes Go's form, such as `1m30s`, and bee-js sends bare milliseconds. Zero sets no limit. */
function parseTimeout(text: string): number | undefined {
  const written = /^\d+$/.test(text) ? `${text}ms` : text;
  const parts = [...written.matchAll(DURATION_PART)];
  if (parts.length === 0 || parts.map(([whole]) => whole).join('') !== written)
    throw new Refusal('malformed', `${quote(text)} is not a time such as 500ms or 1m30s.`);
  const ms = parts.reduce((sum, [, count, unit = '']) => sum + Number(count) * (MS_PER_UNIT[unit] ?? 0), 0);
  return Math.min(Math.ceil(ms), TIMEOUT_MS_MAX) || undefined;
}
