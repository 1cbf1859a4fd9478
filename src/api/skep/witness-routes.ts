import { Refusal } from '../../base/refusal.ts';
import { parseSwitch } from '../../base/text/units.ts';
import type { LogKey } from '../../client/proofs.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { formatVerifierKey, logSignerOf } from '../../formats/transparency/signed-note.ts';
import { parseTilePath, sizeNeededFor } from '../../formats/transparency/tiles.ts';
import { readTile, tiledCheckpoint } from '../../node/evidence/tiles.ts';
import { requestAttestation } from '../../node/witnessing/attestation-requests.ts';
import { param, query } from '../http/requests.ts';
import type { Handler, Routes } from '../http/routes.ts';
import { forAnyone } from '../http/routes.ts';

/** Hashes say nothing of what they stand for, so anyone may have them. Headers show when the cluster wrote. */
function tileRoute(prefix: string): Handler {
  return async (node, request, reply) => {
    const tile = parseTilePath(prefix + param(request, '*'));
    // The router decodes escapes, by which a path of the open route could name entries.
    if (!tile || (tile.level === 'entries' && !prefix))
      throw new Refusal('not_found', 'That is no name of a tile. Ask for one such as tile/0/000.p/5.');
    if (sizeNeededFor(tile) > node.services.ledger.size) await node.freshenLedger();
    const bytes = await readTile(node.services, tile);
    const cache = `${prefix ? 'private' : 'public'}, max-age=31536000, immutable`;
    return reply.type('application/octet-stream').header('cache-control', cache).send(bytes);
  };
}

/** For outside witnesses and monitors. */
export const witnessRoutes: Routes = {
  'GET /skep/witness/key': forAnyone(({ services: { wallet, ledger } }): LogKey => {
    const { key } = logSignerOf(wallet, ledger.genesis);
    return { origin: key.name, verifierKey: formatVerifierKey(key) };
  }),

  /**
   * Anchors every log, and waits for the outside parties. Without any, it writes nothing. With `fresh`, they
   * get a new checkpoint even if nothing has happened, because an old one may be of a history that was cut.
   */
  'POST /skep/attestations': async ({ services, checkpoints }, request) => {
    const { messenger, ledger, ledgerRunner, wallet } = services;
    const isFresh = query(request, 'fresh', parseSwitch);
    if (!(await requestAttestation(messenger.bus, 0))) return { configured: false, problem: null };
    await checkpoints.anchorAll();
    if (isFresh && ledger.rulesVersion >= 2)
      await messenger.ask(VALIDATOR.transact, { command: { type: 'Touch', account: wallet.address } });
    await ledgerRunner.sync();
    return {
      configured: true,
      problem: (await requestAttestation(messenger.bus, ledger.size))?.problem ?? null,
    };
  },

  'GET /skep/tlog/checkpoint': forAnyone(async (node, _, reply) => {
    await node.freshenLedger();
    const note = await tiledCheckpoint(node.services, node.attester);
    return reply.type('text/plain; charset=utf-8').header('cache-control', 'no-cache').send(note);
  }),
  'GET /skep/tlog/tile/*': forAnyone(tileRoute('')),
  'GET /skep/tlog/tile/entries/*': { audience: 'readers', handle: tileRoute('entries/') },
};
