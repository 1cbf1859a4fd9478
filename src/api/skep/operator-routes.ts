import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { sha256 } from '../../base/bytes.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { PACKAGE_ROOT, VERSION } from '../../base/version.ts';
import { activityOf } from '../../node/monitoring/activity.ts';
import { examineNode } from '../../node/monitoring/doctor.ts';
import { prometheusMetricsOf } from '../../node/monitoring/prometheus-metrics.ts';
import { acceptEverywhere } from '../../node/time/acceptance.ts';
import { checkUpgrade } from '../../node/upgrade.ts';
import { header, query } from '../http/requests.ts';
import { forAnyone, type Routes } from '../http/routes.ts';

const ASSET_TYPES: Record<string, string> = {
  'app.js': 'text/javascript; charset=utf-8',
  'style.css': 'text/css; charset=utf-8',
  'icon.svg': 'image/svg+xml',
};

/** Uploads are served from the same origin, so the policy names the console's own script by its hash. */
function consolePolicy(integrity: string): string {
  return [
    "default-src 'none'",
    `script-src '${integrity}' 'wasm-unsafe-eval'`,
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
  ].join('; ');
}

const asset = (name: string): Promise<Buffer> => readFile(join(PACKAGE_ROOT, 'dist', 'console', name));

/** For those who run the node. The console's page holds no data, so it needs no token. */
export const operatorRoutes: Routes = {
  'GET /': forAnyone((_node, request, reply) =>
    header(request, 'accept')?.includes('text/html')
      ? reply.redirect('console')
      : reply.type('text/plain').send(`Skep ${VERSION}\n`),
  ),

  'GET /console': forAnyone(async (node, request, reply) => {
    if (/\/($|\?)/.test(request.url)) return reply.redirect('../../console');
    const integrity = `sha256-${sha256(await asset('app.js')).toString('base64')}`;
    const page = String(await asset('index.html'))
      .replace('{{key}}', node.consoleKey)
      .replace('{{integrity}}', integrity);
    return reply
      .headers({
        'content-security-policy': consolePolicy(integrity),
        'cross-origin-opener-policy': 'same-origin',
        'cache-control': 'no-store',
      })
      .type('text/html; charset=utf-8')
      .send(page);
  }),

  ...Object.fromEntries(
    Object.entries(ASSET_TYPES).map(([name, type]) => [
      `GET /console/${name}`,
      forAnyone(async (_node, _request, reply) =>
        reply
          .type(type)
          .header('cache-control', 'no-cache')
          .send(await asset(name)),
      ),
    ]),
  ),

  'GET /metrics': async (node, _request, reply) =>
    reply.type(node.metrics.registry.contentType).send(await prometheusMetricsOf(node)),

  'GET /skep/doctor': async (node) => ({ checks: await examineNode(node) }),

  'GET /skep/upgrade': ({ services }) => checkUpgrade(services),

  'POST /skep/clock/accept': ({ services }) => acceptEverywhere(services),

  'GET /skep/activity': async ({ services, metrics }, request) => ({
    ...(await activityOf(
      services,
      query(request, 'after', (text) => text.split('.').map(wholeNumber(0))) ?? [],
    )),
    samples: metrics.samples,
  }),
};
