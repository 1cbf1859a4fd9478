import { parseDocument } from 'yaml';
import { messageOf, quote, Refusal } from '../refusal.ts';
import { readTextFile } from '../user-files.ts';

/** Every value comes back as text, so that no address or amount passes through a number. JSON is YAML too. */
export async function readYamlFile(path: string, what: string, kibibytesMax?: number): Promise<unknown> {
  const document = parseDocument(await readTextFile(path, what, kibibytesMax), { schema: 'failsafe' });
  try {
    if (document.errors.length > 0) throw document.errors[0];
    return document.toJS({ maxAliasCount: 20 }) || {};
  } catch (cause) {
    const problem = messageOf(cause).split('\n')[0]?.replace(/:$/, '');
    throw new Refusal('malformed', `The ${what} ${quote(path, 300)} is not valid YAML: ${problem}.`, {
      cause,
    });
  }
}
