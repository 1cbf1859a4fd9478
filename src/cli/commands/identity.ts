import type { Command } from 'commander';
import { quote } from '../../base/refusal.ts';
import { generateIdentity, type Identity, parseKeyType } from '../../formats/keys/key-pairs.ts';
import { KEY_TYPES, type KeyType, showUserKey, userKeyOf } from '../../formats/keys/key-types.ts';
import { encryptKeystore } from '../../formats/keys/keystore.ts';
import { doubtAbout, readIdentityFile, readPassword } from '../../node/config/key-files.ts';
import { checked, UsageError } from '../arguments.ts';
import { withPasswordOption } from '../signer.ts';
import { note, print } from '../terminal/output.ts';
import { createSecretFile } from '../terminal/output-file.ts';
import { isStandardOutput } from '../terminal/standard-streams.ts';

type GenerateFlags = {
  keyType: KeyType;
  output?: string;
  encrypt?: boolean;
  keyPasswordFile?: string;
  json?: boolean;
};

export function addIdentityCommands(program: Command): void {
  const identity = program.command('identity').description('keys that sign messages and commands');

  withPasswordOption(identity.command('generate').description('make a key pair'))
    .option('--key-type <type>', KEY_TYPES.join(', '), checked(parseKeyType), KEY_TYPES[0])
    .option('-o, --output <path>', 'write it to a new file that only you can read (default: print it)')
    .option('--encrypt', 'as a keystore, under the password')
    .option('--json', 'print the result as JSON')
    .action(generate);

  withPasswordOption(identity.command('show').description("print a key file's public key"))
    .argument('<path>')
    .option('--json', 'print the result as JSON')
    .action(async (path: string, flags: GenerateFlags) =>
      show(await readIdentityFile(path, flags.keyPasswordFile), flags),
    );
}

async function generate(flags: GenerateFlags): Promise<void> {
  const password =
    flags.encrypt || flags.keyPasswordFile ? await readPassword(flags.keyPasswordFile) : undefined;
  if (password === null || password === '')
    throw new UsageError('A keystore needs a password. Give it in --key-password-file or SKEP_KEY_PASSWORD.');
  const doubt = password && doubtAbout(password, flags.keyPasswordFile);
  if (doubt) note(`warning: ${doubt}`);
  const identity = generateIdentity(flags.keyType);
  const content = password ? encryptKeystore(identity, password) : identity.exportKeys();
  if (!flags.output || isStandardOutput(flags.output))
    return print(
      true,
      content,
      String,
      'The new key was not saved anywhere. Do not use any part of it; generate another.',
    );
  await createSecretFile(flags.output, `${JSON.stringify(content, null, 2)}\n`);
  if (!flags.json) note(`Wrote the key to ${quote(flags.output, 300)}. Its public key is:`);
  show(identity, flags, `The key is saved in ${quote(flags.output, 300)}.`);
}

/** `user` is short for every key type, and does as well in a grant. */
function show({ keyType, userId, publicKey }: Identity, { json }: { json?: boolean }, done?: string): void {
  print(json, { keyType, publicKey: userId, user: showUserKey(userKeyOf(publicKey)) }, () => userId, done);
}
