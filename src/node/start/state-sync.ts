import { ZERO_HASH } from '../../base/bytes.ts';
import { collect } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import { Messenger } from '../../cluster/protocol/endpoint.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import { ledgerEvent } from '../../events/ledger.ts';
import { syncPointDigest } from '../../events/sync-statements.ts';
import { RANGE_LEAVES_MAX } from '../../formats/ethereum/trie.ts';
import { isSignedBy } from '../../formats/keys/identity.ts';
import { eventsOf, eventsRootOf, headerOf, openEntry } from '../../log/entry.ts';
import { LEDGER } from '../../log/names.ts';
import { cursorKey } from '../../log/replayer.ts';
import type { LogReader } from '../../log/stream-log.ts';
import { type Founding, StateImport, type SyncPoint } from '../../projections/ledger/state-import.ts';
import type { KeyValueStore } from '../../storage/key-value.ts';
import type { Environment, Startup } from './environment.ts';

const ATTEMPTS_MAX = 5;

/** Fills an empty store with a member's recent state, so that only later entries have to be replayed. */
export async function syncState(
  { logger, signal }: Startup,
  { bus, founding, archives }: Environment,
  store: KeyValueStore,
): Promise<void> {
  if (!founding || (await store.has(cursorKey(LEDGER)))) return;
  const messenger = new Messenger(bus, ZERO_HASH, []);
  const state = new StateImport(store);
  let resumed = await state.pending();
  for (let attempt = 1; ; attempt++) {
    try {
      const offer = await messenger.ask(VALIDATOR.syncPoint, {});
      if (
        !isSignedBy(
          founding.parameters.wallet,
          syncPointDigest(founding.genesis, offer.hash, offer.frontier),
          offer.signature,
        )
      ) {
        throw new Refusal('bad_proof', 'The offered state is not signed with the cluster key.');
      }
      const point = await readPoint(archives.log(LEDGER), founding, resumed ?? offer);
      logger.info(
        `${resumed ? 'Resuming the sync of' : 'Syncing'} the state at ledger index ${point.header.index}.`,
      );
      return await state.run(founding, point, async (root, from) => {
        signal.throwIfAborted();
        const request = { stateRoot: point.stateRoot, root, from, limit: RANGE_LEAVES_MAX };
        return (await messenger.ask(VALIDATOR.stateRange, request, offer.server)).range;
      });
    } catch (error) {
      if (!isRefusal(error)) throw error;
      if (attempt === ATTEMPTS_MAX)
        return logger.warn(`No member gave its state, so the ledger is replayed. ${error.message}`);
      resumed = error.reason === 'state_pruned' ? null : await state.pending();
    }
  }
}

async function readPoint(
  ledger: LogReader,
  { genesis }: Founding,
  { position, hash, frontier }: Pick<SyncPoint, 'position' | 'hash' | 'frontier'>,
): Promise<SyncPoint> {
  const [message] = await collect(ledger.read(position, position + 1));
  const entry = message?.bytes && openEntry(message.bytes);
  if (entry?.hash.equals(hash)) {
    const header = headerOf(entry);
    if (
      header.stateRoot &&
      header.genesis.equals(genesis) &&
      eventsRootOf(entry.events).equals(header.eventsRoot)
    ) {
      return {
        position,
        hash,
        frontier,
        header,
        stateRoot: header.stateRoot,
        events: eventsOf(entry, ledgerEvent),
      };
    }
  }
  throw new Refusal(
    'bad_proof',
    `The ledger has another entry at position ${position} than the one that was offered.`,
  );
}
