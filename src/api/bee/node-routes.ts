import type { FastifyRequest } from 'fastify';
import type { Logger } from 'pino';
import { messageOf, quote, Refusal } from '../../base/refusal.ts';
import { choice } from '../../base/text/units.ts';
import { notBuilt, param } from '../http/requests.ts';
import type { Routes } from '../http/routes.ts';
import { forTenants } from '../http/routes.ts';

/** Bee's verbosities, as the logger's levels. */
const LEVELS = {
  none: 'silent',
  error: 'error',
  warning: 'warn',
  info: 'info',
  debug: 'debug',
  all: 'debug',
} as const;
const LOGGER_NAME = 'skep';

/** Bee's routes that Skep has nothing behind, by what they belong to. */
const UNBUILT: Record<string, string[]> = {
  'Connections that are made or dropped by hand, and their greetings,': [
    'POST /connect/*',
    'DELETE /peers/*',
    'GET /welcome-message',
    'POST /welcome-message',
  ],
  'Pending transactions': ['POST /transactions/*', 'DELETE /transactions/*'],
  "Reports on Bee's stores and neighbourhoods": [
    'GET /debugstore',
    'GET /status/peers',
    'GET /status/neighborhoods',
  ],
};

const unbuiltRoutes = Object.entries(UNBUILT).flatMap(([feature, routes]) =>
  routes.map((route) => [route, () => Promise.reject(notBuilt(feature))]),
);

export const nodeRoutes: Routes = {
  ...Object.fromEntries(unbuiltRoutes),

  'GET /node': forTenants(({ services: { ledger, peers }, config }) => ({
    beeMode: ledger.roster.find(peers.overlay)?.light ? 'light' : 'full',
    chequebookEnabled: Boolean(config.swapEnable),
    swapEnabled: Boolean(config.swapEnable),
  })),

  /** Only members take part, and one that misbehaves is removed. */
  'GET /blocklist': () => ({ peers: [] }),

  'GET /loggers': ({ services }) => describeLoggers(services.logger, true),
  'GET /loggers/:expression': ({ services }, request) =>
    describeLoggers(services.logger, namesLogger(request)),

  'PUT /loggers/:expression/:verbosity': ({ services }, request) => {
    const level =
      LEVELS[choice(...(Object.keys(LEVELS) as (keyof typeof LEVELS)[]))(param(request, 'verbosity'))];
    if (!namesLogger(request))
      throw new Refusal('not_found', `No logger matches. There is one, ${LOGGER_NAME}.`);
    services.logger.level = level;
    return { code: 200, message: 'OK' };
  },
};

/** The name is short, so no expression can take long over it. */
function namesLogger(request: FastifyRequest): boolean {
  const expression = Buffer.from(param(request, 'expression'), 'base64').toString();
  try {
    if (expression.length > 32) throw new Error('it has more than 32 characters');
    return new RegExp(expression).test(LOGGER_NAME);
  } catch (cause) {
    throw new Refusal(
      'malformed',
      `Invalid expression ${quote(expression)}: ${messageOf(cause)}. Give a regular expression in base64.`,
      { cause },
    );
  }
}

function describeLoggers({ level }: Logger, isListed: boolean): object {
  if (!isListed) return { tree: {}, loggers: [] };
  const verbosity = Object.entries(LEVELS).find(([, name]) => name === level)?.[0];
  const id = Buffer.from(LOGGER_NAME).toString('base64');
  return {
    tree: { [LOGGER_NAME]: { '+': [`${verbosity}|${LOGGER_NAME}`] } },
    loggers: [{ logger: LOGGER_NAME, verbosity, subsystem: LOGGER_NAME, id }],
  };
}
