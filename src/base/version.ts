import { createRequire } from 'node:module';
import { dirname } from 'node:path';

// By the package's own name, which holds wherever this module is bundled to.
const require = createRequire(import.meta.url);

export const VERSION: string = require('skep/package.json').version;
export const PACKAGE_ROOT: string = dirname(require.resolve('skep/package.json'));
