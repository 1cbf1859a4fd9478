import { hex, randomBytes } from '../../../base/bytes.ts';
import { Refusal } from '../../../base/refusal.ts';
import type { SigningKey } from '../../keys/identity.ts';
import { ADDRESS_BYTES } from '../chunk.ts';
import type { FetchChunks } from '../joiner.ts';
import type { SaveFile } from '../manifest-builder.ts';
import type { FileRoot, FileWindow } from '../splitter.ts';
import { ACCESS_KEY_BYTES, AccessTable } from './access-table.ts';
import { changedList, LIST_REFERENCE_BYTES, loadGranteeList, mapInTurns } from './grantee-list.ts';
import { History, saveHistory } from './history.ts';
import { compressedKey } from './public-keys.ts';
import { crypt, type Session, sessionBetween } from './session.ts';

/** Uploads a tree, encrypted or not as it says, and resolves with its reference. Bee uses no redundancy here. */
export type StoreTree = (tree: {
  encrypt: boolean;
  build(save: SaveFile): AsyncGenerator<FileWindow, FileRoot>;
}) => Promise<Buffer>;

export type Publisher = {
  key: SigningKey;
  fetch: FetchChunks;
  store: StoreTree;
  /** The time in milliseconds. */
  now(): number;
  /** Only a test of known answers has a reason to choose the keys. */
  newAccessKey?(): Buffer;
};

/** What the uploader is given: the enciphered reference, and the history that holds its key. */
export type Protected = { reference: Buffer; history: Buffer };

/** `list` is an enciphered reference. A null `list` or `history` begins a new one. Keys are uncompressed. */
export type GranteeChange = {
  list: Buffer | null;
  history: Buffer | null;
  add: readonly Buffer[];
  revoke: readonly Buffer[];
};

type Access = { table: AccessTable; accessKey: Buffer };
/** The newest entry of a history. */
type Head = Access & { history: History; seconds: bigint };

/**
 * Checks the history before any content is stored, and returns the function that enciphers the upload's
 * reference afterwards. Without a history, that function stores a new one which admits the publisher alone.
 */
export async function prepareProtection(
  publisher: Publisher,
  history: Buffer | null,
): Promise<(reference: Buffer) => Promise<Protected>> {
  const head = history && (await headOf(publisher, history));
  const { table, accessKey } = head ?? newAccess(publisher);
  return async (reference) => ({
    reference: crypt(reference, accessKey),
    history: history ?? (await storeEntry(publisher, null, table, null)),
  });
}

/**
 * Stores the changed list and a history with one more entry. Adding keeps the access key. Revoking makes a
 * new one for those who stay on the list, which shuts the others out of later uploads, but not earlier ones.
 */
export async function changeGrantees(
  publisher: Publisher,
  { list, history, add, revoke }: GranteeChange,
): Promise<{ list: Buffer; history: Buffer }> {
  const { key, store } = publisher;
  const head = history && (await headOf(publisher, history));
  const grantees = changedList(list ? await grantedKeys(publisher, list) : [], add, revoke);
  const { table, accessKey } = head && revoke.length === 0 ? head : newAccess(publisher);
  // Bee draws a new access key for a publisher who is on its own list, which cuts off the earlier grantees.
  // Here that row is only written again. All nodes of a cluster share one key, so it is a common case.
  await mapInTurns(revoke.length === 0 ? add : grantees, (grantee) =>
    table.grant(sessionBetween(key, grantee), accessKey),
  );
  const stored = await store({ encrypt: true, build: (save) => save([Buffer.concat(grantees)]) });
  if (stored.length !== LIST_REFERENCE_BYTES) throw new Error('A grantee list must be stored encrypted.');
  const enciphered = crypt(stored, ownSession(key).wrappingKey);
  return { list: enciphered, history: await storeEntry(publisher, head, table, enciphered) };
}

/** The compressed keys on a list, which only its publisher can read. */
export async function readGrantees(
  publisher: Pick<Publisher, 'key' | 'fetch'>,
  list: Buffer,
): Promise<Buffer[]> {
  return (await grantedKeys(publisher, list)).map(compressedKey);
}

function grantedKeys({ key, fetch }: Pick<Publisher, 'key' | 'fetch'>, list: Buffer): Promise<Buffer[]> {
  return loadGranteeList(crypt(list, ownSession(key).wrappingKey), fetch);
}

function ownSession(key: SigningKey): Session {
  return sessionBetween(key, key.compressedPublicKey);
}

function newAccess({ key, newAccessKey }: Publisher): Access {
  const [table, accessKey] = [new AccessTable(), newAccessKey?.() ?? randomBytes(ACCESS_KEY_BYTES)];
  table.grant(ownSession(key), accessKey);
  return { table, accessKey };
}

/** The clock has no say here. If it were behind, an upload would get a key that has been revoked. */
async function headOf({ key, fetch }: Publisher, reference: Buffer): Promise<Head> {
  const history = new History(reference, fetch);
  const entry = await history.entryAt();
  const table = await AccessTable.load(entry.table, fetch);
  const accessKey = table.accessKeyFor(ownSession(key));
  if (accessKey) return { table, accessKey, history, seconds: entry.seconds };
  throw new Refusal(
    'not_found',
    `The history ${hex(reference)} belongs to another publisher. Give one of your own, or none for a new one.`,
  );
}

/** A second holds one entry, so a change that follows another within it takes the next second. */
async function storeEntry(
  { store, now }: Publisher,
  head: Head | null,
  table: AccessTable,
  list: Buffer | null,
): Promise<Buffer> {
  const [present, earliest] = [BigInt(Math.floor(now() / 1000)), (head?.seconds ?? 0n) + 1n];
  const seconds = present > earliest ? present : earliest;
  return store({
    encrypt: false,
    async *build(save) {
      const { reference } = yield* save([table.serialize()]);
      if (reference.length !== ADDRESS_BYTES) throw new Error('A history must be stored unencrypted.');
      return yield* saveHistory(head?.history ?? null, { seconds, table: reference, list }, save);
    },
  });
}
