export const ACTOR_NAMES = ['publisher', 'validator', 'issuer', 'syncer', 'collector'] as const;
export type ActorName = (typeof ACTOR_NAMES)[number];

/** These three work on the process's own chunk files, so it holds chunks only if it runs them all. */
const STORAGE_ROLES: readonly ActorName[] = ['validator', 'syncer', 'collector'];

export function canStore(roles: readonly ActorName[]): boolean {
  return STORAGE_ROLES.every((role) => roles.includes(role));
}
