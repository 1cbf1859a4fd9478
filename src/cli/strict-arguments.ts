import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import type { Command, Option } from 'commander';
import { quote } from '../base/refusal.ts';
import { UsageError } from './arguments.ts';
import { note } from './terminal/output.ts';

// Commander takes any value for any option, and lets the last of several win. These checks apply to
// every command, so that none acts on something other than what its caller meant.

/** Here an empty value means "none", and leaving the option out does no harm. */
const MAY_BE_EMPTY = ['--index-document', '--error-document', '--api-token-file', '--key-password-file'];
/** The placeholders of free text. */
const FREE_TEXT = ['text', 'json'];

/** Each names a check, and to drop one would turn a failure into a pass. */
const DEMANDS = ['--policy', '--timestamp-ca', 'verify --since'];

/** Makes this command and those under it refuse arguments that could be read in more than one way. */
export function makeStrict(command: Command, argv: readonly string[]): void {
  for (const subcommand of command.commands) makeStrict(subcommand, argv);
  for (const option of command.options) watchOption(command, option, argv);
  if (command.commands.length > 0) return;
  command.hook('preAction', () => {
    requireNoEmptyArgument(command);
    warnOfIgnoredVariables(command);
  });
}

function watchOption(command: Command, option: Option, argv: readonly string[]): void {
  const flag = option.long ?? option.flags;
  let earlier: string | null | undefined;
  // It goes before commander's own listener, which would complain of the value and not of the cause.
  (command as Command & NodeJS.EventEmitter).prependListener(
    `option:${option.name()}`,
    (value?: string | null) => {
      if (value === undefined) return;
      const isRepeated = earlier !== undefined && earlier !== value;
      if (isRepeated && (DEMANDS.includes(flag) || DEMANDS.includes(`${command.name()} ${flag}`)))
        throw new UsageError(`${flag} is given twice. Run the command once for each.`);
      // Scripts override their defaults in this way, so it is no error. The values may be secrets.
      if (isRepeated) note(`warning: ${flag} is given twice, and only the last counts.`);
      earlier = value;
      if (value === null) return;
      if (
        value === '' &&
        !MAY_BE_EMPTY.includes(flag) &&
        !FREE_TEXT.some((name) => option.flags.includes(`<${name}>`))
      )
        throw new UsageError(
          `${flag} is empty, perhaps because a variable is not set. Give a value, or leave it out.`,
        );
      if (looksLikeOption(command, value) && !argv.includes(`${flag}=${value}`)) {
        throw new UsageError(
          `${flag} needs a value, but ${quote(value)} follows it. If that is the value, write ${flag}=${value}.`,
        );
      }
      const minutes = flag === '--duration' && /^([\d.]+) ?m$/.exec(value)?.[1];
      if (minutes) note(`warning: --duration ${value} is in minutes. Give months in days, such as 30d.`);
    },
  );
}

function looksLikeOption(command: Command, value: string): boolean {
  return /^--[a-z][a-z-]*(=|$)|^-h$/.test(value) || command.options.some(({ short }) => short === value);
}

function requireNoEmptyArgument({ args, registeredArguments }: Command): void {
  for (const [index, value] of args.entries()) {
    const name = (registeredArguments[index] ?? registeredArguments.at(-1))?.name() ?? '';
    if (value === '' && !FREE_TEXT.includes(name))
      throw new UsageError(
        `The argument <${name}> is empty, perhaps because a variable is not set. Give a value.`,
      );
  }
}

/** Finds variables that are named after one of the command's options, and yet have no effect. */
function warnOfIgnoredVariables(command: Command): void {
  const letters = (name: string): string => name.replace(/[-_]/g, '').toLowerCase();
  const takesSettings = command.options.some(({ long }) => long === '--config');
  for (const [name, value] of Object.entries(process.env)) {
    const option = command.options.find((candidate) => letters(name) === `skep${letters(candidate.name())}`);
    if (!option || command.getOptionValueSource(option.attributeName()) === 'cli') continue;
    const isSpelledRight = name === `SKEP_${option.name().replaceAll('-', '_').toUpperCase()}`;
    if (!isSpelledRight || !(option.envVar || takesSettings))
      note(`warning: The variable ${name} is not read. Use ${option.long}.`);
    else if (value === '') note(`warning: The variable ${name} is empty, so it counts as not set.`);
  }
}

/** Node puts U+FFFD in place of bytes that are not UTF-8, which would then be signed, or name another file. */
export function requireUtf8Arguments(args: readonly string[]): void {
  if (process.platform === 'win32' || !args.some((text) => text.includes('\ufffd'))) return;
  const original = originalArguments()?.slice(-args.length);
  const altered = args.findIndex(
    (text, index) => text.includes('\ufffd') && !(original?.[index] && isUtf8(original[index])),
  );
  if (altered < 0) return;
  const problem = original ? 'is not UTF-8' : 'has U+FFFD, which stands in for bytes that are not UTF-8';
  throw new UsageError(
    `Argument ${altered + 1}, ${quote(args[altered] ?? '')}, ${problem}. Give it in UTF-8, or give content on standard input.`,
  );
}

/**
 * The bytes that the process was started with. Null where there is no /proc, or npx has changed them already.
 */
function originalArguments(): Buffer[] | null {
  if (/^"?skep\b/.test(process.env.npm_lifecycle_script ?? '')) return null;
  try {
    const words = readFileSync('/proc/self/cmdline', 'latin1').split('\0').slice(0, -1);
    return words.map((word) => Buffer.from(word, 'latin1'));
  } catch {
    return null;
  }
}
