import { quote, Refusal } from '../base/refusal.ts';

type Kind = 'string' | 'number' | 'boolean' | 'object' | 'function';
export type OptionKinds<Options> = Record<keyof Options, Kind | Kind[]>;

/** JavaScript would pass over a mistyped option, and `versionID` would then erase every version. */
export function checkOptions<Options extends object>(given: Options, kinds: OptionKinds<Options>): void {
  const names = Object.keys(kinds).join(', ');
  if (typeof given !== 'object' || given === null || Array.isArray(given))
    throw new Refusal('malformed', `The options must be an object, which may have ${names}.`);
  for (const [name, value] of Object.entries(given)) {
    if (!Object.hasOwn(kinds, name))
      throw new Refusal('malformed', `There is no option ${quote(name)} here. It takes ${names}.`);
    const allowed: string[] = [kinds[name as keyof Options]].flat();
    if (value !== undefined && !allowed.includes(typeof value))
      throw new Refusal('malformed', `The option ${name} must be of the type ${allowed.join(' or ')}.`);
  }
}
